"""Find the features that only number the samples, such as an index that was saved with a table.

Such a feature takes evenly spaced values, each of them once. That still holds after the samples
are shuffled, split or scaled, although a split leaves gaps.
"""

from __future__ import annotations

import numpy as np

from rieaa._inputs.table import Summary, Table
from rieaa._numerics.arrays import (
    BOUNDED_VALUES,
    Array,
    Indices,
    Mask,
    batches_within,
    evenly_spaced,
)

# A measurement would repeat some values. If this many equal pairs are to be expected, it has none
# less than once in a million times. A column of 31 consecutive numbers just reaches this.
_MIN_EXPECTED_TIES = 15
# A gap may differ from a whole number of steps by this much, which allows for float32.
_STEP_TOLERANCE = 0.05
# Evenly spread values have 1/12 of their squared range as their variance. Only features with at
# least this share are sorted, and only if a subsample of this size has no ties.
_MIN_VARIANCE_SHARE = 1 / 20
_SUBSAMPLE_SIZE = 200
# An evenly spaced feature is a real coordinate, such as a time or a dose, if the other features
# follow it so closely that less than this share of their variance lies between neighbours.
_MAX_LOCAL_VARIANCE_SHARE = 0.1


def find_row_numbers(table: Table, summary: Summary) -> Indices:
    """Return the features that seem only to number the samples of the table."""
    candidates = _candidates(table, summary)
    is_even = np.zeros(len(candidates), dtype=bool)
    for block in batches_within(BOUNDED_VALUES, len(candidates), len(table)):
        is_even[block] = _are_evenly_spaced(table.columns(candidates[block]))
    features = candidates[is_even]
    # Where most features are like that, they are ranks.
    if 2 * len(features) > table.n_features:
        return features[:0]
    is_number = [_numbers_the_rows(table, summary, feature, features) for feature in features]
    return features[np.array(is_number, dtype=bool)]


def _candidates(table: Table, summary: Summary) -> Indices:
    """Rule out nearly all features without a pass over the table."""
    stds = np.sqrt(summary.variances)
    features = np.flatnonzero(stds > _MIN_VARIANCE_SHARE**0.5 * (summary.high - summary.low))
    subsample = table[evenly_spaced(len(table), _SUBSAMPLE_SIZE)].columns(features)
    return features[(np.diff(np.sort(subsample, axis=0), axis=0) > 0).all(axis=0)]


def _are_evenly_spaced(columns: Array) -> Mask:
    """Mark the columns whose values lie on a grid, and fill too much of it to have no ties."""
    gaps = np.diff(np.sort(columns, axis=0), axis=0)
    # A tie gives a step of 0, and then NaN or infinity, which fail both comparisons.
    with np.errstate(all="ignore"):
        n_steps = gaps / gaps.min(axis=0)
        is_on_grid = (np.abs(n_steps - n_steps.round()) < _STEP_TOLERANCE).all(axis=0)
        n_grid_points = n_steps.round().sum(axis=0) + 1
    n_pairs = len(columns) * (len(columns) - 1) / 2
    return is_on_grid & (n_pairs >= _MIN_EXPECTED_TIES * n_grid_points)


def _numbers_the_rows(table: Table, summary: Summary, feature: int, even: Indices) -> bool:
    """Tell whether one of the ``even`` features counts from 0 or 1, or is no real coordinate."""
    values = table.column(feature)
    if summary.low[feature] in (0, 1) and (values == values.round()).all():
        return True
    order = np.argsort(values)
    first = evenly_spaced(len(order) - 1, _SUBSAMPLE_SIZE)
    differences = table.read(order[first + 1]) - table.read(order[first])
    local_variance = np.delete(np.square(differences).mean(axis=0) / 2, even).sum()
    return local_variance > _MAX_LOCAL_VARIANCE_SHARE * np.delete(summary.variances, even).sum()
