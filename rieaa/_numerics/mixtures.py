"""Sparse convex combinations of rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from rieaa._numerics.arrays import Array, Indices


@dataclass(frozen=True)
class Mixtures:
    """Convex combinations of rows; both arrays have shape (n_mixtures, n_slots)."""

    indices: Indices
    coefficients: Array

    @classmethod
    def of_single(cls, indices: Indices) -> Mixtures:
        """Take one row each."""
        return cls(np.asarray(indices)[:, None], np.ones((len(indices), 1)))

    @classmethod
    def stack(cls, parts: list[Mixtures]) -> Mixtures:
        """List the mixtures of all parts, padding with empty slots."""
        n_slots = max(part.indices.shape[1] for part in parts)
        pads = [((0, 0), (0, n_slots - part.indices.shape[1])) for part in parts]
        pairs = list(zip(parts, pads, strict=True))
        return cls(
            np.vstack([np.pad(part.indices, pad, mode="edge") for part, pad in pairs]),
            np.vstack([np.pad(part.coefficients, pad) for part, pad in pairs]),
        )

    def __getitem__(self, chosen: Indices | slice) -> Mixtures:
        return Mixtures(self.indices[chosen], self.coefficients[chosen])

    def renumbered(self, numbers: Indices) -> Mixtures:
        """Replace each row by its entry in ``numbers``."""
        return Mixtures(numbers[self.indices], self.coefficients)

    def as_matrix(self, n_rows: int) -> sparse.csr_array:
        """Return the matrix B, of shape (n_mixtures, n_rows)."""
        used = self.coefficients > 0
        positions = np.nonzero(used)[0], self.indices[used]
        return sparse.csr_array((self.coefficients[used], positions), shape=(len(used), n_rows))

    def of(self, X: Array) -> Array:
        """Mix the rows of X."""
        return (self.coefficients[:, None, :] @ X[self.indices])[:, 0]
