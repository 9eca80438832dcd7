"""The class head's linear part: a ridge regression, tuned by leave-one-out validation.

scikit-learn's ``RidgeClassifierCV`` leaves a sample out with all its weight, which also shifts the
class frequencies against its label. Here only one of its copies is left out, and that shift is
removed, because the networks and the stacking build on these scores. Besides, each penalty is
judged by its log loss after calibration, and large data are solved in blocks.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rieaa._learning.labels.observations import Observations
from rieaa._learning.labels.stacking import stack
from rieaa._numerics.arrays import (
    BOUNDED_VALUES,
    Array,
    Indices,
    batches_within,
    evenly_spaced,
    normalise,
)

# The penalties that are tried, as multiples of the features' total variance.
_PENALTIES = np.logspace(-2.5, 2.5, 11)
# The penalties are compared on at most this many samples. More are steadier, and slower.
_MAX_VALIDATION_SAMPLES = 4000
# Calibration starts from this gain, on scores with a root mean square of 1.
_INITIAL_GAIN = 0.5
# An eigendecomposition takes cubic time, so data with more samples and more features than this are
# solved in blocks of samples. Larger blocks are more accurate.
_MAX_BLOCK_SIZE = 2000
# An eigenvalue below this fraction of the largest is rounding error.
_RANK_TOL = 1e-9
# This keeps divisors above zero.
_EPSILON = 1e-9


@dataclass(frozen=True)
class Linear:
    """The class scores x @ weight + bias, and each observation's scores had it been left out."""

    weight: Array
    bias: Array
    left_out: Array


def fit_linear(X: np.ndarray, observations: Observations, n_classes: int) -> Linear:
    """Regress the one-hot labels on X, which has one row for each observation.

    The penalty, and a gain and a bias on the scores, minimise the leave-one-out log loss.
    """
    frequencies = observations.class_frequencies(n_classes)
    targets = np.eye(n_classes)[observations.classes] - frequencies
    mean = normalise(observations.sample_weight).astype(X.dtype) @ X
    ridge = _BlockRidge(X, mean, targets, observations)
    validation = evenly_spaced(len(X), _MAX_VALIDATION_SAMPLES)

    def try_penalty(penalty: float) -> _Candidate:
        _, scores = ridge.solve(penalty, validation)
        # Scores shrink as the penalty grows, so they are rescaled to suit one starting point.
        scale = float(np.square(scores).mean()) ** 0.5 + _EPSILON
        initial_gains = np.array([_INITIAL_GAIN])
        fit = stack(
            scores[None] / scale, observations[validation], initial_gains, np.log(frequencies)
        )
        return _Candidate(penalty, fit.gains[0] / scale, fit.bias, fit.loss)

    best = min(map(try_penalty, _PENALTIES), key=lambda candidate: candidate.loss)
    weight, left_out = ridge.solve(best.penalty, np.arange(len(X)))
    return Linear(
        weight=best.gain * weight,
        bias=best.bias - best.gain * mean @ weight,
        left_out=best.gain * left_out + best.bias,
    )


class _Candidate(NamedTuple):
    """A penalty, with the gain and the bias that calibrate its scores, and their log loss."""

    penalty: float
    gain: float
    bias: Array
    loss: float


class _BlockRidge:
    """The mean of the ridge regressions of some blocks. Sample i is in block i mod n_blocks."""

    def __init__(
        self, X: np.ndarray, mean: np.ndarray, targets: Array, observations: Observations
    ) -> None:
        self._X = X
        self._mean = mean
        n_blocks = _n_blocks(*X.shape)
        blocks = [slice(first, None, n_blocks) for first in range(n_blocks)]
        self._ridges = [
            _Ridge(X[block], mean, targets[block], observations[block]) for block in blocks
        ]

    def solve(self, penalty: float, positions: Indices) -> tuple[Array, Array]:
        """Return the coefficients, and the leave-one-out scores of some observations."""
        X = self._X
        weight = np.mean([ridge.weight(penalty) for ridge in self._ridges], axis=0)
        scores = np.vstack(
            [
                (X[positions[batch]] - self._mean) @ weight.astype(X.dtype)
                for batch in batches_within(BOUNDED_VALUES, len(positions), X.shape[1])
            ]
        )
        # Leaving an observation out only changes the regression of its own block.
        n_blocks = len(self._ridges)
        for block, ridge in enumerate(self._ridges):
            in_block = positions % n_blocks == block
            within_block = positions[in_block] // n_blocks
            scores[in_block] += ridge.leave_one_out_changes(penalty, within_block) / n_blocks
        return weight, scores.astype(np.float64)


class _Ridge:
    """A ridge regression in the basis of the principal components, where any penalty is cheap."""

    def __init__(
        self, X: np.ndarray, mean: np.ndarray, targets: Array, observations: Observations
    ) -> None:
        n_samples, n_features = X.shape
        sample_weight = observations.sample_weight
        decompose = _decompose_wide if n_features > n_samples else _decompose_tall
        self._eigenvalues, self._to_features, self._projected = decompose(X, mean, sample_weight)
        self._targets = targets
        self._target_products = self._projected.T @ (sample_weight[:, None] * targets)
        self._total_weight = sample_weight.sum()
        self._weight_per_copy = (sample_weight / observations.copies)[:, None]

    def weight(self, penalty: float) -> Array:
        """Return the coefficients, of shape (n_features, n_classes)."""
        return self._to_features(self._inverse_eigenvalues(penalty) * self._target_products)

    def leave_one_out_changes(self, penalty: float, positions: Indices) -> Array:
        """Return how each of some observations' scores change if one of its copies is left out."""
        projected = self._projected[positions]
        targets = self._targets[positions]
        left_out_weight = self._weight_per_copy[positions]
        inverses = self._inverse_eigenvalues(penalty)

        # The usual formula for leaving one out. The term 1 / total_weight is the intercept's.
        leverages = left_out_weight * (np.square(projected) @ inverses + 1 / self._total_weight)
        leverages = leverages.clip(max=1 - _EPSILON)
        factors = leverages / (1 - leverages)
        # The change is factors × (the fitted scores − the targets).
        changes = (factors * projected) @ (inverses * self._target_products)

        # Leaving a sample out also lowers its class's frequency, which says nothing about X.
        remaining_weight = np.maximum(self._total_weight - left_out_weight, left_out_weight)
        changes += targets * (left_out_weight / remaining_weight - factors)
        return changes

    def _inverse_eigenvalues(self, penalty: float) -> Array:
        """Return the inverse eigenvalues of the penalised scatter matrix, as a column."""
        alpha = penalty * self._eigenvalues.sum() / self._total_weight
        return 1 / (self._eigenvalues[:, None] + alpha)


class _Decomposition(NamedTuple):
    """The eigendecomposition of the samples' weighted scatter matrix."""

    eigenvalues: Array
    # This multiplies by the eigenvectors, a matrix of shape (n_features, n_components).
    to_features: Callable[[Array], Array]
    # The centred samples in that basis, of shape (n_samples, n_components).
    projected: Array


def _decompose_tall(X: np.ndarray, mean: np.ndarray, sample_weight: Array) -> _Decomposition:
    """Decompose the scatter matrix itself, which is the smaller one if features are few."""
    root_weights = np.sqrt(sample_weight)[:, None]
    n_samples, n_features = X.shape
    batches = batches_within(BOUNDED_VALUES, n_samples, n_features)
    scatter = np.zeros((n_features, n_features))
    for batch in batches:
        weighted = root_weights[batch] * (X[batch] - mean)
        scatter += weighted.T @ weighted
    eigenvalues, components = _nonzero_eigenpairs(scatter)
    projected = np.vstack([(X[batch] - mean) @ components for batch in batches])
    return _Decomposition(eigenvalues, components.dot, projected)


def _decompose_wide(X: np.ndarray, mean: np.ndarray, sample_weight: Array) -> _Decomposition:
    """Decompose the Gram matrix, which has the same eigenvalues and is smaller for few samples."""
    root_weights = np.sqrt(sample_weight)[:, None]
    weighted = root_weights * (X - mean)
    eigenvalues, left_vectors = _nonzero_eigenpairs(weighted @ weighted.T)
    singular_values = np.sqrt(eigenvalues)
    projected = left_vectors * singular_values / root_weights

    def to_features(coefficients: Array) -> Array:
        return weighted.T @ (left_vectors @ (coefficients / singular_values[:, None]))

    return _Decomposition(eigenvalues, to_features, projected)


def _nonzero_eigenpairs(matrix: Array) -> tuple[Array, Array]:
    eigenvalues, eigenvectors = np.linalg.eigh(matrix)
    is_nonzero = eigenvalues > _RANK_TOL * eigenvalues[-1]
    return eigenvalues[is_nonzero], eigenvectors[:, is_nonzero]


def _n_blocks(n_samples: int, n_features: int) -> int:
    """Return how many blocks keep one side of each small enough to decompose."""
    if n_features <= _MAX_BLOCK_SIZE:
        return 1
    return math.ceil(n_samples / _MAX_BLOCK_SIZE)
