"""Robust measurements of a table, against which outliers are judged."""

from __future__ import annotations

import numpy as np

from rieaa._inputs.table import Table
from rieaa._numerics.arrays import Array, Mask, evenly_spaced

# A class is rare if it has less than this share of the mean size of a class.
_RARE_CLASS_SHARE = 0.5
# Medians and neighbours come from a subsample. A larger one is more exact, and slower. It
# holds at most this many values, within these bounds on its size.
_SUBSAMPLE_VALUES = 2**21
_MIN_SUBSAMPLE_SIZE = 128
MAX_SUBSAMPLE_SIZE = 1024
# Centred values are clipped to this, so that their squares do not overflow.
_MAX_MAGNITUDE = 1e100


class Survey:
    """The samples and the features of a table, measured from the median.

    Attributes
    ----------
    table : Table
    median, low, high : ndarray of shape (n_features,)
        Each feature's median, minimum and maximum.
    is_binary : ndarray of shape (n_features,)
        Marks the features with at most two values, which are never taken for errors.
    radii : ndarray of shape (n_samples,)
        Each sample's distance from the median.
    typical_radius : float
        The median of the radii. Nothing that is closer than that can mislead a fit.
    subsample : ndarray
        A bounded number of evenly spaced samples, together with as many of the outermost ones.
    in_rare_class : ndarray of shape (n_samples,)
        Marks the samples of rare classes, which may well be unlike all others.
    n_copies : ndarray of shape (n_samples,)
        How often each sample was given.
    """

    def __init__(self, table: Table) -> None:
        self.table = table
        self.median = _lower_median(table)
        self.low, self.high = table.ranges()
        self.is_binary = np.ones(table.n_features, dtype=bool)
        self.radii = np.empty(len(table))
        for part, chunk in table.chunks():
            between_ends = (chunk > self.low) & (chunk < self.high)
            self.is_binary &= ~between_ends.any(axis=0)
            self.radii[part] = np.linalg.norm(self.centre_in_place(chunk), axis=1)
        self.typical_radius = float(np.median(self.radii))
        size = _n_samples_to_hold(table)
        outermost = np.argsort(self.radii, kind="stable")[-size:]
        self.subsample = np.union1d(evenly_spaced(len(table), size), outermost)
        self.in_rare_class = _in_rare_class(table)
        self.n_copies = _n_copies(table)

    def centre_in_place(self, X: Array) -> Array:
        """Subtract the median from samples, and put their missing values at the median."""
        X -= self.median
        X[np.isnan(X)] = 0
        return np.clip(X, -_MAX_MAGNITUDE, _MAX_MAGNITUDE, out=X)


def _n_samples_to_hold(table: Table) -> int:
    """Return how many samples of a table may be held at once."""
    affordable = min(_SUBSAMPLE_VALUES // table.n_features, MAX_SUBSAMPLE_SIZE)
    return max(affordable, _MIN_SUBSAMPLE_SIZE)


def _lower_median(table: Table) -> Array:
    """Return each feature's median in a subsample, or 0 where that has no observed value.

    Unlike ``np.nanmedian``, it takes the lower of two middle values, and not their mean.
    """
    subsample = table.read(evenly_spaced(len(table), _n_samples_to_hold(table)))
    # Sorting puts NaN last.
    ordered = np.sort(subsample, axis=0)
    n_observed = (~np.isnan(ordered)).sum(axis=0)
    middles = np.maximum(n_observed - 1, 0) // 2
    return np.nan_to_num(ordered[middles, np.arange(table.n_features)])


def _in_rare_class(table: Table) -> Mask:
    class_sizes = np.bincount(table.classes)
    is_rare = class_sizes < _RARE_CLASS_SHARE * class_sizes.mean()
    return is_rare[table.classes]


def _n_copies(table: Table) -> Array:
    """Read sample weights as numbers of copies, if all are whole multiples of the smallest."""
    multiples = table.sample_weight / table.sample_weight.min()
    if np.allclose(multiples, multiples.round()):
        return multiples
    return np.ones(len(table))
