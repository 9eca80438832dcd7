"""A factor model of the features, which predicts missing values from the observed ones.

It is the model of scikit-learn's ``FactorAnalysis``. That class cannot condition on a part of a
sample's features, which is all that is needed here.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from rieaa._numerics.arrays import (
    CACHED_VALUES,
    UNLIMITED,
    Array,
    Indices,
    Mask,
    batches_within,
)

# Each feature's noise gets this share of its own variance, so that no prediction is overconfident.
_OWN_NOISE_SHARE = 0.003
# It also gets this share of the mean variance, so that a constant feature has some noise too.
_COMMON_NOISE_SHARE = 1e-4
# The loadings are shrunk by half where there are this many features for each sample.
_FEATURES_PER_SAMPLE_AT_HALF_SHRINKAGE = 10
# The share of the explained variance that ``cautious`` adds to the noise.
_CAUTIOUS_NOISE_SHARE = 0.25
# The ends of a range that is not known. Stored arrays must be finite, and this can be squared.
UNKNOWN_END = 1e150


class _Posterior(NamedTuple):
    """The Gaussian law of the factors, given the observed features of each sample."""

    observed: Mask  # (n_samples, n_features)
    # The Cholesky factor of the precision. Unlike NumPy, torch can solve with a stack of those.
    root: Tensor  # (n_samples, n_factors, n_factors)
    precision_times_mean: Tensor  # (n_samples, n_factors, 1)

    def mean(self) -> np.ndarray:
        """Return the expected factors, of shape (n_samples, n_factors, 1)."""
        return torch.cholesky_solve(self.precision_times_mean, self.root).numpy()

    def draw(self, standard_normal: Array) -> np.ndarray:
        """Turn standard normal draws into factors, of shape (n_samples, n_factors, n_draws)."""
        perturbation = torch.from_numpy(self.root.numpy() @ standard_normal)
        return torch.cholesky_solve(self.precision_times_mean + perturbation, self.root).numpy()


@dataclass(frozen=True)
class Factors:
    """A Gaussian with the covariance ``loadings.T @ loadings + diag(noise**2)``.

    Attributes
    ----------
    loadings : ndarray of shape (n_factors, n_features)
    noise : ndarray of shape (n_features,)
        The standard deviation of what the factors do not explain.
    ranges : ndarray of shape (2, n_features)
        The minimum and the maximum to which predictions are clipped.
    """

    loadings: Array
    noise: Array
    ranges: Array

    @classmethod
    def of(
        cls, centred: np.ndarray, directions: Array, ranges: Array, unit: Array | float
    ) -> Factors:
        """Estimate the model from centred samples and their leading principal ``directions``.

        The result describes ``unit * centred``. Give each feature of a table its own unit, or else
        a feature that is merely large passes for a factor.
        """
        n_samples = len(centred)
        n_factors, n_features = directions.shape
        scores = centred @ directions.T.astype(centred.dtype)
        factor_variances = np.square(scores).mean(axis=0, dtype=float)
        variances = np.einsum("nd,nd->d", centred, centred) / np.float64(n_samples)

        # The leading directions hold their part of the noise too, and far more with few samples.
        unexplained = max(variances.sum() - factor_variances.sum(), 0)
        noise_per_direction = unexplained / max(n_features - n_factors, 1)
        signal = np.maximum(factor_variances - noise_per_direction, 0)
        shrinkage = n_features / (n_features + _FEATURES_PER_SAMPLE_AT_HALF_SHRINKAGE * n_samples)
        loadings = directions * np.sqrt((1 - shrinkage) * signal)[:, None]

        noise_variances = np.maximum(variances - np.square(loadings).sum(axis=0), 0)
        mean_variance = variances.mean() or 1.0
        noise_variances += _OWN_NOISE_SHARE * variances + _COMMON_NOISE_SHARE * mean_variance
        return cls(loadings * unit, np.sqrt(noise_variances) * unit, ranges)

    def cautious(self) -> Factors:
        """Return the model with more noise, for correcting guesses that are already good."""
        mean_explained_variance = np.square(self.loadings).sum(axis=0).mean()
        extra_noise = np.sqrt(_CAUTIOUS_NOISE_SHARE * mean_explained_variance)
        return replace(self, noise=np.hypot(self.noise, extra_noise))

    def unbounded(self) -> Factors:
        """Return the model without ranges, so that it can predict beyond them."""
        return replace(self, ranges=UNLIMITED)

    def complete(
        self, X: Array, guesses: Array, random: np.random.Generator | None = None
    ) -> Array:
        """Return a copy of X in which each NaN is replaced by its conditional mean.

        ``guesses``, which broadcasts to the shape of X, is the Gaussian's mean. So each guess is
        corrected by how far the observed features are from theirs. Given the generator ``random``,
        the values are drawn from the conditional law instead.
        """
        filled = X.copy()
        guesses = np.broadcast_to(guesses, X.shape)
        for batch in self._incomplete_batches(X):
            posterior = self._posterior(X[batch], guesses[batch])
            if random is None:
                factors = posterior.mean()
                noise = np.zeros(X.shape[1])
            else:
                factors = posterior.draw(random.standard_normal((len(batch), self._n_factors, 1)))
                noise = self.noise * random.standard_normal(posterior.observed.shape)
            predicted = guesses[batch] + factors[:, :, 0] @ self.loadings + noise
            filled[batch] = np.where(posterior.observed, X[batch], predicted.clip(*self.ranges))
        return filled

    def draws(self, X: Array, mean: Array, n_draws: int) -> Iterator[tuple[Indices, Array]]:
        """Yield the indices of a batch of incomplete samples, and several imputations of each.

        The imputations have the shape (batch_size, n_draws, n_features). Every sample gets the same
        standard normal draws, so that its imputations do not depend on its batch.
        """
        standard_normal = _balanced_normal_draws(self._n_factors + len(self.noise), n_draws)
        for_factors, for_noise = np.split(standard_normal, [self._n_factors])
        for batch in self._incomplete_batches(X):
            posterior = self._posterior(X[batch], mean)
            factors = posterior.draw(for_factors).transpose(0, 2, 1)
            predicted = factors @ self.loadings + (mean + for_noise.T * self.noise)
            clipped = predicted.clip(*self.ranges)
            yield batch, np.where(posterior.observed[:, None], X[batch, None], clipped)

    @property
    def _n_factors(self) -> int:
        return len(self.loadings)

    def _incomplete_batches(self, X: Array) -> list[Indices]:
        incomplete = np.flatnonzero(np.isnan(X).any(axis=1))
        # Each incomplete sample needs a copy of the loadings.
        values_each = max(self.loadings.size, X.shape[1])
        batches = batches_within(CACHED_VALUES, len(incomplete), values_each)
        return [incomplete[batch] for batch in batches]

    def _posterior(self, X: Array, mean: Array) -> _Posterior:
        observed = ~np.isnan(X)
        whitened = self.loadings / self.noise
        residuals = np.where(observed, X - mean, 0) / self.noise
        precision = (whitened * observed[:, None, :]) @ whitened.T + np.eye(self._n_factors)
        root = torch.from_numpy(np.linalg.cholesky(precision))
        return _Posterior(observed, root, torch.from_numpy(residuals @ whitened.T)[:, :, None])


@lru_cache(maxsize=4)
def _balanced_normal_draws(n_variables: int, n_draws: int) -> Array:
    """Return fixed draws of standard normal variables, of shape (n_variables, n_draws).

    Each variable takes evenly spaced quantiles in a random order, as in a Latin hypercube. The
    draws come in opposite pairs, so their mean is exactly zero.
    """
    rng = np.random.default_rng(0)
    n_pairs = n_draws // 2
    lower_quantiles = ndtri((np.arange(n_pairs) + 0.5) / n_draws)
    half = rng.permuted(np.tile(lower_quantiles, (n_variables, 1)), axis=1)
    half *= rng.choice([-1, 1], (n_variables, n_pairs))
    return np.hstack([half, -half])
