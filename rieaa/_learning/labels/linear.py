"""The class head's linear part: a ridge regression, tuned by leave-one-out validation."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from rieaa._learning.labels.observations import Observations
from rieaa._learning.labels.stacking import stack
from rieaa._numerics.arrays import Array, Indices, slices, spaced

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
    targets, total = np.eye(n_classes)[seen.classes], seen.mass.sum()
    frequencies = seen.mass @ targets / total
    centre = (seen.mass / total).astype(X.dtype) @ X
    n_blocks = math.ceil(len(X) / _LARGEST_SIDE) if X.shape[1] > _LARGEST_SIDE else 1
    blocks = [slice(first, None, n_blocks) for first in range(n_blocks)]
    weights = np.zeros((X.shape[1], len(_PENALTIES), n_classes))
    corrections = np.empty((len(X), len(_PENALTIES), n_classes), np.float32)
    for block in blocks:
        found, correction = _ridges(X[block], centre, targets[block] - frequencies, seen[block])
        weights, corrections[block] = weights + found / n_blocks, correction / n_blocks

    def left_out(chosen: Indices, number: int) -> Array:
        weight = weights[:, number].astype(X.dtype)
        parts = slices(len(chosen), max(_CHUNK_VALUES // X.shape[1], 1))
        fitted = np.vstack([(X[chosen[part]] - centre) @ weight for part in parts])
        return fitted.astype(np.float64) + corrections[chosen, number]

    validation, fits = spaced(len(X), _VALIDATION_ROWS), []
    for number in range(len(_PENALTIES)):
        scores = left_out(validation, number)
        size = float(np.square(scores).mean()) ** 0.5 + 1e-9
        fit = stack(scores[None] / size, seen[validation], np.full(1, 0.5), np.log(frequencies))
        fits.append((fit.loss, number, fit.gains[0] / size, fit.bias))
    _, number, gain, bias = min(fits)
    weight = gain * weights[:, number]
    return Linear(weight, bias - centre @ weight, gain * left_out(np.arange(len(X)), number) + bias)


def _ridges(
    X: np.ndarray, centre: np.ndarray, targets: Array, seen: Observations
) -> tuple[Array, Array]:
    """Return the weights for each penalty, and how a row's scores change if a copy is left out.

    Their shapes are (columns, penalties, classes) and (rows, penalties, classes).
    """
    (n_rows, width), roots = X.shape, np.sqrt(seen.mass)[:, None]
    parts = slices(n_rows, n_rows if width > n_rows else max(_CHUNK_VALUES // width, 1))
    if width > n_rows:
        weighted = roots * (X - centre)
        values, vectors = np.linalg.eigh(weighted @ weighted.T)
    else:
        chunks = (roots[part] * (X[part] - centre) for part in parts)
        values, vectors = np.linalg.eigh(sum(chunk.T @ chunk for chunk in chunks))
    kept = values > 1e-9 * values[-1]
    values, vectors = values[kept], vectors[:, kept]
    # `along` holds the rows along the principal directions, whose squared lengths are `values`.
    if width > n_rows:
        along = vectors * np.sqrt(values) / roots
        vectors = weighted.T @ (vectors / np.sqrt(values))
    else:
        along = np.vstack([(X[part] - centre) @ vectors for part in parts])
    total = seen.mass.sum()
    inverses = 1 / (values[:, None] + _PENALTIES * values.sum() / total)
    solutions = inverses[:, :, None] * (along.T @ (seen.mass[:, None] * targets))[:, None]
    fitted, one_copy = np.tensordot(along, solutions, 1), (seen.mass / seen.copies)[:, None]
    leverages = (one_copy * (np.square(along) @ inverses + 1 / total)).clip(max=1 - 1e-9)
    changes = (fitted - targets[:, None]) * (leverages / (1 - leverages))[:, :, None]
    # Leaving a row out also moves the class frequencies away from it, which says nothing of X.
    changes += (targets * one_copy / np.maximum(total - one_copy, one_copy))[:, None]
    return np.tensordot(vectors, solutions, 1), changes
