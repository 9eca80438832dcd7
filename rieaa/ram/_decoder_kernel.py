"""The compiled inverse of the table flow on a hull, in float32 and with a hand-written gradient.

Samples go through in *blocks*: arrays of shape (n_coordinates, BLOCK_SIZE), with a column for each
sample. The rounding of a matrix product depends on its shape, so blocks of any other size would
make a sample's weights depend on its batch.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from rieaa._numerics.arrays import Array, Indices
from rieaa._runtime.compiling import compiled, compiled_with_blas

BLOCK_SIZE = 16
# An array of float32.
Floats = np.ndarray

# With this many levels, Lambert's continued fraction gives tanh to within float32's rounding.
_N_TANH_LEVELS = 13
# Beyond this, tanh is 1 in float32.
_TANH_SATURATION = np.float32(9)
_ONE = np.float32(1)
_TWO = np.float32(2)


class Layers(NamedTuple):
    """The flow's inverse: two linear maps, with additive couplings between them.

    A coupling subtracts a perceptron's outputs from some coordinates of the subspace, and reads the
    others. The perceptron has two hidden layers with SiLU. SiLU(x) equals h (1 + tanh h) for h = x
    / 2, so the hidden layers' weights and biases are halved. Biases are repeated across a block.
    """

    to_subspace: Floats  # (rank, n_archetypes)
    # This reads the weights, followed by the subspace's coordinates after the couplings.
    to_features: Floats  # (n_features, n_archetypes + rank)
    # Each coupling's coordinates: first those that it reads, and then those that it changes.
    order: Indices  # (n_couplings, rank)
    n_inputs: Indices  # (n_couplings,)
    # The first ``n_inputs`` rows are the perceptron's input matrix, and the rest its output matrix.
    outer_weights: Floats  # (n_couplings, rank, width)
    inner_weights: Floats  # (n_couplings, width, width)
    hidden_biases: Floats  # (n_couplings, 2, width, BLOCK_SIZE)
    output_biases: Floats  # (n_couplings, rank)


class Blocks(NamedTuple):
    """The working arrays. They hold values on the way forward, and gradients on the way back."""

    weights_and_subspace: Floats
    ordered: Floats
    hidden: Floats
    points: Floats
    through_subspace: Floats
    # The derivative of each hidden unit's activation, which the way forward records.
    slopes: Floats

    @classmethod
    def allocate(cls, layers: Layers) -> Blocks:
        """Make the arrays that suit some layers."""
        rank, n_archetypes = layers.to_subspace.shape
        n_features = len(layers.to_features)
        width = layers.inner_weights.shape[1]
        return cls(
            np.empty((n_archetypes + rank, BLOCK_SIZE), np.float32),
            np.empty((rank, BLOCK_SIZE), np.float32),
            np.empty((2, width, BLOCK_SIZE), np.float32),
            np.empty((n_features, BLOCK_SIZE), np.float32),
            np.empty((n_archetypes, BLOCK_SIZE), np.float32),
            np.empty_like(layers.hidden_biases),
        )


@compiled_with_blas
def decode(layers: Layers, blocks: Blocks, weights: Array, points: Array) -> None:
    """Write the points that have these weights."""
    for start in range(0, len(weights), BLOCK_SIZE):
        _forward(layers, blocks, weights[start : start + BLOCK_SIZE])
        _read_columns(blocks.points, points[start : start + BLOCK_SIZE])


@compiled_with_blas
def measure(
    layers: Layers,
    blocks: Blocks,
    weights: Array,
    targets: Array,
    limits: Array,
    errors: Array,
    gradient: Array,
) -> None:
    """Write each sample's error, as ``Objective.feature_errors`` defines it, and its gradient."""
    for start in range(0, len(weights), BLOCK_SIZE):
        stop = start + BLOCK_SIZE
        _forward(layers, blocks, weights[start:stop])
        _to_residuals(blocks.points, targets[start:stop], limits, errors[start:stop])
        _backward(layers, blocks)
        _read_columns(blocks.weights_and_subspace, gradient[start:stop])


@compiled_with_blas
def _forward(layers: Layers, blocks: Blocks, weights: Array) -> None:
    """Decode up to a block of weights into ``blocks.points``."""
    n_archetypes = weights.shape[1]
    subspace = blocks.weights_and_subspace[n_archetypes:]
    _write_columns(weights, blocks.weights_and_subspace)
    np.dot(layers.to_subspace, blocks.weights_and_subspace[:n_archetypes], subspace)

    first = blocks.hidden[0]
    second = blocks.hidden[1]
    for coupling in range(len(layers.order)):
        cut = layers.n_inputs[coupling]
        order = layers.order[coupling]
        outer_weights = layers.outer_weights[coupling]
        inputs = blocks.ordered[:cut]
        outputs = blocks.ordered[cut:]

        _gather_rows(subspace, order[:cut], inputs)
        np.dot(outer_weights[:cut].T, inputs, first)
        _activate(first, layers.hidden_biases[coupling, 0], blocks.slopes[coupling, 0])
        np.dot(layers.inner_weights[coupling], first, second)
        _activate(second, layers.hidden_biases[coupling, 1], blocks.slopes[coupling, 1])
        np.dot(outer_weights[cut:], second, outputs)
        _add_to_rows(outputs, layers.output_biases[coupling, cut:])
        _subtract_from_rows(subspace, order[cut:], outputs)
    np.dot(layers.to_features, blocks.weights_and_subspace, blocks.points)


@compiled_with_blas
def _backward(layers: Layers, blocks: Blocks) -> None:
    """Turn a gradient in ``blocks.points`` into one in the weights."""
    n_archetypes = len(blocks.through_subspace)
    subspace = blocks.weights_and_subspace[n_archetypes:]
    np.dot(layers.to_features.T, blocks.points, blocks.weights_and_subspace)

    first = blocks.hidden[0]
    second = blocks.hidden[1]
    for coupling in range(len(layers.order) - 1, -1, -1):
        cut = layers.n_inputs[coupling]
        order = layers.order[coupling]
        outer_weights = layers.outer_weights[coupling]
        inputs = blocks.ordered[:cut]
        outputs = blocks.ordered[cut:]

        _gather_rows(subspace, order[cut:], outputs)
        np.dot(outer_weights[cut:].T, outputs, second)
        _multiply(second, blocks.slopes[coupling, 1])
        np.dot(layers.inner_weights[coupling].T, second, first)
        _multiply(first, blocks.slopes[coupling, 0])
        np.dot(outer_weights[:cut], first, inputs)
        _subtract_from_rows(subspace, order[:cut], inputs)
    np.dot(layers.to_subspace.T, subspace, blocks.through_subspace)
    _add(blocks.weights_and_subspace[:n_archetypes], blocks.through_subspace)


@compiled
def _to_residuals(points: Floats, targets: Array, limits: Array, errors: Array) -> None:
    """Write the errors, and replace a block of points by the errors' gradients in them."""
    for sample in range(len(targets)):
        total = 0.0
        for feature in range(len(points)):
            point = np.float64(points[feature, sample])
            target = targets[sample, feature]
            # For this sample only, the range is widened to include its own value.
            low = min(target, limits[0, feature])
            high = max(target, limits[1, feature])
            clipped = min(max(point, low), high)
            residual = 0.0 if np.isnan(target) else clipped - target
            total += residual * residual
            points[feature, sample] = residual if clipped == point else 0.0
        errors[sample] = total / 2


def _tanh_as_fraction() -> tuple[tuple[np.float32, ...], ...]:
    """Return the coefficients of p and q in tanh x = x p(x²) / q(x²), the highest power first."""
    square = Polynomial([0, 1])
    p = Polynomial([0])
    q = Polynomial([1])
    # Lambert's fraction is x / (1 + x² / (3 + x² / (5 + …))), which is built from the inside.
    for level in reversed(range(_N_TANH_LEVELS)):
        p, q = q, (2 * level + 1) * q + square * p
    return tuple(tuple(np.float32(c / q(0)) for c in part.coef[::-1]) for part in (p, q))


_TANH_NUMERATOR, _TANH_DENOMINATOR = _tanh_as_fraction()


@compiled
def tanh(x: np.float32) -> np.float32:
    """Return tanh x. Unlike the C library's, this lets the compiler vectorise a loop."""
    x = min(max(x, -_TANH_SATURATION), _TANH_SATURATION)
    return x * _polynomial(_TANH_NUMERATOR, x * x) / _polynomial(_TANH_DENOMINATOR, x * x)


@compiled
def _polynomial(coefficients: tuple[np.float32, ...], x: np.float32) -> np.float32:
    total = coefficients[0]
    for coefficient in coefficients[1:]:
        total = total * x + coefficient
    return total


@compiled
def _activate(hidden: Floats, bias: Floats, slopes: Floats) -> None:
    """Add the bias and apply SiLU in place, and record its derivative."""
    for i in range(hidden.size):
        half = hidden.flat[i] + bias.flat[i]
        gate = _ONE + tanh(half)
        hidden.flat[i] = half * gate
        slopes.flat[i] = gate + half * gate * (_TWO - gate)


@compiled
def _multiply(block: Floats, factors: Floats) -> None:
    for i in range(factors.size):
        block.flat[i] *= factors.flat[i]


@compiled
def _add(block: Floats, terms: Floats) -> None:
    for i in range(terms.size):
        block.flat[i] += terms.flat[i]


@compiled
def _add_to_rows(block: Floats, terms: Floats) -> None:
    for row in range(len(terms)):
        term = terms[row]
        for sample in range(block.shape[1]):
            block[row, sample] += term


@compiled
def _gather_rows(block: Floats, rows: Indices, out: Floats) -> None:
    for position in range(len(rows)):
        row = block[rows[position]]
        for sample in range(len(row)):
            out[position, sample] = row[sample]


@compiled
def _subtract_from_rows(block: Floats, rows: Indices, terms: Floats) -> None:
    for position in range(len(rows)):
        row = block[rows[position]]
        for sample in range(len(row)):
            row[sample] -= terms[position, sample]


@compiled
def _write_columns(samples: Array, block: Floats) -> None:
    """Put samples into the first rows of a block, and zeros into its spare columns."""
    for sample in range(BLOCK_SIZE):
        for row in range(samples.shape[1]):
            block[row, sample] = samples[sample, row] if sample < len(samples) else 0.0


@compiled
def _read_columns(block: Floats, samples: Array) -> None:
    for sample in range(len(samples)):
        for row in range(samples.shape[1]):
            samples[sample, row] = block[row, sample]
