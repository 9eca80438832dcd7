"""Unmistakable fill values, which count as missing in ``fit`` and in later calls alike."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rieaa._inputs.table import Matrix, Table, dense, samples_per_read
from rieaa._numerics.arrays import Array, Indices, Mask, slices
from rieaa._parts.grid import Grid

# Runs of four to nine nines with either sign, −999, and two ends of the 16-bit integers.
_NINES = 10.0 ** np.arange(4, 10) - 1
_FILL_VALUES = np.sort(np.r_[-_NINES, _NINES, -999, -32768, 65535])
# Any value of at least this magnitude can be a fill value too, as in rasters and netCDF files.
_HUGE = 1e20
# A fill value lies at least this many times the range of its feature's other values beyond them. So
# −999 is one among percentages, and 9999 is a real price among others of up to 1,500.
_MIN_RANGES_AWAY = 8
# Codes are recognised to the precision of float32, through which the data may have passed.
_CODE_RTOL = 2e-7
# Stands for no bound, because stored arrays must be finite.
_UNBOUNDED = float(np.finfo(np.float64).max)


class NoDataCodes(NamedTuple):
    """The values that a model reads as missing: some codes, and any of a huge magnitude.

    Attributes
    ----------
    values : ndarray of shape (n_codes,)
        The codes, in ascending order. A stored model keeps those of its own release.
    bounds : ndarray of shape (2, n_features)
        Between these, a feature's values are real even if they equal a code.
    """

    values: Array
    bounds: Array

    @classmethod
    def of(cls, table: Table, grid: Grid | None) -> NoDataCodes:
        """Bound each feature by the range of its real values. A grid's points share one range."""
        ranges = table.ranges()
        if not (np.abs(ranges) >= np.abs(_FILL_VALUES).min()).any():
            return cls(_FILL_VALUES, _bounds(ranges, grid))

        rows, features = _find_cells(table, _is_listed)
        listed = table.cells(rows, features)
        low, high = table.without(_as_matrix(table, rows, features)).ranges()
        # A listed value within the bounds is real, and so widens them for the others.
        while True:
            codes = cls(_FILL_VALUES, _bounds(np.stack([low, high]), grid))
            is_real = ~codes.are_in(listed, features)
            if not is_real.any():
                return codes
            np.fmin.at(low, features[is_real], listed[is_real])
            np.fmax.at(high, features[is_real], listed[is_real])
            listed = listed[~is_real]
            features = features[~is_real]

    def are_in(self, values: Array, features: Indices | slice = slice(None)) -> Mask:
        """Mark the codes among whole samples, or among single values of these ``features``."""
        is_code = (values < self.bounds[0, features]) | (values > self.bounds[1, features])
        if is_code.any():
            is_code[is_code] = _is_listed(values[is_code], self.values)
        return is_code

    def cells_of(self, table: Table) -> sparse.csr_array:
        """Mark the cells of X in which the table's samples have a code."""
        return _as_matrix(table, *_find_cells(table, self.are_in))

    def as_missing(self, X: Matrix) -> Matrix:
        """Return X if it holds no code, and otherwise a copy that has NaN in their place."""
        found = []
        for part in slices(X.shape[0], samples_per_read(X.shape[1])):
            rows, features = self.are_in(dense(X[part])).nonzero()
            if len(rows) > 0:
                found.append((part.start + rows, features))
        if not found:
            return X
        rows, features = np.concatenate(found, axis=1)
        # This is the narrowest type that holds NaN and every value of X.
        masked = X.astype(np.result_type(X.dtype, np.float32))
        if isinstance(masked, np.ndarray):
            masked[rows, features] = np.nan
            return masked
        missing = np.full(len(rows), np.nan, masked.dtype)
        return masked + sparse.csr_array((missing, (rows, features)), X.shape)


def _bounds(ranges: Array, grid: Grid | None) -> Array:
    """Widen the features' ranges. One that does not vary gives no measure, and gets no bounds."""
    low, high = ranges
    if grid is not None:
        low = np.full_like(low, np.fmin.reduce(low))
        high = np.full_like(high, np.fmax.reduce(high))
    with np.errstate(over="ignore"):
        reach = np.where(high > low, _MIN_RANGES_AWAY * (high - low), np.inf)
        bounds = np.stack([np.nan_to_num(low) - reach, np.nan_to_num(high) + reach])
    return bounds.clip(-_UNBOUNDED, _UNBOUNDED)


def _is_listed(values: Array, codes: Array = _FILL_VALUES) -> Mask:
    """Mark the values that are huge, or equal one of the codes, which are in ascending order."""
    # Halving comes first, because the largest codes would overflow.
    midpoints = codes[1:] / 2 + codes[:-1] / 2
    nearest = codes[np.searchsorted(midpoints, values)]
    # Long runs of nines must be exact, because they lie next to round numbers, which are real.
    rtol = np.where(np.isin(np.abs(nearest), _NINES), 0, _CODE_RTOL)
    is_code = np.abs(values / 2 - nearest / 2) <= rtol * np.abs(nearest / 2)
    return is_code | (np.abs(values) >= (1 - _CODE_RTOL) * _HUGE)


def _find_cells(table: Table, marks: Callable[[Array], Mask]) -> tuple[Indices, Indices]:
    """Return the rows of X and the features of the cells that a function marks in the table."""
    rows = []
    features = []
    for part, chunk in table.chunks():
        in_chunk, own_features = marks(chunk).nonzero()
        rows.append(table.positions[part][in_chunk])
        features.append(own_features)
    return np.concatenate(rows), np.concatenate(features)


def _as_matrix(table: Table, rows: Indices, features: Indices) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows), dtype=bool), (rows, features)), table.X.shape)
