"""Paths that follow geodesics from one stop to the next."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from rieaa._numerics.tensors import as_array
from rieaa.geometry import PullbackGeometry


def path_through(geometry: PullbackGeometry, stops: Tensor, n_points: int, iso: bool) -> Tensor:
    """Return evenly spaced points along the geodesics that join two or more ``stops`` in turn.

    With ``iso`` the spacing is even in Euclidean arc length, and otherwise in the pullback metric.
    """
    geodesic = geometry.iso_geodesic if iso else geometry.geodesic
    times = np.linspace(0, 1, n_points)
    if len(stops) == 2:
        return geodesic(stops[0], stops[1], torch.from_numpy(times))

    distance = geometry.iso_distance if iso else geometry.distance
    leg_lengths = as_array(distance(stops[:-1], stops[1:]))
    distance_at_stop = np.r_[0, leg_lengths.cumsum()]
    # A position of 1.25 is a quarter of the way from stop 1 to stop 2. The first is set exactly,
    # as the first leg may have no length.
    later = np.interp(times[1:] * distance_at_stop[-1], distance_at_stop, np.arange(len(stops)))
    positions = np.r_[0, later]
    legs = np.minimum(positions.astype(np.intp), len(leg_lengths) - 1)
    times_in_leg = torch.from_numpy(positions - legs)
    pieces = [
        geodesic(stops[leg], stops[leg + 1], times_in_leg[legs == leg]) for leg in np.unique(legs)
    ]
    return torch.cat(pieces)
