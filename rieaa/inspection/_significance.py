"""A permutation test of whether the data have corners at all."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral

import numpy as np
from joblib import effective_n_jobs
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state, check_scalar
from sklearn.utils.parallel import Parallel, delayed
from tqdm import tqdm

from rieaa._numerics.arrays import Array, Indices, evenly_spaced, slices
from rieaa._numerics.principal import principal_components
from rieaa._numerics.simplex import convex_weights
from rieaa._view import classical_archetypes
from rieaa.inspection._enrichment import SIGNIFICANCE_LEVEL
from rieaa.inspection._pipeline import ModelInPipeline
from rieaa.inspection._workers import kept_warning_filters

# Each permutation takes two fits, so the number of samples is bounded.
_MAX_SAMPLES = 2000
# So is the number of corners. The leading components of many corners still show some of them.
_MAX_CORNERS = 12
# A component is dropped if its standard deviation is below this share of the largest one.
_MIN_RELATIVE_STD = 1e-6
# Errors are rounded to this many decimals, so that those which differ only by rounding are ties.
_ERROR_DECIMALS = 6
# Permutations for each worker between two updates of the progress bar. Not every back end of
# joblib can yield its results one by one.
_PERMUTATIONS_PER_UPDATE = 20


@dataclass(frozen=True)
class Significance:
    """The test of whether the data have corners, as :func:`significance` returns it."""

    p_value: float
    """The probability that a cloud without corners would be fitted this well."""
    error: float
    """The share of the principal components' variance that lies outside the best simplex."""
    shuffled_errors: Array
    """The same share for each randomised copy, of the kind that gave the larger p-value."""

    def __str__(self) -> str:
        verdict = "better" if self.p_value < SIGNIFICANCE_LEVEL else "no better"
        return (
            f"A simplex fits the rows {verdict} than it fits a cloud without corners "
            f"(p = {self.p_value:.2g}).\n"
            f"It leaves {self.error:.1%} of the variance unexplained, against a median of "
            f"{np.median(self.shuffled_errors):.1%} in {len(self.shuffled_errors)} permutations."
        )

    __repr__ = __str__


def significance(
    model: BaseEstimator,
    X: ArrayLike,
    *,
    sample_weight: ArrayLike | None = None,
    n_permutations: int = 199,
    n_jobs: int | None = None,
    random_state: int | np.random.RandomState | None = None,
    verbose: bool = True,
) -> Significance:
    """Test whether the data have corners, as mixtures of a few archetypes would.

    A fit returns archetypes even for a round cloud of samples. A small p-value says that a simplex,
    such as a triangle for three archetypes, fits the samples better than it fits such a cloud. With
    a large p-value the archetypes can still summarise the data, but they are not distinct types.

    Parameters
    ----------
    model : estimator
        A fitted model, Pipeline or search, with at least three archetypes.
    X : array-like of shape (n_samples, n_features)
        The samples.
    sample_weight : array-like of shape (n_samples,), optional
        The sample weights that the model was fitted with. The test then runs on a random subset of
        the effective sample size, in which heavier samples are likelier to be included.
    n_permutations : int, default=199
        The number of permutations of each kind. The smallest possible p-value is
        1 / (n_permutations + 1).
    n_jobs : int or None, default=None
        The number of joblib workers.
    random_state : int, RandomState or None, default=None
        The seed of the permutations.
    verbose : bool, default=True
        Whether to show a progress bar.

    Returns
    -------
    Significance
        The p-value, and the errors behind it.

    See Also
    --------
    bootstrap_stability : Whether the same archetypes come back in other fits.

    Notes
    -----
    For k archetypes, the test takes the leading k − 1 principal components of up to 2,000 distinct
    samples, and scales them to equal variance. It fits a flat hull to them, whatever the model's
    hull is. The error is compared with the errors after two kinds of randomisation, and the larger
    p-value is returned:

    - Shuffling each component on its own keeps its skew and its tails.
    - Rotating each sample about the mean, to a random direction, keeps tails that the components
      share, as in an elliptical cloud.

    A model with more than 12 archetypes is tested with k = 12. The test assumes that the samples
    are independent.
    """
    located = ModelInPipeline.find(model)
    check_scalar(n_permutations, "n_permutations", Integral, min_val=1)
    n_archetypes = min(located.estimator.n_archetypes_, _MAX_CORNERS)
    # The test makes fits of its own, so X need not be near the model's training data.
    samples = located.view.validate(located.preprocess(X), may_be_far=True)
    weights = located.sample_weights(X, samples.shape[0], sample_weight)
    rng = check_random_state(random_state)
    seeds = rng.randint(np.iinfo(np.int32).max, size=n_permutations + 1)

    distinct = located.view.prepare_as_in_fit(samples, located.feature_names(), weights)
    distinct = distinct[_draw_by_weight(weights[distinct.positions], rng)]
    tested = distinct.read(evenly_spaced(len(distinct), _MAX_SAMPLES))
    scores = _principal_scores(tested, n_components=max(n_archetypes - 1, 1))
    if scores.shape[1] < 2 or len(scores) <= n_archetypes:
        raise ValueError(
            "The test needs at least three archetypes, more distinct rows than archetypes, and "
            "rows that vary in two directions: a line always has two ends."
        )

    errors_by_kind = _run_permutations(scores, n_archetypes, seeds[1:], n_jobs, verbose)
    error = _simplex_error(scores, n_archetypes, seeds[0])

    n_as_small = (errors_by_kind <= error).sum(axis=1)
    closest_kind = n_as_small.argmax()
    p_value = float(1 + n_as_small[closest_kind]) / (1 + n_permutations)
    return Significance(p_value, error, errors_by_kind[closest_kind])


def _draw_by_weight(sample_weight: Array, rng: np.random.RandomState) -> Indices:
    """Draw Kish's effective number of samples, without replacement. Equal weights give them all."""
    shares = sample_weight / sample_weight.sum()
    n_effective = round(1 / np.square(shares).sum())
    return np.sort(rng.choice(len(shares), n_effective, replace=False, p=shares))


def _principal_scores(X: Array, n_components: int) -> Array:
    """Return the coordinates of X along those of its leading principal components that vary."""
    centred = X - X.mean(axis=0)
    centred /= np.abs(centred).max() or 1.0
    scores = centred @ principal_components(centred, n_components, n_iter=1).components.T
    stds = scores.std(axis=0)
    return scores[:, stds > _MIN_RELATIVE_STD * stds.max()]


def _run_permutations(
    scores: Array, n_archetypes: int, seeds: np.ndarray, n_jobs: int | None, verbose: bool
) -> Array:
    """Return the errors after both kinds of permutation, in the shape (2, n_seeds)."""
    errors: list[tuple[float, float]] = []
    progress = tqdm(desc="Permutations", total=len(seeds), disable=not verbose)
    with progress, kept_warning_filters(), Parallel(n_jobs=n_jobs) as parallel:
        for batch in slices(len(seeds), _PERMUTATIONS_PER_UPDATE * effective_n_jobs(n_jobs)):
            errors += parallel(
                delayed(_permuted_errors)(scores, n_archetypes, seed) for seed in seeds[batch]
            )
            progress.update(len(seeds[batch]))
    return np.transpose(errors)


def _permuted_errors(scores: Array, n_archetypes: int, seed: int) -> tuple[float, float]:
    """Return the error after shuffling each component, and that after rotating each sample."""
    rng = np.random.default_rng(seed)
    shuffled = rng.permuted(scores, axis=0)

    radii = np.linalg.norm(_whiten(scores), axis=1)
    rotated = rng.standard_normal(scores.shape)
    rotated *= (radii / np.linalg.norm(rotated, axis=1))[:, None]
    return _simplex_error(shuffled, n_archetypes, seed), _simplex_error(rotated, n_archetypes, seed)


def _whiten(scores: Array) -> Array:
    """Make the columns centred and orthonormal."""
    return np.linalg.qr(scores - scores.mean(axis=0)).Q


def _simplex_error(scores: Array, n_archetypes: int, seed: int) -> float:
    """Return the share of the whitened variance that classical archetypes leave unexplained."""
    # True components are exactly centred and uncorrelated, so permuted ones are made so too.
    whitened = _whiten(scores)
    archetypes = classical_archetypes(whitened, n_archetypes, seed)
    residuals = whitened - convex_weights(whitened, archetypes) @ archetypes
    return round(float(np.square(residuals).sum()) / whitened.shape[1], _ERROR_DECIMALS)
