"""Euclidean lengths of many curves at once, by adaptive bisection."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from rieaa._numerics.arrays import Array, Indices
from rieaa._numerics.tensors import as_array, as_tensor

# Given curve numbers and times in [0, 1], the points there.
Curves = Callable[[Indices, Array], Tensor]

_MAX_DEPTH = 30


@dataclass(frozen=True)
class Pieces:
    """Short pieces that together cover some curves."""

    curves: Indices
    end_times: Array
    lengths: Array

    def totals(self) -> Array:
        """Return the length of each curve."""
        return np.bincount(self.curves, self.lengths).astype(np.float64)

    def times_at(self, curve: int, shares: Array) -> Array:
        """Return the times at which a curve has covered these shares of its length."""
        mine = np.flatnonzero(self.curves == curve)
        mine = mine[self.end_times[mine].argsort()]
        covered = np.r_[0, self.lengths[mine].cumsum()]
        if covered[-1] == 0:
            return shares
        return np.interp(shares * covered[-1], covered, np.r_[0, self.end_times[mine]])


def measure(
    curves: Curves,
    starts: Tensor,
    ends: Tensor,
    in_chart: tuple[Array, Array],
    tolerances: Array,
    longest: float = 1.0,
) -> Pieces:
    """Halve each curve until its length has about the relative error it is allowed.

    The curves are images of the straight segments whose ends are ``in_chart``. No piece is
    left longer than the share ``longest`` of its curve.
    """
    nearest, clearance = approach(*in_chart)
    n_curves = len(starts)
    ids, begin, width = np.arange(n_curves), np.zeros(n_curves), 1.0
    chords = _distances(starts, ends)
    totals = chords.copy()
    # Below this size a piece is rounding noise, and halving it would never end.
    noise = 64 * torch.finfo(starts.dtype).eps * as_array(starts.norm(dim=1) + ends.norm(dim=1))
    finished = []
    for depth in range(_MAX_DEPTH + 1):
        width /= 2
        middles = curves(ids, begin + width)
        left, right = _distances(starts, middles), _distances(middles, ends)
        both = left + right
        excess = both - chords
        totals += np.bincount(ids, excess, n_curves)

        budget = tolerances[ids] * totals[ids]
        # A midpoint close to one end says little about the bend in between, and an
        # S-shaped piece hides its bend from its midpoint.
        lopsided = np.maximum(left, right) > 0.8 * both
        share = np.minimum(2 * longest, 8 * np.sqrt(tolerances[ids]))
        too_long = (both > share * totals[ids]) | (2 * width > share)
        # Near the origin a short piece can sweep across a whole arm of the star.
        past = begin - nearest[ids]
        before, after = (np.arctan2(past + w, clearance[ids]) for w in (0, 2 * width))
        too_long |= after - before > 3 * share
        split = (excess > budget) | (lopsided & (both > 10 * budget)) | too_long
        split &= (both > noise[ids]) & (depth < _MAX_DEPTH)

        # Halving a smooth arc recovers three quarters of what its chord misses.
        done, bonus = ~split, np.maximum(excess, 0) / 6
        finished.append((ids[done], (begin + width)[done], (left + bonus)[done]))
        finished.append((ids[done], (begin + 2 * width)[done], (right + bonus)[done]))
        if not split.any():
            break
        chosen = as_tensor(np.flatnonzero(split), starts)
        middles = middles[chosen]
        starts, ends = torch.cat([starts[chosen], middles]), torch.cat([middles, ends[chosen]])
        ids, begin = np.tile(ids[split], 2), np.r_[begin[split], begin[split] + width]
        chords = np.r_[left[split], right[split]]
    return Pieces(*(np.concatenate(column) for column in zip(*finished, strict=True)))


def approach(starts: Array, ends: Array) -> tuple[Array, Array]:
    """Return when each line passes nearest the origin, and how near, in segment lengths."""
    headings = ends - starts
    squares = np.maximum(np.square(headings).sum(axis=1), 1e-300)
    nearest = -(starts * headings).sum(axis=1) / squares
    misses = np.linalg.norm(starts + nearest[:, None] * headings, axis=1)
    return nearest, np.maximum(misses / np.sqrt(squares), 1e-4)


def _distances(first: Tensor, second: Tensor) -> Array:
    return as_array((first - second).norm(dim=1))
