"""Remove the outliers from a table, and report which they were."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from rieaa._inputs.duplicates import merge_duplicates
from rieaa._inputs.outliers.cells import as_matrix, find_codes, find_typos
from rieaa._inputs.outliers.codes import NoDataCodes
from rieaa._inputs.outliers.isolation import find_isolated
from rieaa._inputs.outliers.survey import Survey
from rieaa._inputs.table import Table
from rieaa._numerics.arrays import Indices, Mask

# With fewer distinct samples, all are used as they are.
_MIN_SAMPLES = 20


class Outliers(NamedTuple):
    """What was found, as positions in X.

    Attributes
    ----------
    left_out : ndarray
        The samples that the fit does not use.
    mended : ndarray
        The samples in which a cell became a missing value.
    doubtful : ndarray
        The samples that are used as they are, although they lie far from the rest.
    features : ndarray
        The features in which the mended samples lost a cell.
    spiked : ndarray
        The mended samples whose cell held a one-off value, which later calls use as it is.
    codes : NoDataCodes or None
        The values that later calls take for missing too.
    """

    left_out: Indices
    mended: Indices
    doubtful: Indices
    features: Indices
    spiked: Indices
    codes: NoDataCodes | None

    @classmethod
    def none(cls) -> Outliers:
        """Return the report that nothing was found."""
        empty = np.empty(0, dtype=np.intp)
        return cls(empty, empty, empty, empty, empty, None)


class _Findings(NamedTuple):
    """The cells of X to treat as missing, and two masks of the table's samples."""

    cells: sparse.csr_array
    unsupported: Mask
    doubtful: Mask


def distinct_without_outliers(given: Table) -> tuple[Table, Outliers]:
    """Return the distinct samples as they would be if the outliers had never been there."""
    distinct, merged_into = merge_duplicates(given)
    if len(distinct) < _MIN_SAMPLES:
        return distinct, Outliers.none()
    findings = _find_outliers(distinct)

    cleaned = distinct
    dropped = findings.unsupported
    if findings.cells.nnz > 0 or dropped.any():
        masked = distinct.without(findings.cells)
        dropped = dropped | ~masked.has_observed_values()
        # Samples that differed only in a masked cell have become duplicates.
        cleaned, _ = merge_duplicates(masked[~dropped])

    # Each given sample shares the fate of the distinct one into which it was merged.
    left_out = dropped[merged_into]
    cell_samples, cell_features = findings.cells[distinct.positions[merged_into]].nonzero()
    lost_a_cell = np.zeros(len(given), dtype=bool)
    lost_a_cell[cell_samples] = True

    codes = NoDataCodes.of(cleaned, *findings.cells.nonzero())
    is_spike = ~left_out[cell_samples]
    if codes is not None:
        values = given.cells(given.positions[cell_samples], cell_features)
        is_spike &= ~codes.are_in(values, cell_features)
    return cleaned, Outliers(
        left_out=given.positions[left_out],
        mended=given.positions[lost_a_cell & ~left_out],
        doubtful=given.positions[findings.doubtful[merged_into] & ~lost_a_cell],
        features=np.unique(cell_features[~left_out[cell_samples]]),
        spiked=np.unique(given.positions[cell_samples[is_spike]]),
        codes=codes,
    )


def _find_outliers(table: Table) -> _Findings:
    """Search for codes, typos and isolated samples.

    Each kind would distort the search for the next, so the table is measured again without it.
    """
    survey = Survey(table)
    codes = find_codes(survey)
    if codes:
        survey = Survey(table.without(as_matrix(table, codes)))

    typos = find_typos(survey)
    cells = as_matrix(table, codes + typos.cells)
    if typos.cells:
        survey = Survey(table.without(cells))

    isolated = find_isolated(survey)
    doubtful = (typos.doubtful | isolated.far) & ~isolated.unsupported
    return _Findings(cells, isolated.unsupported, doubtful)
