"""A Gaussian of low rank plus a diagonal, which predicts a row's missing values."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from rieaa._numerics.arrays import UNLIMITED, Array, Indices, slices

# Each column keeps this share of its variance to itself, so that no prediction is overbold.
_OWN_SHARE = 0.003
# The share of the explained variance that counts as noise, where a guess is already good.
_CAUTION = 0.25
_N_DRAWS = 12


@dataclass(frozen=True)
class Factors:
    """The covariance loadingsᵀ loadings + diag(noise²), with each column's range."""

    loadings: Array
    noise: Array
    ranges: Array

    @classmethod
    def of(
        cls, centred: np.ndarray, directions: Array, ranges: Array, unit: float = 1.0
    ) -> Factors:
        """Describe rows, which are given in multiples of ``unit``, by principal directions."""
        along = np.square(centred @ directions.T.astype(centred.dtype)).mean(axis=0, dtype=float)
        variances = np.einsum("nd,nd->d", centred, centred) / np.float64(len(centred))
        rank, width = directions.shape
        # The leading directions hold their part of the noise too; with few rows, far more.
        rest = max(variances.sum() - along.sum(), 0) / max(width - rank, 1)
        shrinkage = width / (width + 10 * len(centred))
        loadings = directions * np.sqrt((1 - shrinkage) * np.maximum(along - rest, 0))[:, None]
        noise = np.maximum(variances - np.square(loadings).sum(axis=0), 0)
        noise += _OWN_SHARE * variances + 1e-4 * (variances.mean() or 1.0)
        return cls(loadings * unit, np.sqrt(noise) * unit, ranges)

    def deviations(self) -> Array:
        """Return each column's standard deviation."""
        return np.sqrt(np.square(self.loadings).sum(axis=0) + self.noise**2)

    def cautious(self) -> Factors:
        """Return the same with more noise, to correct guesses that are already good."""
        spread = np.sqrt(_CAUTION * np.square(self.loadings).sum(axis=0).mean())
        return replace(self, noise=np.hypot(self.noise, spread))

    def unbounded(self) -> Factors:
        """Return the same, free to predict beyond the columns' ranges."""
        return replace(self, ranges=UNLIMITED)

    def complete(
        self, X: Array, guesses: Array, random: np.random.Generator | None = None
    ) -> Array:
        """Fill X's missing values with guesses, corrected by how the observed entries miss theirs.

        With ``random``, draw from the conditional law instead of taking its mean.
        """
        filled, guesses = X.copy(), np.broadcast_to(guesses, X.shape)
        for rows in self._incomplete_runs(X):
            seen, precision, pulls = self._evidence(X[rows], guesses[rows])
            own = np.zeros(X.shape[1])
            if random is not None:
                pulls += np.linalg.cholesky(precision) @ random.standard_normal(pulls.shape)
                own = self.noise * random.standard_normal(seen.shape)
            found = guesses[rows] + np.linalg.solve(precision, pulls)[:, :, 0] @ self.loadings + own
            filled[rows] = np.where(seen, X[rows], found.clip(*self.ranges))
        return filled

    def draws(self, X: Array, mean: Array) -> Iterator[tuple[Indices, Array]]:
        """Yield runs of incomplete rows, each with its imputations: (rows, _N_DRAWS, columns).

        Every row gets the same standard draws, so that none depends on its batch.
        """
        factors, own = np.split(_standard_draws(sum(self.loadings.shape)), [len(self.loadings)])
        for rows in self._incomplete_runs(X):
            seen, precision, pulls = self._evidence(X[rows], mean)
            scores = np.linalg.solve(precision, pulls + np.linalg.cholesky(precision) @ factors)
            found = scores.transpose(0, 2, 1) @ self.loadings + (mean + own.T * self.noise)
            yield rows, np.where(seen[:, None], X[rows, None], found.clip(*self.ranges))

    def _incomplete_runs(self, X: Array) -> list[Indices]:
        incomplete = np.flatnonzero(np.isnan(X).any(axis=1))
        size = max(2**19 // self.loadings.size, 1)
        return [incomplete[part] for part in slices(len(incomplete), size)]

    def _evidence(self, X: Array, guesses: Array) -> tuple[np.ndarray, Array, Array]:
        """Return what is observed, and the factors' precision and its product with their mean."""
        white, seen = self.loadings / self.noise, ~np.isnan(X)
        misses = np.where(seen, X - guesses, 0) / self.noise
        precision = (white * seen[:, None, :]) @ white.T + np.eye(len(white))
        return seen, precision, (misses @ white.T)[:, :, None]


@lru_cache(maxsize=4)
def _standard_draws(size: int) -> Array:
    """Give each of some Gaussian variables its even quantiles, shuffled, in opposite pairs."""
    random, count = np.random.default_rng(0), _N_DRAWS // 2
    lengths = ndtri((np.arange(count) + 0.5) / _N_DRAWS)
    half = random.permuted(np.tile(lengths, (size, 1)), axis=1)
    half *= random.choice([-1, 1], (size, count))
    return np.c_[half, -half]
