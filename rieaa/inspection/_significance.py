"""Whether the data have corners at all."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from joblib import effective_n_jobs
from numpy.typing import ArrayLike
from sklearn.utils import check_scalar
from sklearn.utils.parallel import Parallel, delayed
from tqdm import tqdm

from rieaa._inputs.parameters import own_random_state
from rieaa._inputs.training import TrainingSet
from rieaa._learning.classical import WeightedSamples, find_archetypes
from rieaa._numerics.arrays import Array, evenly_spaced, slices
from rieaa._numerics.principal import principal_components
from rieaa._numerics.simplex import convex_weights
from rieaa.inspection._view import View

_MOST_ROWS = 2000
# Permutations between two steps of the progress bar. Not every back end yields single results.
_WAVE = 20


@dataclass(frozen=True)
class Significance:
    """How well a simplex holds the rows, beside how well it holds shuffled ones."""

    p_value: float
    """The chance of so small an error in a cloud without corners."""
    error: float
    """The share of the components' variance that lies outside the best simplex."""
    shuffled_errors: Array
    """The same for each permutation, of the kind that came closest."""


def significance(
    model: Any,
    X: ArrayLike,
    *,
    n_permutations: int = 199,
    n_jobs: int | None = None,
    random_state: Any = None,
    verbose: bool = True,
) -> Significance:
    """Test whether a simplex fits the rows better than it fits a cloud without corners.

    For k archetypes, the test takes the leading k − 1 principal components of up to 2,000
    distinct rows, at equal variance, and fits a flat hull, whatever the model's is. The rows
    must beat two kinds of permutation, and the larger p-value is returned:

    - Shuffling each component on its own keeps its skew and its tails.
    - Turning each row about the mean, to a random direction, keeps tails that the components
      share, as in an elliptical cloud.

    Parameters
    ----------
    model : estimator
        A fitted model, Pipeline or search, with at least three archetypes.
    X : array-like of shape (n_samples, n_features)
        The rows.
    n_permutations : int, default=199
        The least possible p-value is 1 / (n_permutations + 1).
    n_jobs : int or None, default=None
        joblib workers.
    random_state : int, RandomState or None, default=None
        Seed of the permutations.
    verbose : bool, default=True
        Show a progress bar.

    Returns
    -------
    Significance
        The p-value, and the errors behind it.
    """
    view = View.of(model)
    check_scalar(n_permutations, "n_permutations", Integral, min_val=1)
    rows, count = view.rows(X), len(view.model.archetypes_)
    table = TrainingSet.of(rows, None, np.ones(rows.shape[0]), view.names(), vars(view.model)).table
    sample = table.read(evenly_spaced(len(table), _MOST_ROWS))
    sample -= sample.mean(axis=0)
    sample /= np.abs(sample).max() or 1.0
    scores = sample @ principal_components(sample, max(count - 1, 1), n_iter=1).components.T
    scores = scores[:, scores.std(axis=0) > 1e-6 * scores.std(axis=0).max()]
    if scores.shape[1] < 2 or len(scores) <= count:
        raise ValueError(
            "The test needs at least three archetypes, more distinct rows than archetypes, and "
            "rows that vary in two directions: a line always has two ends."
        )

    first, *seeds = own_random_state(random_state).randint(2**31 - 1, size=n_permutations + 1)
    permuted: list[tuple[float, float]] = []
    bar = tqdm(desc="Permutations", total=n_permutations, disable=not verbose)
    with bar, Parallel(n_jobs=n_jobs) as parallel:
        for wave in slices(n_permutations, _WAVE * effective_n_jobs(n_jobs)):
            permuted += parallel(delayed(_permuted_errors)(scores, count, s) for s in seeds[wave])
            bar.update(len(seeds[wave]))
    error = _error(scores, count, first)
    shuffled = max(np.transpose(permuted), key=lambda errors: (errors <= error).sum())
    return Significance(
        float(1 + (shuffled <= error).sum()) / (1 + n_permutations), error, shuffled
    )


def _permuted_errors(scores: Array, count: int, seed: int) -> tuple[float, float]:
    random = np.random.default_rng(seed)
    shuffled = random.permuted(scores, axis=0)
    turned = random.standard_normal(scores.shape)
    turned *= (np.linalg.norm(_white(scores), axis=1) / np.linalg.norm(turned, axis=1))[:, None]
    return _error(shuffled, count, seed), _error(turned, count, seed)


def _white(scores: Array) -> Array:
    return np.linalg.qr(scores - scores.mean(axis=0)).Q


def _error(scores: Array, count: int, seed: int) -> float:
    # True components are exactly centred and uncorrelated, so permuted ones are made so too.
    white = _white(scores)
    (mixtures,) = find_archetypes([WeightedSamples(white, np.ones(len(white)))], [count], 1, seed)
    corners = mixtures.of(white)
    misses = white - convex_weights(white, corners) @ corners
    # Errors at the level of rounding are ties.
    return round(float(np.square(misses).sum()) / white.shape[1], 6)
