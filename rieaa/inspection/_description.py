"""Each archetype in plain terms."""

from __future__ import annotations

from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import nan_euclidean_distances
from sklearn.utils import check_scalar

from rieaa._inputs.table import chunks_of
from rieaa._numerics.arrays import Array
from rieaa.inspection._view import View


@dataclass(frozen=True)
class Description:
    """One archetype in plain terms. Each dictionary lists its strongest entry first."""

    label: Any
    """The archetype's class; without labels, its number."""
    sources: dict[int, float]
    """Positions of the training rows that it is mixed from, with their shares."""
    nearest: dict[int, float]
    """Positions of its nearest rows in X, with their Euclidean distances as the model sees them."""
    features: dict[Any, float]
    """The features that set it apart, in standard deviations from the mean of X."""
    values: dict[Any, float] = field(default_factory=dict)
    """Its values of those features, in their own units."""

    def __str__(self) -> str:
        return ", ".join(f"{name} {score:+.1f}" for name, score in self.features.items())


def describe_archetypes(
    model: Any, X: ArrayLike, *, n_nearest: int = 5, n_features: int = 5
) -> list[Description]:
    """Describe each archetype by its sources, its nearest rows and its marked features.

    Parameters
    ----------
    model : estimator
        A fitted model, Pipeline or search. Features are the user's own, unless a step before
        the model cannot be inverted.
    X : array-like of shape (n_samples, n_features)
        The rows to compare with, usually the training rows.
    n_nearest, n_features : int, default=5
        How many rows and features to list.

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
    model, (archetypes, scores, names) = view.model, view.profiles(X)
    distances = np.hstack(
        [_distances(model.archetypes_, chunk) for chunk in chunks_of(view.rows(X))]
    )
    descriptions = []
    for j, label in enumerate(model.archetype_classes_.tolist()):
        sources = model.archetype_sources_[[j]]
        nearest = distances[j].argsort(kind="stable")[:n_nearest]
        marked = (-np.abs(scores[j])).argsort(kind="stable")[:n_features]
        descriptions.append(
            Description(
                label,
                {
                    int(sources.indices[i]): float(sources.data[i])
                    for i in (-sources.data).argsort()
                },
                {int(i): float(distances[j, i]) for i in nearest},
                {names[i]: float(scores[j, i]) for i in marked},
                {names[i]: float(archetypes[j, i]) for i in marked},
            )
        )
    return descriptions


def _distances(archetypes: Array, rows: Array) -> Array:
    """Compare on the observed entries, scaled up to all of them."""
    distances = cdist(archetypes, rows)
    if (gappy := np.isnan(distances[0])).any():
        distances[:, gappy] = np.nan_to_num(
            nan_euclidean_distances(archetypes, rows[gappy]), nan=np.inf
        )
    return distances
