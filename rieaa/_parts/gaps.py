"""Fill the short gaps of series by linear interpolation.

A model of the features' covariance does not know that they are neighbours in time. It bridges a
long gap better than a straight line does, but leaves a short one jagged.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rieaa._numerics.arrays import Array
from rieaa._parts.grid import Grid

# Two points are close if their semivariance is below this fraction of the variance between series.
# More interpolates across longer gaps, which cuts off the peaks in them.
_MAX_RELATIVE_SEMIVARIANCE = 0.15
# No gap is short if it is longer than this, which bounds the time to find that length.
_MAX_LAG = 32


@dataclass(frozen=True)
class ShortGaps:
    """The gaps of at most ``max_length`` points, in channels of ``n_timepoints`` points."""

    n_timepoints: int
    max_length: int

    @classmethod
    def of(cls, X: Array, grid: Grid | None) -> ShortGaps | None:
        """Find how long a gap in series like X can be, if its middle is to be close to its ends.

        X may hold NaN. The result is None for anything but series.
        """
        if grid is None or not grid.is_series:
            return None
        series = X.reshape(len(X), grid.channels, grid.width)
        # What all series share is known without interpolation, and so is the baseline of each.
        deviations = series - _observed_mean(series, axis=0)
        deviations -= _observed_mean(deviations, axis=2)
        bound = _MAX_RELATIVE_SEMIVARIANCE * _observed_mean(np.square(deviations)).item()

        close_lag = 0
        for lag in range(1, min(_MAX_LAG, grid.width // 2) + 1):
            differences = series[:, :, lag:] - series[:, :, :-lag]
            if _observed_mean(np.square(differences)).item() / 2 >= bound:
                break
            close_lag = lag
        return cls(grid.width, 2 * close_lag)

    def fill(self, X: Array) -> Array:
        """Return X with its short gaps filled. Longer ones stay NaN, and so do missing ends."""
        length = self.n_timepoints
        channels = X.reshape(-1, length)
        missing = np.isnan(channels)
        if not missing.any():
            return X
        times = np.arange(length)
        before = np.maximum.accumulate(np.where(missing, -1, times), axis=1)
        after = np.minimum.accumulate(np.where(missing, length, times)[:, ::-1], axis=1)[:, ::-1]
        is_enclosed = missing & (before >= 0) & (after < length)
        rows, points = np.nonzero(is_enclosed & (after - before - 1 <= self.max_length))

        starts = before[rows, points]
        ends = after[rows, points]
        fractions = (points - starts) / (ends - starts)
        filled = channels.copy()
        rises = channels[rows, ends] - channels[rows, starts]
        filled[rows, points] = channels[rows, starts] + fractions * rises
        return filled.reshape(X.shape)


def _observed_mean(values: Array, axis: int | None = None) -> Array:
    """Act as ``nanmean`` with ``keepdims``, but give 0 without a warning if nothing is observed."""
    n_observed = (~np.isnan(values)).sum(axis=axis, keepdims=True)
    return np.nansum(values, axis=axis, keepdims=True) / np.maximum(n_observed, 1)
