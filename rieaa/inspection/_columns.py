"""The user's columns as the fit saw them: their kinds, their missing cells, and what is usual."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from rieaa._inputs.frames import find_missing
from rieaa._inputs.table import dense
from rieaa._numerics.arrays import Array, Indices, evenly_spaced
from rieaa._view import SampleMatrix
from rieaa.inspection._pipeline import ModelInPipeline, ReportingTable
from rieaa.inspection._steps import find_categorical
from rieaa.inspection._table import Cells, Mask, UserData, UserTable, as_level, numeric_part
from rieaa.inspection._undoing import undo_steps

# The columns' statistics come from at most this many cells, which bounds the memory.
_MAX_CELLS = 2**23
# A column has moved if it changes by more than this share of its value.
_MOVE_TOLERANCE = 1e-9


@dataclass(frozen=True)
class ObservedTable:
    """The user's table, in which the cells that the estimator takes for missing are missing."""

    table: UserTable
    masked: sparse.coo_array
    """Marks the cells that hold a number, which the estimator does not read as one."""

    @classmethod
    def of(cls, located: ModelInPipeline, X: UserData, samples: SampleMatrix) -> ObservedTable:
        """Mask the no-data codes, which are those numbers that validation has turned into NaN."""
        rows = _incomplete_rows(samples)
        return cls._masking(located, X, rows, dense(samples[rows]))

    @classmethod
    def as_in_fit(
        cls, located: ModelInPipeline, X: UserData, samples: SampleMatrix
    ) -> ObservedTable:
        """Mask the no-data codes, and in the training samples also the gross errors."""
        view = located.view
        rows = np.union1d(_incomplete_rows(samples), view.outlier_rows(samples.shape[0]))
        return cls._masking(located, X, rows, view.as_read_in_fit(samples, rows))

    @classmethod
    def _masking(
        cls, located: ModelInPipeline, X: UserData, rows: Indices, as_read: Array
    ) -> ObservedTable:
        """Compare some rows' features as the estimator reads them with those that it is given."""
        reporting = located.reporting_table(X)
        table = reporting.table
        shape = (len(table), table.n_columns)
        if len(rows) == 0:
            return cls(table, sparse.coo_array(shape, dtype=bool))
        given = UserTable.of(located.preprocess(X)).cells(rows)
        is_masked = np.isnan(as_read) & ~find_missing(given)
        features = np.flatnonzero(is_masked.any(axis=0))
        origins = _origins(located, reporting, features)
        positions, columns = np.nonzero(is_masked[:, features] @ origins)
        marks = np.ones(len(columns), dtype=bool)
        return cls(table, sparse.coo_array((marks, (rows[positions], columns)), shape))

    def cells(self, rows: Indices) -> Cells:
        """Return the rows at some positions, in the shape (n_rows, n_columns)."""
        cells = self.table.cells(rows)
        if self.masked.nnz == 0:
            return cells
        return np.where(self.masked.tocsr()[rows].toarray(), np.nan, cells)

    def masked_rows(self, column: int) -> Indices:
        """Return the positions of the rows whose cell in one column is masked."""
        return self.masked.row[self.masked.col == column]


@dataclass(frozen=True)
class ColumnStatistics:
    """What is usual in each column, over its observed values.

    A categorical or empty column has a standard deviation of 0, and NaN as its mean and its ends.
    ``level_counts`` has an entry for the position of each categorical column.
    """

    is_categorical: Mask
    is_integer: Mask
    has_missing: Mask
    means: Array
    stds: Array
    minima: Array
    maxima: Array
    level_counts: dict[int, dict[Hashable, float]]

    @classmethod
    def of(cls, observed: ObservedTable, is_categorical: Mask, weights: Array) -> ColumnStatistics:
        """Summarise as many of the table's rows as fit in memory, under their sample weights."""
        counted = np.flatnonzero(weights)
        rows = counted[evenly_spaced(len(counted), _max_rows(observed.table))]
        cells = observed.cells(rows)
        weights = weights[rows] / weights[rows].mean()
        numbers = np.ma.masked_invalid(numeric_part(cells, is_categorical))
        average: Any = partial(np.ma.average, axis=0, weights=weights)
        means = average(numbers)
        variances = average(np.square(numbers - means))
        varies = (np.ma.ptp(numbers, axis=0) > 0).filled(False)
        return cls(
            is_categorical=is_categorical,
            is_integer=~is_categorical & (numbers % 1 == 0).filled(True).all(axis=0),
            has_missing=~is_categorical & (numbers.count(axis=0) < len(cells)),
            means=means.filled(np.nan),
            stds=varies * np.sqrt(variances.filled(0)),
            minima=numbers.min(axis=0).filled(np.nan),
            maxima=numbers.max(axis=0).filled(np.nan),
            level_counts={
                column: level_totals(cells[:, column], weights)
                for column in np.flatnonzero(is_categorical).tolist()
            },
        )


def level_totals(cells: Cells, weights: Array) -> dict[Hashable, float]:
    """Return the total weight of each level in a categorical column."""
    totals: dict[Hashable, float] = defaultdict(float)
    for cell, weight in zip(cells, weights.tolist(), strict=True):
        totals[as_level(cell)] += weight
    return dict(totals)


def spread_rows(table: UserTable) -> Indices:
    """Return as many evenly spaced rows as may be held in memory at once."""
    return evenly_spaced(len(table), _max_rows(table))


def categorical_columns(reporting: ReportingTable) -> Mask:
    """Mark the categorical columns, including those of numbers that the steps treat as codes."""
    table, _, steps = reporting
    return find_categorical(steps, table, table.cells(spread_rows(table)))


def _max_rows(table: UserTable) -> int:
    return _MAX_CELLS // table.n_columns


def _incomplete_rows(samples: SampleMatrix) -> Indices:
    # A sum is NaN if any of its terms is, and needs no array of the size of the samples.
    return np.flatnonzero(np.isnan(np.asarray(samples.sum(axis=1)).ravel()))


def _origins(located: ModelInPipeline, reporting: ReportingTable, features: Indices) -> Mask:
    """Mark for each of some features the columns that it was made from, as they move with it."""
    table, _, steps = reporting
    if not steps or len(features) == 0:
        return features[:, None] == np.arange(table.n_columns)
    ranges = located.view.feature_ranges
    start = located.estimator.archetypes_[0]
    is_changed = features[:, None] == np.arange(len(start))
    probes = np.vstack([np.where(is_changed, end, start) for end in ranges])
    at_low, at_high = np.split(undo_steps(steps, table, probes), 2)
    return np.abs(at_high - at_low) > _MOVE_TOLERANCE * np.abs(at_low)
