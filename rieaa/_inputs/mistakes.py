"""Say what is probably a mistake in the training data, with its remedy."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from rieaa._inputs.table import Summary, Table
from rieaa._numerics.arrays import Indices, spaced

_MOST_NAMED = 10


class DataWarning(UserWarning):
    """A remark about the data. One filter on this class silences them all."""


class _FewRowsWarning(DataWarning, ConvergenceWarning):
    """Programs may filter this remark as scikit-learn's ``KMeans`` taught them to."""


def listed(items: Any) -> str:
    """Name the first few of some rows or columns."""
    return ", ".join(map(repr, list(items)[:_MOST_NAMED])) + ", ..." * (len(items) > _MOST_NAMED)


def mention_outliers(outliers: Indices, n_rows: int) -> None:
    """Name the rows that were left out."""
    if len(outliers):
        _warn(
            f"Left out {len(outliers)} of {n_rows} rows as gross outliers: "
            f"row{'s' * (len(outliers) > 1)} {listed(outliers.tolist())}. Check them for typos, "
            "and for no-data codes, which should be NaN. outliers_ lists them, and "
            "outliers='keep' uses every row."
        )


def mention_few_rows(n_distinct: int, n_archetypes: int) -> None:
    """Say that some archetypes will be copies."""
    if n_distinct < n_archetypes:
        _warn(
            f"X has only {n_distinct} distinct rows, so some of the {n_archetypes} archetypes "
            "are the same. Lower n_archetypes.",
            _FewRowsWarning,
        )


def mention_largest_count(scores: dict[Any, dict[int, float]]) -> None:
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


def mention_regression_target(labels: np.ndarray, table: Table) -> None:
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


def mention_scales(table: Table, summary: Summary, names: list[Any]) -> None:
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
    sample = np.nan_to_num(table.read(spaced(len(table), 200)))
    shallow, deep = np.quantile(sample.sum(axis=1), [0.1, 0.9])
    return deep / max(shallow, 1) if (sample == sample.round()).all() else 1.0


def _warn(message: str, kind: type[Warning] = DataWarning) -> None:
    # The frames are this one, a mention, the preparation of the table, and two of the fit.
    warnings.warn(message, kind, stacklevel=6)
