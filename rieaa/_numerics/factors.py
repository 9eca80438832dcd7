"""A Gaussian of low rank plus a diagonal, which predicts a row's gaps from the rest of it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rieaa._numerics.arrays import Array, slices

# Each column keeps this share of its variance to itself, so that no prediction is overbold.
_OWN_SHARE = 0.003
# The share of the explained variance that counts as noise, where a guess is already good.
_CAUTION = 0.25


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
        return replace(self, ranges=np.array([[-np.inf], [np.inf]]))

    def complete(
        self, X: Array, guesses: Array, random: np.random.Generator | None = None
    ) -> Array:
        """Fill X's gaps with guesses, corrected by how the observed entries miss theirs.

        With ``random``, draw from the conditional law instead of taking its mean.
        """
        filled, (rank, width) = X.copy(), self.loadings.shape
        white, guesses = self.loadings / self.noise, np.broadcast_to(guesses, X.shape)
        gappy = np.flatnonzero(np.isnan(X).any(axis=1))
        for part in slices(len(gappy), max(2**19 // (rank * width), 1)):
            rows = gappy[part]
            seen = ~np.isnan(X[rows])
            misses = np.where(seen, X[rows] - guesses[rows], 0) / self.noise
            precision = (white * seen[:, None, :]) @ white.T + np.eye(rank)
            pulls, own = (misses @ white.T)[:, :, None], np.zeros(width)
            if random is not None:
                pulls += np.linalg.cholesky(precision) @ random.standard_normal(pulls.shape)
                own = self.noise * random.standard_normal(seen.shape)
            found = guesses[rows] + np.linalg.solve(precision, pulls)[:, :, 0] @ self.loadings + own
            filled[rows] = np.where(seen, X[rows], found.clip(*self.ranges))
        return filled
