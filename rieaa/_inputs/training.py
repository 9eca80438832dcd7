"""From what the user passed to ``fit``, to the table that is learned from."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.utils import compute_class_weight

from rieaa._inputs import data_warnings
from rieaa._inputs.data_warnings import Outliers
from rieaa._inputs.imputation import with_missing_filled
from rieaa._inputs.outliers import LEAST_ROWS, find_outliers
from rieaa._inputs.table import Summary, Table, merge_duplicates
from rieaa._numerics.arrays import Array


@dataclass(frozen=True)
class TrainingSet:
    """The distinct rows that count, the distinct labels, and what became of outliers."""

    table: Table
    summary: Summary
    labels: np.ndarray | None
    outliers: Outliers

    @classmethod
    def of(
        cls,
        X: Any,
        y: np.ndarray | None,
        sample_weight: Array,
        names: list[Any],
        params: Mapping[str, Any],
    ) -> TrainingSet:
        """Merge duplicates, deal with outliers, and fill missing values."""
        given = _observed(replace(Table.whole(X), sample_weight=sample_weight)[sample_weight > 0])
        if y is not None:
            given = replace(given, classes=np.unique(y[given.positions], return_inverse=True)[1])
        table, outliers = _distinct(given, params["outliers"] == params["recipe"] == "auto")
        labels = None
        if y is not None:
            labels, classes = np.unique(y[table.positions], return_inverse=True)
            table = replace(table, classes=classes)
        summary = table.summary()
        if len(empty := np.flatnonzero(np.isnan(summary.mean))):
            columns = data_warnings.listed([names[j] for j in empty])
            raise ValueError(
                f"X has nothing observed in column {columns}: every row that counts is NaN there. "
                "Drop such columns."
            )
        if summary.has_missing:
            table = with_missing_filled(table, summary)
        return cls(table, summary, labels, outliers)

    def warn_about_data(self, params: Mapping[str, Any], names: list[Any]) -> None:
        """Warn once of each thing that the user probably did not mean."""
        data_warnings.warn_outliers(self.outliers, self.table.X.shape[0], names)
        if self.summary.has_missing:
            data_warnings.warn_unpaired_columns(replace(self.table, fills=None), names)
        if params["image_shape"] is None:
            data_warnings.warn_scales(self.table, self.summary, names)
        if self.labels is not None:
            data_warnings.warn_regression_target(self.labels, self.table)
        if params["archetypes"] is not None:
            data_warnings.warn_far_archetypes(params["archetypes"], self.table, self.summary)
        elif params["n_archetypes"] != "auto":
            data_warnings.warn_few_rows(len(self.table), params["n_archetypes"])


def class_weight_per_sample(
    wanted: Any, y: np.ndarray | None, sample_weight: Array
) -> Array | None:
    """Return the factor on the prior of each row's class, or None if there is none to apply.

    A class that is left with under a thousandth of a row gets 0, as it would never be predicted.
    """
    if wanted is None or y is None:
        return None
    classes, numbers = np.unique(y, return_inverse=True)
    totals = np.bincount(numbers, sample_weight / sample_weight.sum())
    if wanted == "balanced":
        return (1 / np.where(totals > 0, totals, np.inf))[numbers]
    factors = compute_class_weight(wanted, classes=classes, y=y)
    if not (np.isfinite(factors).all() and factors.min() >= 0 and factors @ totals > 0):
        raise ValueError("class_weight must be finite and not negative, and not all zero.")
    return (factors * (len(y) * totals * factors / (factors @ totals) >= 1e-3))[numbers]


def _observed(table: Table) -> Table:
    """Keep the rows in which something is observed."""
    if not (kept := table.missing_counts() < table.X.shape[1]).any():
        raise ValueError("X has nothing observed: every row that counts is NaN throughout.")
    return table[kept]


def _distinct(given: Table, screen: bool) -> tuple[Table, Outliers]:
    """Merge equal rows; with ``screen``, as if the outliers had not been there."""
    table, numbers = merge_duplicates(given)
    if not screen or len(table) < LEAST_ROWS:
        return table, Outliers(*[given.positions[:0]] * 4)
    cells, unsupported, doubtful = find_outliers(table)
    # Duplicates share the marks of the row that stands for them.
    rows, columns = cells[table.positions[numbers]].nonzero()
    n_cells, left_out = np.bincount(rows, minlength=len(given)), unsupported[numbers]
    if len(rows) or left_out.any():
        table = table.without(cells)
        dropped = unsupported | (table.missing_counts() == table.X.shape[1])
        table, left_out = merge_duplicates(table[~dropped])[0], dropped[numbers]
    kinds = left_out, (n_cells > 0) & ~left_out, doubtful[numbers] & (n_cells == 0)
    columns = np.unique(columns[~left_out[rows]])
    return table, Outliers(*[*(given.positions[kind] for kind in kinds), columns])
