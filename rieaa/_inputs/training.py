"""From the validated arguments of ``fit`` to the samples that are learned from."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rieaa._inputs import data_warnings
from rieaa._inputs.duplicates import merge_duplicates
from rieaa._inputs.imputation import with_missing_filled
from rieaa._inputs.known_archetypes import KnownArchetypes
from rieaa._inputs.labels import weight_of_each_class, without_bytes
from rieaa._inputs.outliers.lone import find_lone_samples
from rieaa._inputs.outliers.removal import Outliers, distinct_without_outliers
from rieaa._inputs.row_numbers import find_row_numbers
from rieaa._inputs.series import grid_of, with_unobserved_points_filled
from rieaa._inputs.table import Matrix, Summary, Table
from rieaa._numerics.arrays import Array
from rieaa._parts.grid import Grid

# A class that class_weight leaves with less than this many samples' worth of weight would never
# be predicted, so it is dropped.
_MIN_EFFECTIVE_CLASS_SIZE = 1e-3


@dataclass(frozen=True)
class TrainingSet:
    """The data as the fit sees them.

    Attributes
    ----------
    table : Table
        The distinct samples of positive weight, without outliers, and with missing values imputed.
    summary : Summary
        The statistics of their observed values.
    labels : ndarray of shape (n_classes,) or None
        The labels that ``table.classes`` are indices into.
    outliers : Outliers
        The samples that were left out, had a fill value or were found doubtful.
    """

    table: Table
    summary: Summary
    labels: np.ndarray | None
    outliers: Outliers

    @classmethod
    def of(
        cls,
        X: Matrix,
        y: np.ndarray | None,
        sample_weight: Array,
        names: list[Any],
        params: Mapping[str, Any],
    ) -> TrainingSet:
        """Merge duplicates, deal with outliers, and impute missing values.

        ``names`` are those of the features, and ``params`` are the estimator's parameters.
        """
        usable = usable_samples(X, sample_weight)
        grid = grid_of(params, X.shape[1])
        filled = with_unobserved_points_filled(usable, grid)
        given, _ = _with_classes(replace(usable, X=filled), y)
        if _handles_outliers(params):
            table, outliers = distinct_without_outliers(given, grid)
        else:
            table, _ = merge_duplicates(given)
            outliers = Outliers.none()
        # The classes are numbered again, because one may have lost all its samples.
        table, labels = _with_classes(table, y)

        summary = table.summary()
        _refuse_unobserved_features(summary, names, grid)
        if summary.has_missing:
            table = with_missing_filled(table, summary, grid)
        return cls(table, summary, labels, outliers)

    def spread_over_rows(self, arrays: list[np.ndarray], y: np.ndarray | None) -> list[np.ndarray]:
        """Give each row of X its distinct sample's entry of each array, or else zeros."""
        rows, _ = _with_classes(Table.whole(self.table.X), y)
        distinct, merged_into = merge_duplicates(rows)
        spread = []
        for values in arrays:
            of_distinct = np.zeros((len(distinct), *values.shape[1:]), dtype=values.dtype)
            of_distinct[merged_into[self.table.positions]] = values
            spread.append(of_distinct[merged_into])
        return spread

    def warn_about_data(self, params: Mapping[str, Any], names: list[Any]) -> None:
        """Warn once of each thing that the user probably did not mean."""
        data_warnings.warn_outliers(self.outliers, self.table.X.shape[0], names)
        # The last points of padded series are rarely observed, but their neighbours relate them.
        if self.summary.has_missing and params["series_shape"] is None:
            data_warnings.warn_unpaired_features(replace(self.table, imputed=None), names)
        if params["image_shape"] is None and params["series_shape"] is None:
            self._warn_about_columns(names)
        if self.labels is not None:
            data_warnings.warn_regression_target(self.labels, self.table)
            data_warnings.warn_similar_labels(without_bytes(self.labels))
        known = KnownArchetypes.of(params["archetypes"], len(names)).rows
        if params["n_archetypes"] != "auto":
            n_learned = params["n_archetypes"] - len(known)
            data_warnings.warn_far_archetypes(known, n_learned, self.table, self.summary)
            data_warnings.warn_few_samples(len(self.table), n_learned)

    def warn_about_learned_archetypes(self, archetypes: Array, params: Mapping[str, Any]) -> None:
        """Name any sample of a table that has one of these archetypes to itself."""
        is_table = params["image_shape"] is None and params["series_shape"] is None
        if is_table and _handles_outliers(params):
            lone = find_lone_samples(self.table, self.summary, archetypes)
            data_warnings.warn_lone_archetypes(lone)

    def _warn_about_columns(self, names: list[Any]) -> None:
        row_numbers = find_row_numbers(self.table, self.summary)
        if len(row_numbers) > 0:
            # Such a column often has the largest scale too, but a scaler is not its remedy.
            data_warnings.warn_row_numbers(names, row_numbers)
        else:
            data_warnings.warn_scales(self.table, self.summary, names)


def class_weight_per_sample(
    wanted: Mapping[Hashable, float] | str | None, y: np.ndarray | None, sample_weight: Array
) -> Array | None:
    """Return the factor on the prior of each sample's class, or None if there is none to apply.

    ``wanted`` is the parameter ``class_weight``. A class that is to be dropped gets the factor 0.
    """
    if wanted is None or y is None:
        return None
    labels, classes = np.unique(y, return_inverse=True)
    priors = np.bincount(classes, sample_weight / sample_weight.sum())
    if isinstance(wanted, str):
        # This is "balanced". In scikit-learn 1.6, compute_class_weight takes no sample weights.
        factors = np.divide(1, priors, out=np.zeros(len(priors)), where=priors > 0)
        return factors[classes]

    factors = weight_of_each_class(wanted, labels)
    if not (np.isfinite(factors).all() and factors.min() >= 0 and factors @ priors > 0):
        raise ValueError("class_weight must be finite and not negative, and not all zero.")
    effective_sizes = len(y) * priors * factors / (factors @ priors)
    factors = np.where(effective_sizes >= _MIN_EFFECTIVE_CLASS_SIZE, factors, 0.0)
    return factors[classes]


def usable_samples(X: Matrix, sample_weight: Array) -> Table:
    """Select the samples that have a positive weight, and at least one observed feature."""
    table = replace(Table.whole(X), sample_weight=sample_weight)[sample_weight > 0]
    observed = table.has_observed_values()
    if not observed.any():
        raise ValueError("X has nothing observed: every row that counts is NaN throughout.")
    return table[observed]


def _handles_outliers(params: Mapping[str, Any]) -> bool:
    return params["outliers"] == "auto" and params["recipe"] == "auto"


def _with_classes(table: Table, y: np.ndarray | None) -> tuple[Table, np.ndarray | None]:
    """Return the table with an index for each class that occurs in it, and the classes' labels."""
    if y is None:
        return table, None
    labels, classes = np.unique(y[table.positions], return_inverse=True)
    return replace(table, classes=classes), labels


def _refuse_unobserved_features(summary: Summary, names: list[Any], grid: Grid | None) -> None:
    unobserved = np.flatnonzero(np.isnan(summary.mean))
    if len(unobserved) == 0:
        return
    if grid is None:
        remedy = "Drop such columns, or set series_shape if the samples are series."
    elif grid.is_series:
        remedy = "Fill such columns with a constant, or drop a channel that is never observed."
    else:
        remedy = "Fill such pixels with a constant."
    raise ValueError(
        f"X has nothing observed in column {data_warnings.listed_names(names, unobserved)}: "
        f"every row that counts is NaN there. {remedy}"
    )
