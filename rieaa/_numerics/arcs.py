"""Euclidean lengths of many curves at once, by adaptive bisection.

SciPy's adaptive quadrature needs a curve's speed, and asks for one time after another. Here each
point costs a pass through a normalising flow, so only points are used, and each round of
bisection asks for those of all curves in one batch.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rieaa._numerics.arrays import Array, Indices, Mask
from rieaa._numerics.tensors import as_array, as_tensor

# Maps the indices of some curves, and a time in [0, 1] for each, to the points at those times.
Curves = Callable[[Indices, Array], Tensor]

# A piece is halved at most this often.
_MAX_DEPTH = 30
# A piece that is shorter than this many rounding errors is noise, and halving it would never end.
_ROUNDING_ERRORS = 64

# The next four decide when a piece is halved although its midpoint shows little bend. Stricter
# values miss fewer bends, and cost more points.
# A piece is lopsided if one half has more than this share of its length.
_LOPSIDED_SHARE = 0.8
# A lopsided piece is accepted up to this many times the error that its curve is allowed.
_MAX_LOPSIDED_LENGTH = 10
# A piece may cover this share of its curve, times the square root of the tolerance.
_MAX_SHARE_PER_ROOT_TOLERANCE = 8
# Seen from the origin, a piece may sweep this many radians, times the share that it may cover.
_MAX_ANGLE_PER_SHARE = 3

# A segment counts as passing the origin at no less than this distance, in its own lengths.
_MIN_CLEARANCE = 1e-4


@dataclass(frozen=True)
class Pieces:
    """Short pieces that together cover some curves. Each array has the shape (n_pieces,)."""

    curves: Indices
    end_times: Array
    lengths: Array

    def totals(self) -> Array:
        """Return the length of each curve."""
        return np.bincount(self.curves, self.lengths).astype(np.float64)

    def times_at(self, curve: int, shares: Array) -> Array:
        """Return the times at which a curve has covered these shares of its length."""
        pieces = np.flatnonzero(self.curves == curve)
        pieces = pieces[self.end_times[pieces].argsort()]
        covered = np.r_[0, self.lengths[pieces].cumsum()]
        if covered[-1] == 0:
            return shares
        return np.interp(shares * covered[-1], covered, np.r_[0, self.end_times[pieces]])


def measure(
    curves: Curves,
    starts: Tensor,
    ends: Tensor,
    in_chart: tuple[Array, Array],
    tolerances: Array,
    longest: float = 1.0,
) -> Pieces:
    """Halve each curve until its length has about the relative error that it is allowed.

    Parameters
    ----------
    curves : callable
        Gives points of the curves, which are the images of straight segments.
    starts, ends : Tensor of shape (n_curves, n_features)
        The points at the times 0 and 1.
    in_chart : tuple of two ndarrays of shape (n_curves, n_dimensions)
        The starts and the ends of the straight segments.
    tolerances : ndarray of shape (n_curves,)
        The relative error that each length may have.
    longest : float, default=1.0
        No piece is left longer than this share of its curve.
    """
    n_curves = len(starts)
    rule = _SplittingRule(starts, ends, in_chart, tolerances, longest)
    chords = _Chords(
        np.arange(n_curves), np.zeros(n_curves), 1.0, starts, ends, _distances(starts, ends)
    )
    totals = chords.lengths.copy()
    finished: list[Pieces] = []
    for depth in range(_MAX_DEPTH + 1):
        first, second = _halves(chords, curves)
        gains = first.lengths + second.lengths - chords.lengths
        totals += np.bincount(chords.curves, gains, n_curves)
        split = rule.needs_splitting(first, second, gains, totals) & (depth < _MAX_DEPTH)

        # Halving a smooth arc recovers three quarters of what its chord misses. So a third of the
        # gain is still missing, and each half gets half of that.
        correction = np.maximum(gains, 0) / 6
        finished.append(_as_pieces(first, correction, ~split))
        finished.append(_as_pieces(second, correction, ~split))
        if not split.any():
            break
        chords = _joined(first, second, split)
    return Pieces(
        np.concatenate([pieces.curves for pieces in finished]),
        np.concatenate([pieces.end_times for pieces in finished]),
        np.concatenate([pieces.lengths for pieces in finished]),
    )


class _Chords(NamedTuple):
    """Straight lines that stand for pieces of curves, all of the same ``duration``."""

    curves: Indices
    start_times: Array
    duration: float
    starts: Tensor
    ends: Tensor
    lengths: Array


def _halves(chords: _Chords, curves: Curves) -> tuple[_Chords, _Chords]:
    """Return the chords to the middle of each piece, and those from there on."""
    duration = chords.duration / 2
    middle_times = chords.start_times + duration
    middles = curves(chords.curves, middle_times)
    first = chords._replace(
        duration=duration, ends=middles, lengths=_distances(chords.starts, middles)
    )
    second = chords._replace(
        start_times=middle_times,
        duration=duration,
        starts=middles,
        lengths=_distances(middles, chords.ends),
    )
    return first, second


def _joined(first: _Chords, second: _Chords, chosen: Mask) -> _Chords:
    """Gather both halves of the chosen pieces."""
    indices = as_tensor(np.flatnonzero(chosen), first.starts)
    middles = first.ends[indices]
    return _Chords(
        curves=np.tile(first.curves[chosen], 2),
        start_times=np.concatenate([first.start_times[chosen], second.start_times[chosen]]),
        duration=first.duration,
        starts=torch.cat([first.starts[indices], middles]),
        ends=torch.cat([middles, second.ends[indices]]),
        lengths=np.concatenate([first.lengths[chosen], second.lengths[chosen]]),
    )


def _as_pieces(chords: _Chords, correction: Array, chosen: Mask) -> Pieces:
    end_times = chords.start_times + chords.duration
    lengths = chords.lengths + correction
    return Pieces(chords.curves[chosen], end_times[chosen], lengths[chosen])


class _SplittingRule:
    """Decides which pieces to halve again. Each attribute has one entry for each curve."""

    def __init__(
        self,
        starts: Tensor,
        ends: Tensor,
        in_chart: tuple[Array, Array],
        tolerances: Array,
        longest: float,
    ) -> None:
        self.tolerances = tolerances
        # The rule judges a piece before it is halved, so that may be twice as long.
        self.max_shares = np.minimum(
            2 * longest, _MAX_SHARE_PER_ROOT_TOLERANCE * np.sqrt(tolerances)
        )
        self.closest_times, self.clearances = _closest_approach(*in_chart)
        magnitudes = as_array(starts.norm(dim=1) + ends.norm(dim=1))
        self.noise = _ROUNDING_ERRORS * torch.finfo(starts.dtype).eps * magnitudes

    def needs_splitting(self, first: _Chords, second: _Chords, gains: Array, totals: Array) -> Mask:
        """Mark the pieces whose two halves are not yet accurate enough.

        ``gains`` is what halving has added to each piece's length, and ``totals`` is the current
        estimate of each curve's length.
        """
        curves = first.curves
        lengths = first.lengths + second.lengths
        duration = 2 * first.duration
        allowed_errors = self.tolerances[curves] * totals[curves]
        max_shares = self.max_shares[curves]

        bent = gains > allowed_errors
        # A midpoint that lies close to one end says little about the bend in between.
        lopsided = np.maximum(first.lengths, second.lengths) > _LOPSIDED_SHARE * lengths
        lopsided &= lengths > _MAX_LOPSIDED_LENGTH * allowed_errors
        # An S-shaped piece hides its bend from its midpoint, so no piece may be long.
        long = (lengths > max_shares * totals[curves]) | (duration > max_shares)
        # Near the origin, a short piece can sweep across a whole arm of the star.
        angles = self._swept_angles(curves, first.start_times, duration)
        sweeping = angles > _MAX_ANGLE_PER_SHARE * max_shares
        return (bent | lopsided | long | sweeping) & (lengths > self.noise[curves])

    def _swept_angles(self, curves: Indices, start_times: Array, duration: float) -> Array:
        """Return the angle that each piece of a straight segment covers, seen from the origin."""
        offsets = start_times - self.closest_times[curves]
        clearances = self.clearances[curves]
        return np.arctan2(offsets + duration, clearances) - np.arctan2(offsets, clearances)


def _closest_approach(starts: Array, ends: Array) -> tuple[Array, Array]:
    """Return when each line passes closest to the origin, and how close, in segment lengths."""
    headings = ends - starts
    # The floor avoids a division by zero for a segment that is a single point.
    squared_lengths = np.maximum(np.square(headings).sum(axis=1), 1e-300)
    times = -(starts * headings).sum(axis=1) / squared_lengths
    distances = np.linalg.norm(starts + times[:, None] * headings, axis=1)
    return times, np.maximum(distances / np.sqrt(squared_lengths), _MIN_CLEARANCE)


def _distances(first: Tensor, second: Tensor) -> Array:
    return as_array((first - second).norm(dim=1))
