"""No-data codes: the conventional ones, and those that a fit has found in its data."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from rieaa._inputs.table import Matrix, Table, dense, samples_per_read
from rieaa._numerics.arrays import Array, Indices, Mask, slices

# Codes are recognised to the precision of float32, through which the data may have passed.
_CODE_RTOL = 2e-7


class NoDataCodes(NamedTuple):
    """The codes that a fit took for missing values, and that later calls take for missing too.

    A code counts in the features where the fit found it, and in any other where it lies further
    from the training values than those span. So 99 can be a code for an answer, and a real age.

    Attributes
    ----------
    values : ndarray of shape (n_codes,)
        The codes, in ascending order.
    bounds : ndarray of shape (2, n_features)
        Between these, a feature's values are real even if they equal a code.
    """

    values: Array
    bounds: Array

    @classmethod
    def of(cls, table: Table, rows: Indices, features: Indices) -> NoDataCodes | None:
        """Pick the codes out of these cells of X, which the table masks. None means no codes.

        A code is conventional or occurs in several samples, and its feature has not kept it as
        a real value elsewhere. Any other value is a one-off.
        """
        if len(rows) == 0:
            return None
        values = table.cells(rows, features)
        low, high = table.ranges()
        is_below = values < low[features]
        is_above = values > high[features]
        is_code = (is_below | is_above) & (is_conventional(values) | _is_repeated(values, rows))
        if not is_code.any():
            return None

        span = high - low
        lower = low - span
        upper = high + span
        # Where the fit found a code, the bound is at most halfway to it, however near it lies.
        below = is_code & is_below
        above = is_code & is_above
        np.maximum.at(lower, features[below], (values[below] + low[features[below]]) / 2)
        np.minimum.at(upper, features[above], (values[above] + high[features[above]]) / 2)
        return cls(np.unique(values[is_code]), np.stack([lower, upper]))

    def are_in(self, values: Array, features: Indices | slice = slice(None)) -> Mask:
        """Mark the codes among whole samples, or among single values of these ``features``."""
        is_code = (values < self.bounds[0, features]) | (values > self.bounds[1, features])
        if is_code.any():
            is_code[is_code] = _is_among(values[is_code], self.values)
        return is_code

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


def is_conventional(values: Array) -> Mask:
    """Mark the values that are conventional codes, with either sign."""
    return _is_among(np.abs(values), _CONVENTIONAL_CODES)


def _is_among(values: Array, codes: Array) -> Mask:
    """Mark the values that equal one of the codes, which are in ascending order."""
    # Halving comes first, because the largest codes would overflow.
    midpoints = codes[1:] / 2 + codes[:-1] / 2
    nearest = codes[np.searchsorted(midpoints, values)]
    return np.abs(values / 2 - nearest / 2) <= _CODE_RTOL * np.abs(nearest / 2)


def _is_repeated(values: Array, rows: Indices) -> Mask:
    """Mark the values that occur in more than one of their rows."""
    once_per_row = np.unique(np.column_stack([values, rows]), axis=0)[:, 0]
    distinct, n_rows = np.unique(once_per_row, return_counts=True)
    return np.isin(values, distinct[n_rows > 1])


def _conventional_codes() -> Array:
    """List the magnitudes that conventionally stand for a missing value, in ascending order."""
    codes: list[float] = []
    # 77 and 88, up to five digits.
    for digit in (7, 8):
        codes += [digit * (10**n_digits - 1) / 9 for n_digits in range(2, 6)]
    # 97, 98, 99, 99.9 and 99.99, up to nine digits before the point.
    for shortfall in (3, 2, 1, 0.1, 0.01):
        codes += [10**n_digits - shortfall for n_digits in range(2, 10)]
    # The fill values of rasters, such as 10²⁰, and that of netCDF.
    for mantissa in (1, 9.99, 9.999):
        codes += [mantissa * 10.0**exponent for exponent in range(8, 39)]
    codes += [9.96921e36]
    # The ends of the integer types.
    codes += [2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 2**32 - 1, 2.0**63]
    # The ends of float16, of float32 as it is variously printed, and of float64.
    codes += [65504, 3.4e38, 3.40282e38, 3.4028235e38, float(np.finfo(np.float64).max)]
    return np.sort(codes)


_CONVENTIONAL_CODES = _conventional_codes()
