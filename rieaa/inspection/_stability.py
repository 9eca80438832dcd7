"""Whether other rows would give the same archetypes, and the same weights."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Integral
from statistics import fmean
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from sklearn.base import clone
from sklearn.utils import check_consistent_length, check_scalar
from sklearn.utils.parallel import Parallel, delayed

from rieaa._inputs.containers import tensor_to_numpy
from rieaa._inputs.parameters import own_random_state
from rieaa._inputs.table import Table
from rieaa._numerics.arrays import Array, Indices
from rieaa._numerics.mixtures import Mixtures
from rieaa.inspection._description import rounded_shares
from rieaa.inspection._profiles import Profiles
from rieaa.inspection._view import View


@dataclass(frozen=True)
class Stability:
    """How well the archetypes and the weights come back when the rows are resampled.

    A ``mean`` of 0.8 or more is good, and so is a ``weight_drift`` of 0.1 or less. With a mean
    under 0.6 or a drift over 0.2, read nothing into single archetypes, and try fewer.
    """

    scores: Array
    """Of shape (n_resamples, n_archetypes). A score is 1 for an exact match, and 0 for one
    that is as far off as the nearest other archetype."""
    archetypes: Array
    """The matched refits, of shape (n_resamples, n_archetypes, n_features), in the user's units."""
    weight_drift: float | None = None
    """The share of a row's weight that a refit gives to other archetypes, as a mean over rows
    and refits. It is 0 if no weight moves, and 1 if all of it does."""
    weight_errors: Array | None = None
    """Of shape (n_samples, n_archetypes): the standard deviation of each weight of each row, over
    the model and its refits."""
    _ranges: list[tuple[Any, ...]] = field(default_factory=list)

    @property
    def ranges(self) -> Any:
        """How far each number of :func:`archetype_table` moves, as a pandas DataFrame.

        Its columns are ``archetype``, ``column``, ``value``, and the ``low`` and ``high`` ends over
        the model and its refits. More refits widen these ranges: they are no confidence intervals.
        """
        import pandas

        titles = ["archetype", "column", "value", "low", "high"]
        return pandas.DataFrame(self._ranges, columns=titles)

    @property
    def per_archetype(self) -> Array:
        """The mean score of each archetype."""
        return self.scores.mean(axis=0)

    @property
    def mean(self) -> float:
        """The mean of all scores."""
        return float(self.scores.mean())

    def __str__(self) -> str:
        each = ", ".join(f"{j}: {score:.2f}" for j, score in enumerate(self.per_archetype))
        lines = [
            f"Over {len(self.scores)} refits on resampled rows:",
            f"- the archetypes come back with a score of {self.mean:.2f}; 0.8 or more is good",
            f"  ({each})",
        ]
        if self.weight_drift is not None:
            lines.append(f"- {self.weight_drift:.0%} of a row's weight moves; 10% or less is good")
        return "\n".join(lines)

    __repr__ = __str__


def bootstrap_stability(
    model: Any,
    X: ArrayLike,
    y: ArrayLike | None = None,
    *,
    n_resamples: int = 10,
    names: Sequence[Any] | None = None,
    n_jobs: int | None = None,
    random_state: Any = None,
) -> Stability:
    """Refit on resampled rows with fresh seeds, and compare the results with the model's.

    Rows are resampled, and archetypes matched, within each class. The refits keep the
    model's ``hull_``, and the fitted steps of a Pipeline. Without labels they keep a count
    that "auto" chose.

    Parameters
    ----------
    model : estimator
        A fitted model, Pipeline or search.
    X, y : array-like
        The data that it was fitted on.
    n_resamples : int, default=10
        Refits.
    names : sequence, optional
        A name for each archetype.
    n_jobs : int or None, default=None
        joblib workers.
    random_state : int, RandomState or None, default=None
        Seed of the resamples and of the refits.

    Returns
    -------
    Stability
        How far the refits differ from the model.
    """
    view = View.of(model)
    check_scalar(n_resamples, "n_resamples", Integral, min_val=1)
    model, rows, titles = view.model, view.rows(X), view.archetype_labels(names)
    labels, groups = None, [np.arange(rows.shape[0])]
    if model._labelled:
        labels = np.ravel(tensor_to_numpy(y))
        if y is None or not np.array_equal(np.unique(labels), model.classes_):
            raise ValueError("The model was fitted with labels. Pass the same labels as y.")
        check_consistent_length(rows, labels)
        groups = [np.flatnonzero(labels == label) for label in np.unique(model.archetype_classes_)]

    random = own_random_state(random_state)
    template = clone(model).set_params(hull=model.hull_, memory=None, checkpoint=None, verbose=0)
    if model.n_archetypes == "auto" and not model._labelled:
        template.set_params(n_archetypes=model.n_archetypes_)
    refits = Parallel(n_jobs=n_jobs)(
        delayed(_refit)(template, rows, labels, groups, seed)
        for seed in random.randint(2**31 - 1, size=n_resamples)
    )
    weights, drifts = model._projector().weights(rows), []
    fits = [_Fit(model.archetypes_, model.archetype_classes_, model.archetype_sources_, weights)]
    for refit in refits:
        allowed = (model.archetype_classes_[:, None] == refit.classes) | (not model._labelled)
        drifts.append(_drift(weights, refit.weights, allowed))
        fits.append(refit[_match(model.archetypes_, refit.archetypes, allowed)])
    matched = np.stack([fit.archetypes for fit in fits])
    values, ranges = _in_own_columns(view, X, fits, titles)

    distances = cdist(model.archetypes_, model.archetypes_)
    np.fill_diagonal(distances, np.inf)
    # A lone archetype has no neighbour; the spread of the data stands in.
    spacing = distances.min(axis=1)
    if len(distances) == 1:
        spacing = Table.whole(rows).summary().variances.sum() ** 0.5
    misses = np.linalg.norm(matched[1:] - model.archetypes_, axis=2) / np.maximum(spacing, 1e-150)
    errors = np.std([fit.weights for fit in fits], axis=0)
    shown = matched if values is None else values
    return Stability((1 - misses).clip(min=0), shown[1:], fmean(drifts), errors, ranges)


@dataclass(frozen=True)
class _Fit:
    """Archetypes with their classes, their sources among the rows of X, and those rows' weights."""

    archetypes: Array
    classes: np.ndarray
    sources: sparse.csr_array
    weights: Array

    def __getitem__(self, order: Indices) -> _Fit:
        parts = self.archetypes, self.classes, self.sources
        return _Fit(*(*(part[order] for part in parts), self.weights[:, order]))


def _in_own_columns(
    view: View, X: Any, fits: list[_Fit], titles: list[Any]
) -> tuple[Array | None, list[tuple[Any, ...]]]:
    """Return all fits' archetypes, if X has only numbers; and the ranges of the table's numbers."""
    own = Profiles.of(view, X)
    archetypes = np.vstack([fit.archetypes for fit in fits[1:]])
    sources = sparse.csr_array(sparse.vstack([fit.sources for fit in fits[1:]]))
    values = np.vstack([own.values, Profiles.of(view, X, archetypes, sources).values])
    values = values.reshape(len(fits), len(titles), -1)
    columns = {own.title("share"): np.stack([rounded_shares(f.weights.mean(axis=0)) for f in fits])}
    for j in np.flatnonzero(~own.categorical).tolist():
        columns[own.names[j]] = own.rounded(j, values[:, :, j])
    ranges = [
        (title, name, found[0, i], found[:, i].min(), found[:, i].max())
        for i, title in enumerate(titles)
        for name, found in columns.items()
    ]
    return None if own.categorical.any() else values.astype(np.float64), ranges


def _refit(template: Any, X: Any, y: Any, groups: list[Indices], seed: int) -> _Fit:
    random = np.random.RandomState(seed)
    chosen = np.concatenate([random.choice(group, len(group)) for group in groups])
    model = clone(template).set_params(random_state=seed)
    with warnings.catch_warnings():
        # The model's own fit has said all there is to say about these data.
        warnings.simplefilter("ignore", UserWarning)
        # Repeating rows is the same as weighing them, and a subclass's fit may take no weights.
        model.fit(X[chosen], None if y is None else y[chosen])
    sources = model.archetype_sources_ @ Mixtures.of_single(chosen).as_matrix(X.shape[0])
    return _Fit(model.archetypes_, model.archetype_classes_, sources, model._projector().weights(X))


def _drift(weights: Array, others: Array, allowed: np.ndarray) -> float:
    """Return the weight that two fits do not share, under the best matching of their columns."""
    shared = allowed * np.stack([np.minimum(own[:, None], others).mean(0) for own in weights.T])
    return max(1 - shared[linear_sum_assignment(shared, maximize=True)].sum(), 0.0)


def _match(archetypes: Array, others: Array, allowed: np.ndarray) -> Indices:
    """Order a refit's archetypes to lie nearest to the model's."""
    costs = cdist(archetypes, others)
    costs[~allowed] += 2 * costs.sum()
    # A resample of a tiny class can have fewer archetypes. Those left over take their nearest.
    matches, (ours, theirs) = costs.argmin(axis=1), linear_sum_assignment(costs)
    matches[ours] = np.where(allowed[ours, theirs], theirs, matches[ours])
    return matches
