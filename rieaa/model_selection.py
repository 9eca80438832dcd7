"""Scorers, to pass as ``scoring`` in a search, or to call yourself."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.metadata_routing import MetadataRequest

from rieaa._view import check_sample_weight
from rieaa.inspection._annotations import check_aligned
from rieaa.inspection._pipeline import ModelInPipeline

__all__ = ["explained_variance", "hull_likelihood"]


Scorer = TypeVar("Scorer", bound=Callable[..., float])


def _requests_sample_weight(scorer: Scorer) -> Scorer:
    """Make metadata routing pass ``sample_weight`` to a scorer. A plain function gets nothing."""

    def routing() -> MetadataRequest:
        request = MetadataRequest(owner=scorer.__name__)
        request.score.add_request(param="sample_weight", alias=True)
        return request

    scorer.get_metadata_routing = routing  # type: ignore[attr-defined]
    return scorer


@_requests_sample_weight
def hull_likelihood(
    estimator: BaseEstimator,
    X: ArrayLike,
    y: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
) -> float:
    """Score how well the hull describes held-out samples.

    Without labels, this is the estimator's own ``score``. Pass it as ``scoring`` to judge the hull
    of a model that has labels, or that is followed by other steps in a Pipeline.

    The hull is the set of all mixtures of the archetypes. Each sample is modelled as a random point
    of it plus Gaussian noise, so the score falls if the hull misses samples, and also if it spreads
    over empty space. There is a penalty for a non-linear hull, and one for each archetype that is
    not separated from the others by more than the noise. So the score stops rising once there are
    enough archetypes.

    It can compare numbers of archetypes, and hulls. It cannot compare different preprocessing,
    because that changes the samples that are scored.

    Parameters
    ----------
    estimator : estimator
        A fitted model, Pipeline or search.
    X : array-like of shape (n_samples, n_features)
        Samples that the fit has not seen, with NaN for any missing values.
    y : array-like of shape (n_samples,) or None
        For a model fitted with labels, each sample is scored under the archetypes of its class,
        which is predicted if ``y`` is None. Otherwise ``y`` is ignored.
    sample_weight : array-like of shape (n_samples,), default=None
        How much each sample counts in the score.

    Returns
    -------
    float
        The mean log-likelihood per sample, minus the penalties. Higher is better.

    See Also
    --------
    explained_variance : How closely the model reconstructs the samples.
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
    check_aligned(X, sample_weight, "sample_weight")
    return located.view.hull_likelihood(located.preprocess(X), y, sample_weight)


@_requests_sample_weight
def explained_variance(
    estimator: BaseEstimator,
    X: ArrayLike,
    y: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
) -> float:
    """Score how closely a model reconstructs samples, as the R² of its projections.

    That is 1 minus the squared error of ``project``, divided by the squared error of the training
    mean. It tends to rise with every archetype, so it cannot choose their number.

    Parameters
    ----------
    estimator : estimator
        A fitted model, Pipeline or search. Errors are measured in the features that the model sees.
    X : array-like of shape (n_samples, n_features)
        The samples. Missing values add nothing to either error.
    y : array-like, default=None
        Ignored.
    sample_weight : array-like of shape (n_samples,), default=None
        How much each sample counts in the score.

    Returns
    -------
    float
        The fraction of the variance that is explained, which is 1 at best.

    See Also
    --------
    hull_likelihood : A score that peaks at the right number of archetypes.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from rieaa import RiemannianArchetypalAnalysis
    >>> from rieaa.model_selection import explained_variance
    >>> X = load_iris().data
    >>> model = RiemannianArchetypalAnalysis(2, hull="flat", random_state=0).fit(X)
    >>> round(explained_variance(model, X), 1)
    0.9
    """
    located = ModelInPipeline.find(estimator)
    check_aligned(X, sample_weight, "sample_weight")
    samples = located.samples(X)
    weights = check_sample_weight(sample_weight, samples.shape[0])
    residual, total = weights @ located.view.squared_errors(samples)
    if total == 0:
        return 1.0 if residual == 0 else 0.0
    return float(1 - residual / total)
