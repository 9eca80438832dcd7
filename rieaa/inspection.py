"""What the archetypes are, and whether to trust them."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from sklearn.base import clone
from sklearn.utils import check_consistent_length, check_scalar
from sklearn.utils.parallel import Parallel, delayed
from sklearn.utils.validation import check_is_fitted

from rieaa._estimator import RiemannianArchetypalAnalysis
from rieaa._inputs.containers import untensored
from rieaa._inputs.parameters import own_random_state
from rieaa._inputs.table import Table, chunks_of
from rieaa._inputs.validation import check_data
from rieaa._numerics.arrays import Array, Indices

__all__ = ["Description", "Stability", "bootstrap_stability", "describe_archetypes"]


@dataclass(frozen=True)
class Description:
    """One archetype in plain terms. Each dictionary lists its strongest entry first."""

    label: Any
    """The archetype's class; without labels, its number."""
    sources: dict[int, float]
    """Positions of the training rows that it is mixed from, with their shares."""
    nearest: dict[int, float]
    """Positions of its nearest rows in X, with their Euclidean distances."""
    features: dict[str, float]
    """The features that set it apart, in standard deviations from the mean of X."""

    def __str__(self) -> str:
        return ", ".join(f"{name} {score:+.1f}" for name, score in self.features.items())


@dataclass(frozen=True)
class Stability:
    """How well each archetype comes back when the rows are resampled."""

    scores: Array
    """Of shape (n_resamples, n_archetypes). A score is 1 for an exact match, and 0 for one
    that is as far off as the nearest other archetype."""
    archetypes: Array
    """The matched refits, of shape (n_resamples, n_archetypes, n_features)."""

    @property
    def per_archetype(self) -> Array:
        """The mean score of each archetype."""
        return self.scores.mean(axis=0)

    @property
    def mean(self) -> float:
        """The mean of all scores."""
        return float(self.scores.mean())


def describe_archetypes(
    model: RiemannianArchetypalAnalysis, X: ArrayLike, *, n_nearest: int = 5, n_features: int = 5
) -> list[Description]:
    """Describe each archetype by its sources, its nearest rows and its marked features.

    Parameters
    ----------
    model : RiemannianArchetypalAnalysis
        A fitted model. Fitted on a DataFrame, it knows the features by name.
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
    check_is_fitted(model)
    check_scalar(n_nearest, "n_nearest", Integral, min_val=1)
    check_scalar(n_features, "n_features", Integral, min_val=1)
    rows = check_data(model, X, reset=False)
    scores, names = _standard_scores(model, rows), _feature_names(model)
    distances = np.hstack([cdist(model.archetypes_, chunk) for chunk in chunks_of(rows)])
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
            )
        )
    return descriptions


def bootstrap_stability(
    model: RiemannianArchetypalAnalysis,
    X: ArrayLike,
    y: ArrayLike | None = None,
    *,
    n_resamples: int = 10,
    n_jobs: int | None = None,
    random_state: Any = None,
) -> Stability:
    """Refit on resampled rows with fresh seeds, and match the archetypes to the model's.

    Rows are resampled, and archetypes matched, within each class. The refits keep the
    model's ``hull_``: repeated rows would spoil the held-out choice of another.

    Parameters
    ----------
    model : RiemannianArchetypalAnalysis
        A fitted model.
    X, y : array-like
        The data that it was fitted on.
    n_resamples : int, default=10
        Refits.
    n_jobs : int or None, default=None
        joblib workers.
    random_state : int, RandomState or None, default=None
        Seed of the resamples and of the refits.
    """
    check_is_fitted(model)
    check_scalar(n_resamples, "n_resamples", Integral, min_val=1)
    rows = check_data(model, X, reset=False)
    labels, groups = None, [np.arange(rows.shape[0])]
    if model._labelled:
        labels = np.ravel(untensored(y))
        if y is None or not np.array_equal(np.unique(labels), model.classes_):
            raise ValueError("The model was fitted with labels. Pass the same labels as y.")
        check_consistent_length(rows, labels)
        groups = [np.flatnonzero(labels == label) for label in model.classes_]

    random = own_random_state(random_state)
    template = clone(model).set_params(hull=model.hull_, memory=None, checkpoint=None, verbose=0)
    refits = Parallel(n_jobs=n_jobs)(
        delayed(_refit)(template, rows, labels, groups, seed)
        for seed in random.randint(2**31 - 1, size=n_resamples)
    )
    matched = np.stack([_match(model, refit) for refit in refits])

    gaps = cdist(model.archetypes_, model.archetypes_)
    np.fill_diagonal(gaps, np.inf)
    # A lone archetype has no neighbour; the spread of the data stands in.
    spacing = (
        gaps.min(axis=1) if len(gaps) > 1 else Table.whole(rows).summary().variances.sum() ** 0.5
    )
    misses = np.linalg.norm(matched - model.archetypes_, axis=2) / np.maximum(spacing, 1e-150)
    return Stability((1 - misses).clip(min=0), matched)


def _refit(template: Any, X: Any, y: Any, groups: list[Indices], seed: int) -> Array:
    random = np.random.RandomState(seed)
    chosen = np.concatenate([random.choice(group, len(group)) for group in groups])
    model = clone(template).set_params(random_state=seed)
    return model.fit(X[chosen], None if y is None else y[chosen]).archetypes_


def _match(model: RiemannianArchetypalAnalysis, refit: Array) -> Array:
    """Order a refit's archetypes to lie nearest to the model's."""
    if refit.shape != model.archetypes_.shape:
        raise ValueError("The refits have another number of archetypes. Pass the training data.")
    costs = cdist(model.archetypes_, refit)
    if model._labelled:
        costs[model.archetype_classes_[:, None] != model.archetype_classes_] = np.inf
    return refit[linear_sum_assignment(costs)[1]]


def _standard_scores(model: RiemannianArchetypalAnalysis, rows: Any) -> Array:
    """Return the archetypes in standard deviations of the rows; constant features give 0."""
    summary = Table.whole(rows).summary()
    mean, variances = summary.mean, summary.variances
    return (model.archetypes_ - mean) / np.where(variances > 0, np.sqrt(variances), np.inf)


def _feature_names(model: RiemannianArchetypalAnalysis) -> list[str]:
    return list(getattr(model, "feature_names_in_", [f"x{i}" for i in range(model.n_features_in_)]))
