"""Euclidean lengths of the geodesics from points of a hull to its archetypes."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from rieaa._numerics.arcs import measure
from rieaa._numerics.arrays import Array, Indices
from rieaa._numerics.tensors import as_array, as_tensor
from rieaa.ram._hull import Hull


def arc_lengths(
    hull: Hull, bases: Array, tips: Indices, starts: Tensor, tolerances: Array
) -> Array:
    """Measure from the points ``starts``, of the weights ``bases``, to the archetypes ``tips``."""
    corners, headings = as_array(hull.span_corners), np.eye(bases.shape[1])[tips] - bases
    return measure(
        lambda ids, t: hull.decode(bases[ids] + t[:, None] * headings[ids]),
        starts,
        hull.archetypes[as_tensor(tips, starts)],
        (bases @ corners, corners[tips]),
        tolerances,
    ).totals()
