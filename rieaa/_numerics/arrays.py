"""Array types, and small helpers for NumPy arrays."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]


def normalise(weights: Array) -> Array:
    """Scale non-negative rows to sum to one."""
    return weights / weights.sum(axis=-1, keepdims=True)


def slices(total: int, size: int) -> list[slice]:
    """Cut a range into runs of a size. ``Tensor.split`` fails on torch's lazy device."""
    return [slice(start, start + size) for start in range(0, total, size)]
