"""Sparse convex combinations of samples, such as the archetypes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from rieaa._numerics.arrays import Array, Indices


@dataclass(frozen=True)
class Mixtures:
    """Mixture i is the sum, over the slots j, of ``coefficients[i, j] * X[indices[i, j]]``.

    Both arrays have the shape (n_mixtures, n_slots). An unused slot has the coefficient 0.
    """

    indices: Indices
    coefficients: Array

    @classmethod
    def of_single(cls, indices: Indices) -> Mixtures:
        """Return mixtures that are each one sample."""
        return cls(np.asarray(indices)[:, None], np.ones((len(indices), 1)))

    @classmethod
    def stack(cls, parts: list[Mixtures]) -> Mixtures:
        """Concatenate mixtures, which may have different numbers of slots."""
        n_slots = max(part.indices.shape[1] for part in parts)
        indices = []
        coefficients = []
        for part in parts:
            padding = ((0, 0), (0, n_slots - part.indices.shape[1]))
            indices.append(np.pad(part.indices, padding, mode="edge"))
            coefficients.append(np.pad(part.coefficients, padding))
        return cls(np.vstack(indices), np.vstack(coefficients))

    def __getitem__(self, chosen: Indices | slice) -> Mixtures:
        return Mixtures(self.indices[chosen], self.coefficients[chosen])

    def renumbered(self, numbers: Indices) -> Mixtures:
        """Replace each index i by ``numbers[i]``, to refer to the set that a subset came from."""
        return Mixtures(numbers[self.indices], self.coefficients)

    def with_empty(self, positions: Indices) -> Mixtures:
        """Insert mixtures of nothing, so that they end up at these ascending positions."""
        before = positions - np.arange(len(positions))
        indices = np.insert(self.indices, before, 0, axis=0)
        return Mixtures(indices, np.insert(self.coefficients, before, 0, axis=0))

    def as_matrix(self, n_samples: int) -> sparse.csr_array:
        """Return the matrix B for which ``B @ X`` is the mixtures, for X with ``n_samples``."""
        used = self.coefficients > 0
        mixtures = np.nonzero(used)[0]
        samples = self.indices[used]
        shape = (len(self.indices), n_samples)
        return sparse.csr_array((self.coefficients[used], (mixtures, samples)), shape=shape)

    def apply(self, X: Array) -> Array:
        """Return the mixtures of the samples X, of shape (n_mixtures, n_features)."""
        return (self.coefficients[:, None, :] @ X[self.indices])[:, 0]
