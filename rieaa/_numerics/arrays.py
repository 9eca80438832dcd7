"""Array types, and small helpers for NumPy arrays."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

# The minimum and the maximum of features that have no limits. It broadcasts to (2, n_features).
UNLIMITED = np.array([[-np.inf], [np.inf]])

# A batch of this many values stays in a CPU's cache, which suits work that passes over it often.
CACHED_VALUES = 2**16
# Where batches only bound the memory, they can be larger, and share the cost of each call.
BOUNDED_VALUES = 2**21

# Log-probabilities are raised to this far below the largest. That keeps subnormal numbers, which
# are slow, out of the exponentials.
_MIN_LOG_RATIO = -40


def normalise(weights: Array) -> Array:
    """Scale non-negative weights to sum to one along the last axis."""
    return weights / weights.sum(axis=-1, keepdims=True)


def as_compiled_type(values: Array) -> Array:
    """Return a writeable C-ordered float64 array. Any other kind would need a new compilation."""
    values = np.ascontiguousarray(values, np.float64)
    return values if values.flags.writeable else values.copy()


def slices(total: int, size: int) -> list[slice]:
    """Cut ``range(total)`` into slices of length ``size``, of which the last may be shorter.

    They also serve for tensors, because ``Tensor.split`` fails on torch's lazy device.
    """
    return [slice(start, start + size) for start in range(0, total, size)]


def batches_within(n_values: int, total: int, values_each: int) -> list[slice]:
    """Cut ``total`` items into slices that hold at most ``n_values`` values, or one item."""
    return slices(total, max(n_values // values_each, 1))


def evenly_spaced(total: int, count: int) -> Indices:
    """Return at most ``count`` evenly spaced indices below ``total``, with the first and last."""
    return np.linspace(0, total - 1, min(count, total)).round().astype(np.intp)


def systematic_resample(sample_weight: Array, count: int, offset: float = 0.4813) -> Indices:
    """Draw ``count`` indices in proportion to ``sample_weight``, sorted and with repeats.

    The draws are evenly spaced along the cumulative weight, so each sample is drawn within one of
    its expected number of times. ``offset``, in [0, 1), places the first draw. Its default is not
    a round number, so that draws seldom fall on the boundary between two samples.
    """
    boundaries = sample_weight.cumsum()[:-1]
    draws = (np.arange(count) + offset) / count * sample_weight.sum()
    return np.searchsorted(boundaries, draws)


def squared_distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the squared distances between two sets of points, of shape (n_first, n_second).

    Unlike SciPy's ``cdist``, this is one matrix product, in the precision of its arguments. It
    loses digits far from the origin, so the points should be centred.
    """
    distances = first @ (-2 * second.T)
    distances += np.einsum("nd,nd->n", first, first)[:, None]
    distances += np.einsum("nd,nd->n", second, second)
    return np.maximum(distances, 0, out=distances)


def softmax_and_logsumexp(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the softmax and the log-sum-exp of each row of ``logs``, which is overwritten.

    SciPy's ``softmax`` and ``logsumexp`` would each take the exponentials, in new arrays.
    """
    largest = logs.max(axis=1, keepdims=True)
    logs -= largest
    np.maximum(logs, _MIN_LOG_RATIO, out=logs)
    probabilities = np.exp(logs, out=logs)
    totals = probabilities.sum(axis=1, keepdims=True)
    probabilities /= totals
    log_totals = largest + np.log(totals)
    return probabilities, log_totals[:, 0]
