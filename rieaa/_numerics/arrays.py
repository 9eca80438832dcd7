"""Array types, and small helpers for NumPy arrays."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
# The least and the greatest value of a column that has no limits.
UNLIMITED = np.array([[-np.inf], [np.inf]])


def normalise(weights: Array) -> Array:
    """Scale non-negative rows to sum to one."""
    return weights / weights.sum(axis=-1, keepdims=True)


def slices(total: int, size: int) -> list[slice]:
    """Cut a range into runs of a size. ``Tensor.split`` fails on torch's lazy device."""
    return [slice(start, start + size) for start in range(0, total, size)]


def evenly_spaced(total: int, count: int) -> Indices:
    """Return at most ``count`` evenly spaced numbers below ``total``."""
    return np.linspace(0, total - 1, min(count, total)).round().astype(np.intp)


def systematic_resample(sample_weight: Array, count: int, offset: float = 0.4813) -> Indices:
    """Spread ``count`` picks evenly over the rows' total mass."""
    return np.searchsorted(
        sample_weight.cumsum()[:-1], (np.arange(count) + offset) / count * sample_weight.sum()
    )


def squared_distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Compare all pairs of rows by one product. The rows should lie near the origin."""
    distances = first @ (-2 * second.T)
    distances += np.einsum("nd,nd->n", first, first)[:, None]
    distances += np.einsum("nd,nd->n", second, second)
    return np.maximum(distances, 0, out=distances)


def posterior(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Turn each row of logarithms into shares, in place; also return the log of its total."""
    top = logs.max(axis=1, keepdims=True)
    logs -= top
    # The floor keeps out subnormal numbers, which are slow.
    shares = np.exp(np.maximum(logs, -40, out=logs), out=logs)
    totals = shares.sum(axis=1, keepdims=True)
    shares /= totals
    return shares, (top + np.log(totals))[:, 0]
