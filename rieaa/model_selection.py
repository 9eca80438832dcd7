"""Choose the number of archetypes with ``GridSearchCV``, or with another search."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import check_consistent_length

from rieaa._inputs.containers import tensor_to_numpy
from rieaa._numerics.arrays import Array, Indices
from rieaa.inspection._pipeline import ModelInPipeline
from rieaa.inspection._score_curve import ScoreCurve

__all__ = ["elbow", "hull_likelihood"]

# Errors below this share of the first one count as equally small. Without it the logarithm would
# magnify the differences between errors that are all nearly zero.
_NEGLIGIBLE_ERROR = 0.02
# An error must fall below this share of an earlier one to count as lower.
_CLEARLY_LOWER = 0.9
# The error has levelled off once another archetype changes it by less than this share, as a spare
# arm does.
_PLATEAU_TOLERANCE = 0.025
# A curve that lies no further than this below a straight line is straight, up to rounding.
_MIN_BEND = 1e-9


def hull_likelihood(estimator: BaseEstimator, X: ArrayLike, y: ArrayLike | None = None) -> float:
    """Score how well the hull describes held-out samples. Pass it as ``scoring`` in a search.

    The hull is the set of all mixtures of the archetypes. Each sample is modelled as a random point
    of it plus Gaussian noise, so the score falls if the hull misses samples, and also if it spreads
    over empty space. There is a penalty for a non-linear hull, and one for each archetype that is
    not separated from the others by more than the noise. So unlike the estimator's ``score``, this
    stops rising once there are enough archetypes.

    It can compare numbers of archetypes, and hulls. It cannot compare different preprocessing,
    because that changes the samples that are scored.

    Parameters
    ----------
    estimator : estimator
        A fitted model, Pipeline or search.
    X : array-like of shape (n_samples, n_features)
        Samples that the fit has not seen. Missing values and outliers are treated as in ``fit``.
    y : array-like of shape (n_samples,) or None
        For a model fitted with labels, each sample is scored under the archetypes of its class,
        which is predicted if ``y`` is None. Otherwise ``y`` is ignored.

    Returns
    -------
    float
        The mean log-likelihood per sample, minus the penalties. Higher is better.

    See Also
    --------
    elbow : Choose from a score that keeps rising instead.
    rieaa.plot.search : Draw the scores of a search.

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
    located = ModelInPipeline.find(estimator)
    view = located.view
    samples = located.samples(X)
    if not view.is_labelled:
        return view.hull_score(samples, np.arange(located.estimator.n_archetypes_))

    if y is None:
        labels = located.estimator.predict(located.preprocess(X))
    else:
        labels = np.ravel(tensor_to_numpy(y))
    check_consistent_length(samples, labels)

    archetype_classes = located.estimator.archetype_classes_
    scores = []
    class_sizes = []
    for label in np.unique(archetype_classes):
        in_class = labels == label
        if in_class.any():
            archetype_indices = np.flatnonzero(archetype_classes == label)
            scores.append(view.hull_score(samples[in_class], archetype_indices))
            class_sizes.append(in_class.sum())
    if not scores:
        raise ValueError("y holds none of the classes that the model was fitted on.")
    return float(np.average(scores, weights=class_sizes))


def elbow(cv_results: Mapping[str, Any], scorer: str = "score") -> int:
    """Pick the ``n_archetypes`` beyond which the score hardly improves. Pass it as ``refit``.

    This rule is for a score that keeps rising as archetypes are added, as explained variance does.
    Prefer :func:`hull_likelihood`, which finds the true number more often.

    The rule looks at the logarithm of the error against the number of archetypes, and picks the
    point that lies furthest below the straight line from the first point to the last. So the grid
    should reach past the number that you expect on both sides. If the error levels off at a larger
    number, and is not clearly higher there, that number is taken instead. This is because a curved
    hull can come near all samples of a tree with too few archetypes.

    Parameters
    ----------
    cv_results : dict
        The ``cv_results_`` of a search over ``n_archetypes``, in a Pipeline or not. If other
        parameters vary too, each number of archetypes is judged by its best candidate.
    scorer : str, default="score"
        With several metrics, the one to use. Bind it with :func:`functools.partial`. Its best
        possible score must be 1 or 0, as for accuracy or a negated error.

    Returns
    -------
    int
        The index of the chosen candidate in ``cv_results``.

    See Also
    --------
    hull_likelihood : A scorer that peaks at the right number.
    rieaa.plot.search : Draw the scores of a search.

    Examples
    --------
    >>> from rieaa.model_selection import elbow
    >>> results = {
    ...     "params": [{"n_archetypes": n} for n in (2, 3, 4, 5, 6)],
    ...     "mean_test_score": [0.4, 0.7, 0.97, 0.975, 0.98],
    ... }
    >>> results["params"][elbow(results)]
    {'n_archetypes': 4}
    """
    curve = ScoreCurve.of(cv_results, scorer)
    if curve.exceeds_one:
        raise ValueError("elbow needs scores whose best value is 1 or 0, but some exceed 1.")
    perfect_score = 1.0 if curve.scores.max() > 0 else 0.0
    errors = (perfect_score - curve.scores).clip(min=0)
    return int(curve.candidates[_elbow_index(curve.n_archetypes, errors)])


def _elbow_index(n_archetypes: Indices, errors: Array) -> int:
    """Return the index of the elbow, given the error for each number of archetypes in order."""
    lowest_so_far = np.minimum.accumulate(errors)
    if lowest_so_far[-1] >= _CLEARLY_LOWER * lowest_so_far[0]:
        return 0

    log_errors = np.log(lowest_so_far + _NEGLIGIBLE_ERROR * lowest_so_far[0])
    ends = [0, -1]
    straight_line = np.interp(n_archetypes, n_archetypes[ends], log_errors[ends])
    depths = straight_line - log_errors
    if depths.max() <= _MIN_BEND:
        # The error is still falling at the end of the grid.
        return len(errors) - 1

    bend = int(depths.argmax())
    plateau = _start_of_plateau(errors, bend)
    if plateau is not None and _CLEARLY_LOWER * errors[plateau] < errors[bend]:
        return plateau
    return bend


def _start_of_plateau(errors: Array, start: int) -> int | None:
    """Return the first index from ``start`` on at which the errors level off, if there is one."""
    relative_changes = np.abs(np.diff(errors)) / (errors[:-1] + 1e-12)
    for index in range(start, len(relative_changes)):
        if relative_changes[index] < _PLATEAU_TOLERANCE:
            return index
    return None
