"""Find the values that lie far from the rest of their feature. They may be codes, or real."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rieaa._inputs.table import Table
from rieaa._numerics.arrays import Array, Indices, Mask, slices

# Values are far if the gap before them is this many times the range of all others. Only ratios
# count, so a scaler changes nothing.
_MIN_RANGES_AWAY = 3
# The others must be most of the samples, and must vary without this share at either end. A feature
# that is nearly always 0 has no range to measure by.
_TRIMMED_SHARE = 0.1
# Codes come in a few variants at most, such as 97, 98 and 99.
_MAX_CODES_PER_END = 3
# Varied far values in more than this share of the samples are a second mode, and no slips.
_MAX_SLIP_SHARE = 0.2
# Features are sorted in blocks, which bounds the memory.
_FEATURES_PER_BLOCK = 64


class RepeatedValue(NamedTuple):
    """A far value that several samples have."""

    feature: int
    value: float
    n_samples: int


class FarValues(NamedTuple):
    """The repeated far values, and the rows of X that share one feature's varied far values."""

    repeated: list[RepeatedValue]
    rows: Indices


def find_far_values(table: Table, subsample: Array, typical_radius: float) -> FarValues:
    """Find the gaps in a subsample that has the outermost samples, and count in the whole table."""
    repeated = []
    varied = [np.empty(0, dtype=np.intp)]
    blocks = list(slices(subsample.shape[1], _FEATURES_PER_BLOCK))
    for sign in (-1, 1):
        limits = np.concatenate([_last_ordinary_values(sign * subsample[:, b]) for b in blocks])
        for feature in np.flatnonzero(np.isfinite(limits)).tolist():
            column = table.column(feature)
            is_far = sign * column > limits[feature]
            values, counts = np.unique(column[is_far], return_counts=True)
            if len(values) <= _MAX_CODES_PER_END:
                found = zip(values.tolist(), counts.tolist(), strict=True)
                repeated += [RepeatedValue(feature, *pair) for pair in found if pair[1] > 1]
                continue
            # Among thousands of features some have a gap by chance, but none that could mislead.
            can_mislead = (sign * values).min() - limits[feature] > typical_radius
            if can_mislead and is_far.mean() <= _MAX_SLIP_SHARE:
                varied.append(table.positions[is_far])

    # A group that stands out in several features is a cluster, and no slip in one column.
    rows, n_features = np.unique(np.concatenate(varied), return_counts=True)
    return FarValues(sorted(repeated), rows[n_features == 1])


def _last_ordinary_values(X: Array) -> Array:
    """Return each feature's value before its first wide gap, or infinity if it has none."""
    # Sorting puts NaN last, where it makes no gap.
    ordered = np.sort(X, axis=0)
    with np.errstate(over="ignore", invalid="ignore"):
        is_gap = np.diff(ordered, axis=0) > _MIN_RANGES_AWAY * (ordered[:-1] - ordered[0])
    is_gap &= _can_measure(ordered)
    first_gaps = is_gap.argmax(axis=0)
    return np.where(is_gap.any(axis=0), ordered[first_gaps, np.arange(X.shape[1])], np.inf)


def _can_measure(ordered: Array) -> Mask:
    """Mark each position but the last, if the values up to it are most of them, and vary."""
    positions = np.arange(len(ordered) - 1)
    n_trimmed = (_TRIMMED_SHARE * positions).astype(np.intp)
    are_most = 2 * positions[:, None] >= (~np.isnan(ordered)).sum(axis=0)
    return are_most & (ordered[positions - n_trimmed] > ordered[n_trimmed])
