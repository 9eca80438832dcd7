"""The class head's linear part: a ridge regression, tuned by leave-one-out validation."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from rieaa._learning.labels.observations import Observations
from rieaa._learning.labels.stacking import stack
from rieaa._numerics.arrays import Array, Indices, evenly_spaced, slices

# The penalties that are tried, over the rows' total variance.
_PENALTIES = np.logspace(-2.5, 2.5, 11)
# A table that is both longer and wider than this is solved in blocks of rows, which are averaged.
_LARGEST_SIDE = 2000
_VALIDATION_ROWS, _CHUNK_VALUES = 4000, 2**21


@dataclass(frozen=True)
class Linear:
    """The class scores x @ weight + bias, and each observation's scores had it been left out."""

    weight: Array
    bias: Array
    left_out: Array


def fit_linear(X: np.ndarray, seen: Observations, n_classes: int) -> Linear:
    """Choose the penalty, and the scale of the scores, with the least log loss on left-out rows."""
    frequencies = (
        np.bincount(seen.classes, seen.sample_weight, n_classes) / seen.sample_weight.sum()
    )
    targets = np.eye(n_classes)[seen.classes] - frequencies
    centre = (seen.sample_weight / seen.sample_weight.sum()).astype(X.dtype) @ X
    n_blocks = math.ceil(len(X) / _LARGEST_SIDE) if X.shape[1] > _LARGEST_SIDE else 1
    blocks = [slice(first, None, n_blocks) for first in range(n_blocks)]
    ridges = [_Ridge(X[block], centre, targets[block], seen[block]) for block in blocks]

    def solved(penalty: float, chosen: Indices) -> tuple[Array, Array]:
        """Return the weights, and these rows' scores had each been left out."""
        weight = np.mean([ridge.weight(penalty) for ridge in ridges], axis=0)
        parts = slices(len(chosen), max(_CHUNK_VALUES // X.shape[1], 1))
        scores = np.vstack([(X[chosen[part]] - centre) @ weight.astype(X.dtype) for part in parts])
        for first, ridge in enumerate(ridges):
            own = chosen % n_blocks == first
            scores[own] += ridge.changes(penalty, chosen[own] // n_blocks) / n_blocks
        return weight, scores.astype(np.float64)

    validation, fits = evenly_spaced(len(X), _VALIDATION_ROWS), []
    for penalty in _PENALTIES:
        scores = solved(penalty, validation)[1]
        size = float(np.square(scores).mean()) ** 0.5 + 1e-9
        fit = stack(scores[None] / size, seen[validation], np.full(1, 0.5), np.log(frequencies))
        fits.append((fit.loss, penalty, fit.gains[0] / size, fit.bias))
    _, penalty, gain, bias = min(fits)
    weight, scores = solved(penalty, np.arange(len(X)))
    return Linear(gain * weight, bias - gain * centre @ weight, gain * scores + bias)


class _Ridge:
    """One block's regression along its principal directions, where any penalty is cheap."""

    def __init__(
        self, X: np.ndarray, centre: np.ndarray, targets: Array, seen: Observations
    ) -> None:
        (n_rows, width), roots = X.shape, np.sqrt(seen.sample_weight)[:, None]
        parts = slices(n_rows, max(_CHUNK_VALUES // width, 1))
        if width > n_rows:
            weighted = roots * (X - centre)
            values, vectors = np.linalg.eigh(weighted @ weighted.T)
        else:
            chunks = (roots[part] * (X[part] - centre) for part in parts)
            values, vectors = np.linalg.eigh(sum(chunk.T @ chunk for chunk in chunks))
        kept = values > 1e-9 * values[-1]
        self.values, self.vectors = values[kept], vectors[:, kept]
        # `along` holds the rows along the directions, whose squared lengths are `values`.
        if width > n_rows:
            self.along = self.vectors * np.sqrt(self.values) / roots
            self.vectors = weighted.T @ (self.vectors / np.sqrt(self.values))
        else:
            self.along = np.vstack([(X[part] - centre) @ self.vectors for part in parts])
        self.targets, self.products = (
            targets,
            self.along.T @ (seen.sample_weight[:, None] * targets),
        )
        self.total, self.one_copy = (
            seen.sample_weight.sum(),
            (seen.sample_weight / seen.copies)[:, None],
        )

    def weight(self, penalty: float) -> Array:
        """Return the weights, of shape (columns, classes)."""
        return self.vectors @ (self._inverses(penalty) * self.products)

    def changes(self, penalty: float, rows: Indices) -> Array:
        """Return how these rows' scores change if one copy of each is left out."""
        along, targets, one_copy = self.along[rows], self.targets[rows], self.one_copy[rows]
        inverses = self._inverses(penalty)
        leverages = (one_copy * (np.square(along) @ inverses + 1 / self.total)).clip(max=1 - 1e-9)
        changes = (along @ (inverses * self.products) - targets) * (leverages / (1 - leverages))
        # Leaving a row out also moves the class frequencies away from it, which says nothing of X.
        return changes + targets * (one_copy / np.maximum(self.total - one_copy, one_copy))

    def _inverses(self, penalty: float) -> Array:
        return 1 / (self.values[:, None] + penalty * self.values.sum() / self.total)
