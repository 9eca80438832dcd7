"""Remove the fill values and the isolated samples from a table, and report what was found."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rieaa._inputs.duplicates import merge_duplicates
from rieaa._inputs.outliers.codes import NoDataCodes
from rieaa._inputs.outliers.far_values import RepeatedValue, find_far_values
from rieaa._inputs.outliers.isolation import find_isolated
from rieaa._inputs.outliers.survey import Survey
from rieaa._inputs.table import Table
from rieaa._numerics.arrays import Array, Indices
from rieaa._parts.grid import Grid

# With fewer distinct samples, all are used as they are.
_MIN_SAMPLES = 20


class Outliers(NamedTuple):
    """What was found. Samples are given as rows of X.

    Attributes
    ----------
    left_out : ndarray
        The samples that the fit does not use.
    with_fill_values : ndarray
        The other samples that have a fill value, which is read as missing.
    fill_features, fill_values : ndarray
        The features that have fill values, and those values.
    doubtful : ndarray
        The samples that are used as they are, although they lie far from the rest.
    repeated : list of RepeatedValue
        The far values that are used as they are, although they could be codes.
    codes : NoDataCodes or None
        What later calls read as missing.
    """

    left_out: Indices
    with_fill_values: Indices
    fill_features: Indices
    fill_values: Array
    doubtful: Indices
    repeated: list[RepeatedValue]
    codes: NoDataCodes | None

    @classmethod
    def none(cls) -> Outliers:
        """Return the report that nothing was looked for."""
        empty = np.empty(0, dtype=np.intp)
        return cls(empty, empty, empty, np.empty(0), empty, [], None)


def distinct_without_outliers(given: Table, grid: Grid | None) -> tuple[Table, Outliers]:
    """Return the distinct samples as they would be if the outliers had never been there."""
    distinct, merged_into = merge_duplicates(given)
    if len(distinct) < _MIN_SAMPLES:
        return distinct, Outliers.none()

    codes, kept = _without_fill_values(given, grid)
    if kept.masked is not None:
        # Samples that differed only in a fill value have become duplicates.
        distinct, merged_into = merge_duplicates(kept)
    survey = Survey(distinct)
    isolated = find_isolated(survey)
    far_rows = kept.positions[isolated.far[merged_into]]
    subsample = distinct.read(np.setdiff1d(survey.subsample, np.flatnonzero(isolated.unsupported)))

    if isolated.unsupported.any():
        # A gross error has widened its feature's range, which may have hidden a fill value.
        supported = replace(kept[~isolated.unsupported[merged_into]], masked=None)
        codes, kept = _without_fill_values(supported, grid)
        distinct, _ = merge_duplicates(kept)

    far_values = find_far_values(kept, subsample, survey.typical_radius)
    rows, features = kept.masked_cells()
    return distinct, Outliers(
        left_out=np.setdiff1d(given.positions, kept.positions),
        with_fill_values=np.unique(rows),
        fill_features=np.unique(features),
        fill_values=np.unique(kept.cells(rows, features)),
        doubtful=np.intersect1d(np.union1d(far_rows, far_values.rows), kept.positions),
        repeated=far_values.repeated,
        codes=codes,
    )


def _without_fill_values(table: Table, grid: Grid | None) -> tuple[NoDataCodes, Table]:
    """Mask the table's fill values, and drop any sample that has nothing else."""
    codes = NoDataCodes.of(table, grid)
    cells = codes.cells_of(table)
    if cells.nnz == 0:
        return codes, table
    masked = table.without(cells)
    return codes, masked[masked.has_observed_values()]
