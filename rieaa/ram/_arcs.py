"""Euclidean lengths of the geodesics from points of a hull to its archetypes."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from rieaa._numerics.arcs import approach, measure
from rieaa._numerics.arrays import Array, Indices
from rieaa._numerics.chebyshev import smooth_lengths
from rieaa._numerics.tensors import as_array, as_tensor
from rieaa.ram._hull import Hull


def arc_lengths(
    hull: Hull, bases: Array, tips: Indices, starts: Tensor, tolerances: Array
) -> Array:
    """Measure from the points ``starts``, of the weights ``bases``, to the archetypes ``tips``.

    Along arms, most arcs are two legs that are smooth enough for a polynomial. The rest are
    bisected: across a curved hull, a polynomial that is as exact needs as many points.
    """
    corners, headings = as_array(hull.span_corners), np.eye(bases.shape[1])[tips] - bases
    ends, in_chart = hull.archetypes[as_tensor(tips, starts)], (bases @ corners, corners[tips])
    lengths = np.full(len(bases), np.nan)
    if hull.decoder is not None and hull.radial.contraction:
        allowed = tolerances * as_array((starts - ends).norm(dim=1))
        lengths = _in_and_out(hull, bases, headings, in_chart, torch.cat([starts, ends]), allowed)
    if len(rough := np.flatnonzero(np.isnan(lengths))):
        bases, headings, chosen = bases[rough], headings[rough], as_tensor(rough, starts)
        lengths[rough] = measure(
            lambda ids, t: hull.decode(bases[ids] + t[:, None] * headings[ids]),
            starts[chosen],
            ends[chosen],
            (in_chart[0][rough], in_chart[1][rough]),
            tolerances[rough],
        ).totals()
    return lengths


def _in_and_out(
    hull: Hull,
    bases: Array,
    headings: Array,
    in_chart: tuple[Array, Array],
    ends: Tensor,
    allowed: Array,
) -> Array:
    """Measure two legs, from where an arc is nearest the origin to each of its ``ends``.

    C crowds nearly all of a leg into an instant, so its points are spaced by latent radius.
    """
    nearest, clearance = approach(*in_chart)
    turn, span = nearest.clip(0, 1), np.linalg.norm(in_chart[1] - in_chart[0], axis=1)
    goals = np.repeat([0.0, 1.0], len(bases))
    legs = np.flatnonzero(goals != np.tile(turn, 2))
    arcs, goals = legs % len(bases), goals[legs]
    nearest, clearance, span = nearest[arcs], clearance[arcs], span[arcs] + 1e-300
    inner, outer = (span * np.hypot(t - nearest, clearance) for t in (turn[arcs], goals))

    def curves(ids: Indices, shares: Array) -> Tensor:
        radii = inner[ids] + np.log1p(shares * np.expm1((outer - inner)[ids]))
        along = np.sqrt(np.maximum(np.square(radii / span[ids]) - clearance[ids] ** 2, 0))
        times = nearest[ids] + (2 * goals[ids] - 1) * along
        return hull.decode(bases[arcs[ids]] + times[:, None] * headings[arcs[ids]])

    turns = hull.decode(bases + turn[:, None] * headings)[as_tensor(arcs, ends)]
    lengths = smooth_lengths(curves, turns, ends[as_tensor(legs, ends)], allowed[arcs])
    return np.bincount(arcs, lengths, len(bases)).astype(np.float64)
