"""Choose the number of archetypes."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from sklearn.utils import check_consistent_length

from rieaa._inputs.containers import tensor_to_numpy
from rieaa._inputs.samples import Samples
from rieaa._inputs.training import TrainingSet
from rieaa._learning.scoring import HullScorer
from rieaa._learning.split import Split
from rieaa._numerics.arrays import Array, Indices
from rieaa._numerics.tensors import without_gradients
from rieaa.inspection._view import View

__all__ = ["elbow", "hull_likelihood"]

# Errors below this share of the largest one count as equally small.
_NEGLIGIBLE = 0.02
# An error must fall below this share of an earlier one to count as lower.
_CLEARLY_LOWER = 0.9
# Spare arms change the error by less than this share.
_LEVEL = 0.025


def hull_likelihood(estimator: Any, X: ArrayLike, y: ArrayLike | None = None) -> float:
    """Score a fit by how likely the rows are under its hull; pass it as ``scoring``.

    A row is taken for a random point of the hull plus Gaussian noise. A bent hull pays a margin,
    and so does each archetype that does not stand out from the noise. So unlike ``score``, this
    stops rising once the corners are found. It compares counts and hulls on the same rows, but not
    different preprocessing.

    Parameters
    ----------
    estimator : estimator
        A fitted model, Pipeline or search.
    X : array-like of shape (n_samples, n_features)
        Rows that the fit has not seen. Missing values and outliers are treated as in ``fit``.
    y : array-like of shape (n_samples,) or None
        For a labelled model, each row is scored under the archetypes of its class, which is
        predicted if ``y`` is None. Otherwise it is ignored.

    Returns
    -------
    float
        The penalised log-likelihood, in nats a row.

    Examples
    --------
    >>> from sklearn.model_selection import GridSearchCV
    >>> from rieaa import RiemannianArchetypalAnalysis
    >>> from rieaa.datasets import make_tree
    >>> from rieaa.model_selection import hull_likelihood
    >>> model = RiemannianArchetypalAnalysis(hull="flat", random_state=0)
    >>> search = GridSearchCV(model, {"n_archetypes": [3, 4, 5]}, scoring=hull_likelihood, cv=2)
    >>> search.fit(make_tree(400, random_state=0).data).best_params_
    {'n_archetypes': 4}
    """
    view = View.of(estimator)
    model, rows = view.model, view.rows(X)
    if not model._labelled:
        return _score_part(model, rows, np.arange(model.n_archetypes_))
    labels = model.predict(view.inputs(X)) if y is None else np.ravel(tensor_to_numpy(y))
    check_consistent_length(rows, labels)
    owners = model.archetype_classes_
    present = [label for label in np.unique(owners) if (labels == label).any()]
    if not present:
        raise ValueError("y holds none of the classes that the model was fitted on.")
    scores = [_score_part(model, rows[labels == c], np.flatnonzero(owners == c)) for c in present]
    return float(np.average(scores, weights=[(labels == label).sum() for label in present]))


@without_gradients()
def _score_part(model: Any, X: Any, chosen: Indices) -> float:
    """Score the hull of some archetypes. All that is not the hull comes from X alone."""
    if isinstance(X, np.ndarray) and (unobserved := np.isnan(X).all(axis=0)).any():
        X = np.where(unobserved, model._model.mean, X)
    names, sample_weight = list(range(X.shape[1])), np.ones(X.shape[0])
    data = TrainingSet.of(X, None, sample_weight, names, vars(model))
    rows = Samples(data.table, data.summary, False, torch.float64, "cpu")
    criterion = HullScorer(rows, Split(np.arange(len(rows)), np.arange(len(rows))))

    hull = model._projector().hull
    return hull.score(hull.evaluate(model._model, model.archetypes_[chosen], criterion))


def elbow(cv_results: Mapping[str, Any], scorer: str = "score") -> int:
    """Pick the count after which more archetypes stop paying; pass it as ``refit``.

    Prefer :func:`hull_likelihood`, which finds the count more often. This rule is for a score
    that keeps rising as archetypes are added, as explained variance does. It takes the logarithm
    of the error, and picks the count that lies furthest below the straight line between the first
    count and the last. The grid should therefore reach past the count you expect on both sides.

    A curved hull can come near all rows of a tree with too few archetypes. So if a later error is
    about as low, and there stops changing, the count at which it stops is taken.

    Parameters
    ----------
    cv_results : dict
        The ``cv_results_`` of a search over ``n_archetypes``, in a Pipeline or not. Where
        other parameters vary too, each count is judged by its best candidate.
    scorer : str, default="score"
        With several metrics, the one to use; bind it with :func:`functools.partial`.
        Its scores must be 1 or 0 at best, like accuracy or a negated error.

    Returns
    -------
    int
        The index of the chosen candidate.

    Examples
    --------
    >>> from rieaa.model_selection import elbow
    >>> results = {
    ...     "params": [{"n_archetypes": count} for count in (2, 3, 4, 5, 6)],
    ...     "mean_test_score": [0.4, 0.7, 0.97, 0.975, 0.98],
    ... }
    >>> results["params"][elbow(results)]
    {'n_archetypes': 4}
    """
    counts, scores, candidates = _best_per_count(cv_results, scorer)
    if scores.max() > 1 + 1e-9:
        raise ValueError("elbow needs scores whose best value is 1 or 0, but some exceed 1.")
    errors = (float(scores.max() > 0) - scores).clip(min=0)
    lowest = np.minimum.accumulate(errors)
    if lowest[-1] >= _CLEARLY_LOWER * lowest[0]:
        return int(candidates[0])
    levels = np.log(lowest + _NEGLIGIBLE * lowest[0])
    below_line = np.interp(counts, counts[[0, -1]], levels[[0, -1]]) - levels
    # Without any bend the error is still falling at the end of the grid.
    if below_line.max() <= 1e-9:
        return int(candidates[-1])
    return int(candidates[_start_of_plateau(errors, int(below_line.argmax()))])


def _start_of_plateau(errors: Array, bend: int) -> int:
    """Return where the errors level off, from the bend on; or else the bend."""
    changes = np.abs(np.diff(errors)) / (errors[:-1] + 1e-12)
    for place in range(bend, len(changes)):
        if changes[place] < _LEVEL:
            return place if _CLEARLY_LOWER * errors[place] < errors[bend] else bend
    return bend


def _best_per_count(cv_results: Mapping[str, Any], scorer: str) -> tuple[Indices, Array, Indices]:
    """Return the counts in order, with the score and the index of their best candidates."""
    names = {name for params in cv_results["params"] for name in params}
    names = {name for name in names if name.split("__")[-1] == "n_archetypes"}
    if len(names) != 1:
        raise ValueError("The search must vary exactly one parameter named n_archetypes.")
    if f"mean_test_{scorer}" not in cv_results:
        raise ValueError(f"The search has no metric {scorer!r}. Name one with scorer=.")
    (name,) = names
    given = (params.get(name) for params in cv_results["params"])
    counts = np.array([count if isinstance(count, Integral) else 0 for count in given])
    scores = np.asarray(cv_results[f"mean_test_{scorer}"], dtype=np.float64)
    order = np.lexsort((-scores, counts))
    order = order[np.isfinite(scores[order]) & (counts[order] > 0)]
    if not len(order):
        raise ValueError("No candidate of the search has a finite score.")
    best = order[np.unique(counts[order], return_index=True)[1]]
    return counts[best], scores[best], best
