"""Say what is probably a mistake in the training data, with its remedy."""

from __future__ import annotations

import sys
import warnings
from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from rieaa._inputs.table import Summary, Table
from rieaa._numerics.arrays import Array, Indices, evenly_spaced
from rieaa._numerics.simplex import convex_weights

_MOST_NAMED, _MOST_PAIRED = 10, 1024


class DataWarning(UserWarning):
    """A remark about the data. One filter on this class silences them all."""


class _FewRowsWarning(DataWarning, ConvergenceWarning):
    """Programs may filter this remark as scikit-learn's ``KMeans`` taught them to."""


class Outliers(NamedTuple):
    """The positions of three kinds of row, and the columns in which cells became missing values."""

    left_out: Indices
    mended: Indices
    doubtful: Indices
    columns: Indices


def listed(items: Any) -> str:
    """Name the first few of some rows or columns."""
    return ", ".join(map(repr, list(items)[:_MOST_NAMED])) + ", ..." * (len(items) > _MOST_NAMED)


def warn_outliers(outliers: Outliers, n_rows: int, names: list[Any]) -> None:
    """Name the rows that were left out, that lost a cell, and that were kept in doubt."""
    columns = listed([names[j] for j in outliers.columns])
    remarks = (
        f"Left out {len(outliers.left_out)} of {n_rows} rows, as nothing else is near them",
        f"Took a no-data code or a typo in column {columns} for a missing value",
        "Kept rows that lie far from the rest, but may be real",
    )
    said = [
        f"{remark}: row{'s' * (len(rows) > 1)} {listed(rows.tolist())}."
        for remark, rows in zip(remarks, outliers, strict=False)
        if len(rows)
    ]
    if said:
        _warn(
            f"{' '.join(said)} Check them for typos, and for no-data codes, which should be NaN. "
            f"Rows are counted from 0 among the {n_rows} given to this fit, which in a search are "
            "one training fold. outliers_ lists the rows that were left out or changed, and "
            "outliers='keep' uses every row as it is."
        )


def warn_unpaired_columns(table: Table, names: list[Any]) -> None:
    """Notice columns that no row has both of."""
    n_seen = np.sum([(~np.isnan(chunk)).sum(axis=0) for _, chunk in table.chunks()], axis=0)
    # Two columns meet if they have more entries than there are rows.
    scarce = np.flatnonzero(n_seen + n_seen.min() <= len(table))
    scarce = scarce[evenly_spaced(len(scarce), _MOST_PAIRED)]
    together = np.zeros((len(scarce), len(scarce)), dtype=np.float32)
    for _, chunk in table.chunks():
        seen = (~np.isnan(chunk[:, scarce])).astype(np.float32)
        together += seen.T @ seen
        if together.all():
            return
    second = together[(together == 0).sum(axis=1).argmax()] == 0
    first = ~together[:, second].any(axis=1)
    one, other = (listed([names[j] for j in scarce[group]]) for group in (first, second))
    _warn(
        f"Column {one} and column {other} are never observed together, so nothing shows how they "
        "are related. The archetypes may pair them wrongly, and so may impute. Add rows that have "
        "both, or fit them separately."
    )


def warn_categories(columns: list[Any]) -> None:
    """Name columns of categories whose levels look like numbers."""
    if columns:
        _warn(
            f"Column {listed(columns)} holds categories or text, but its levels were read as "
            "quantities. Encode it with OneHotEncoder or pandas.get_dummies. If it is a quantity, "
            "convert it with astype(float)."
        )


def warn_far_archetypes(known: Array, table: Table, summary: Summary) -> None:
    """Notice known archetypes that no mixture brings near the rows, or that dwarf them."""
    rows, corners = table.read(evenly_spaced(len(table), 200)) - summary.mean, known - summary.mean
    misses = np.square(convex_weights(rows, corners) @ corners - rows).sum(axis=1).mean()
    nearest, variance = np.square(corners).sum(axis=1).min(), summary.variances.sum()
    if variance and (misses > 2 * variance or nearest > 20**2 * variance):
        _warn(
            "The known archetypes lie far from all rows, and may be in other units: their values "
            f"run from {known.min():.3g} to {known.max():.3g}, and those of X from "
            f"{summary.low.min():.3g} to {summary.high.max():.3g}. Give them the same unit, and "
            "the same preprocessing."
        )


def warn_unmatched_archetypes(labels: list[Any]) -> None:
    """Say that the order of the known archetypes' columns cannot be checked."""
    _warn(
        f"The known archetypes have the column names {listed(labels)}, but X has none here, so "
        "their order cannot be checked and they are read by position. Keep X's names through a "
        "Pipeline with set_output(transform='pandas'), or pass the archetypes as an array."
    )


def warn_other_columns(given: list[Any], known: list[Any]) -> None:
    """Name the columns whose labels are not those of the fit."""
    if pairs := [pair for pair in zip(given, known, strict=True) if pair[0] != pair[1]]:
        found, expected = zip(*pairs, strict=True)
        _warn(
            f"X has the columns {listed(found)} where the fit had {listed(expected)}. Columns are "
            "read by their position, so give the same ones, in the same order."
        )


def warn_few_rows(n_distinct: int, n_archetypes: int) -> None:
    """Say that some archetypes will be copies."""
    if n_distinct < n_archetypes:
        _warn(
            f"X has only {n_distinct} distinct rows, so some of the {n_archetypes} archetypes "
            "are the same. Lower n_archetypes.",
            _FewRowsWarning,
        )


def warn_largest_count(scores: dict[Any, dict[int, float]]) -> None:
    """Say where the largest count tried has won. ``scores`` are by class, or under None."""
    capped = {
        label: max(tried)
        for label, tried in scores.items()
        if len(tried) > 1 and tried[max(tried)] == max(tried.values())
    }
    if capped:
        where = "" if None in capped else f" for the class {listed(capped)}"
        _warn(
            f"n_archetypes='auto' chose the largest count that it tried{where}: "
            f"{listed(capped.values())}. The data may call for more. To compare larger counts, "
            "use GridSearchCV with scoring=hull_likelihood."
        )


def warn_regression_target(labels: np.ndarray, table: Table) -> None:
    """Notice many numeric classes that are tiny, or not numbered in a row from 0 or 1."""
    if labels.dtype.kind not in "iuf" or len(labels) <= 20:
        return
    numbered = labels[0] in (0, 1) and labels[-1] < labels[0] + 1.1 * len(labels)
    if not numbered or np.median(np.bincount(table.classes)) < 5:
        _warn(
            f"y has {len(labels)} distinct whole numbers, and each is taken for a class. If it "
            "is a regression target, set use_labels=False. If they are classes, pass them as "
            "strings to silence this."
        )


def warn_scales(table: Table, summary: Summary, names: list[Any]) -> None:
    """Notice raw counts of unequal depth, or else a few columns that drown the rest."""
    if (ratio := _depth_ratio(table, summary)) > 3:
        _warn(
            f"X looks like raw counts, and its deep rows total {ratio:.0f} times its shallow "
            "ones, so the archetypes will describe depth. Divide each row by its total, with "
            "Normalizer(norm='l1') for example, and consider log1p."
        )
        return
    order = np.argsort(-summary.variances, kind="stable")[: (summary.variances > 0).sum()]
    variances, n_top = summary.variances[order], len(order) // 5 + 1
    if len(order) < 2 or variances[:n_top].sum() < 0.95 * variances.sum():
        return
    if (ratio := np.sqrt(variances[0] / variances[len(order) // 2])) > 30:
        _warn(
            f"The columns are on very different scales: column {names[order[0]]!r} varies "
            f"{ratio:,.0f} times as much as a typical one, and will decide the fit. If they "
            "have different units, put a StandardScaler before this estimator."
        )


def _depth_ratio(table: Table, summary: Summary) -> float:
    """Compare the totals of deep and shallow rows; 1 if the table does not hold counts."""
    width = len(summary.mean)
    # Pixels and ratings share one ceiling, which counts do not have.
    if width < 10 or summary.low.min() != 0 or (summary.high == summary.high.max()).sum() > 2:
        return 1.0
    sample = np.nan_to_num(table.read(evenly_spaced(len(table), 200)))
    shallow, deep = np.quantile(sample.sum(axis=1), [0.1, 0.9])
    return deep / max(shallow, 1) if (sample == sample.round()).all() else 1.0


def _warn(message: str, kind: type[Warning] = DataWarning) -> None:
    # The remark points at the first line outside this package and scikit-learn's wrappers.
    frame, level = sys._getframe(1), 2
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("rieaa.", "sklearn.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, kind, stacklevel=level)
