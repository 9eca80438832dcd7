"""Each archetype in plain terms."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import check_scalar

from rieaa._numerics.arrays import Array
from rieaa.inspection._columns import readable_level
from rieaa.inspection._profiles import Profiles
from rieaa.inspection._view import View

_N_NEAREST_IN_A_TABLE = 3


@dataclass(frozen=True)
class Description:
    """One archetype in plain terms. Each dictionary lists its strongest entry first."""

    label: Any
    """The archetype's name if it was given one; or else its class, or its number."""
    sources: dict[int, float]
    """Positions of the training rows that it is mixed from, with their shares."""
    nearest: dict[int, float]
    """Positions of its nearest rows in X, with their Euclidean distances as the model sees them."""
    features: dict[Any, float]
    """The columns that set it apart, in standard deviations from the mean of X. A category has
    the score of its level's share."""
    values: dict[Any, Any] = field(default_factory=dict)
    """Its values in those columns, in their own units; for a category, its commonest level."""
    level_shares: dict[Any, float] = field(default_factory=dict)
    """For each category among those columns, the share of the archetype that has that level."""

    def __str__(self) -> str:
        return ", ".join(
            f"{name}={readable_level(self.values[name], self.level_shares[name])}"
            if name in self.level_shares
            else f"{name} {score:+.1f}"
            for name, score in self.features.items()
        )


def describe_archetypes(
    model: Any,
    X: ArrayLike,
    *,
    n_nearest: int = 5,
    n_features: int = 5,
    names: Sequence[Any] | None = None,
) -> list[Description]:
    """Describe each archetype by its sources, its nearest rows and its marked features.

    Parameters
    ----------
    model : estimator
        A fitted model, Pipeline or search. Features are the columns of X, as in
        :func:`archetype_table`.
    X : array-like of shape (n_samples, n_features)
        The rows to compare with, usually the training rows.
    n_nearest, n_features : int, default=5
        How many rows and features to list.
    names : sequence, optional
        A name for each archetype.

    Returns
    -------
    list of Description
        One for each archetype.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from rieaa import RiemannianArchetypalAnalysis
    >>> from rieaa.inspection import describe_archetypes
    >>> X = load_iris(as_frame=True).data
    >>> model = RiemannianArchetypalAnalysis(2, hull="flat", random_state=0).fit(X)
    >>> list(describe_archetypes(model, X)[0].features)[0]
    'petal length (cm)'
    """
    view = View.of(model)
    check_scalar(n_nearest, "n_nearest", Integral, min_val=1)
    check_scalar(n_features, "n_features", Integral, min_val=1)
    model, labels, found = view.model, view.archetype_labels(names), Profiles.of(view, X)
    labels = model.archetype_classes_.tolist() if names is None else labels
    nearest, marked = found.nearest(n_nearest), found.strongest()[:, :n_features]
    descriptions = []
    for j, label in enumerate(labels):
        sources = model.archetype_sources_[[j]]
        order = (-sources.data).argsort()
        columns = {found.names[i]: i for i in marked[j]}
        levels = {name: i for name, i in columns.items() if found.categorical[i]}
        description = Description(
            label,
            {int(sources.indices[i]): float(sources.data[i]) for i in order},
            {int(i): float(found.distances[j, i]) for i in nearest[j]},
            {name: float(found.scores[j, i]) for name, i in columns.items()},
            {name: found.values[j, i] for name, i in columns.items()},
            {name: float(found.level_shares[j, i]) for name, i in levels.items()},
        )
        descriptions.append(description)
    return descriptions


def archetype_table(model: Any, X: ArrayLike, *, names: Sequence[Any] | None = None) -> Any:
    """Describe each archetype in the columns of X, as a row of a pandas DataFrame.

    ``share`` is the archetype's mean weight over the rows of X, and ``class`` its class if the
    fit had labels. The columns of X follow in their own units, rounded for reading. Last come
    the index labels of its three ``nearest rows``. If X has one of those three names, the
    table's own column gets the prefix "archetype's".

    An archetype is a mixture of rows, so a column is the same mixture of the rows of X. Where the
    steps before the model determine a column, it is read off the archetype itself instead. A
    category has the commonest level among those rows, which is printed with its share.

    Parameters
    ----------
    model : estimator
        A fitted model, Pipeline or search.
    X : DataFrame or array-like of shape (n_samples, n_features)
        The rows to describe it by, usually the training rows. pandas and polars both work.
    names : sequence, optional
        A name for each archetype.

    Returns
    -------
    pandas.DataFrame
        One row for each archetype.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from rieaa import RiemannianArchetypalAnalysis
    >>> from rieaa.inspection import archetype_table
    >>> X = load_iris(as_frame=True).data
    >>> model = RiemannianArchetypalAnalysis(2, hull="flat", random_state=0).fit(X)
    >>> archetype_table(model, X, names=["small", "large"])["petal length (cm)"].round().to_dict()
    {'small': 1.0, 'large': 6.0}
    """
    import pandas

    from rieaa.inspection._frame import ArchetypeTable

    view = View.of(model)
    labels, found = view.archetype_labels(names), Profiles.of(view, X)
    values = [
        column.tolist() if found.categorical[j] else found.rounded(j, column)
        for j, column in enumerate(found.values.T)
    ]
    first: dict[str, Any] = {"share": rounded_shares(view.weights(X).mean(axis=0))}
    if view.model._labelled:
        first["class"] = view.model.archetype_classes_
    table = view.own_columns(X)[0]
    nearest = [table.row_labels(rows) for rows in found.nearest(_N_NEAREST_IN_A_TABLE)]
    frame = ArchetypeTable(dict(enumerate([*first.values(), *values, nearest])))
    titles = [*map(found.title, first), *found.names, found.title("nearest rows")]
    frame.columns = pandas.Index(titles, tupleize_cols=False)
    frame.index = pandas.Index(labels, name="archetype", tupleize_cols=False)
    frame.attrs["level_shares"] = {
        found.names[j]: dict(zip(labels, found.level_shares[:, j].tolist(), strict=True))
        for j in np.flatnonzero(found.categorical)
    }
    return frame


def rounded_shares(shares: Array) -> Array:
    """Round the running total, which keeps the sum at 1."""
    return np.diff(shares.cumsum().round(3), prepend=0).round(3)
