"""The single requirements from which the checks of a stored model are made."""

from __future__ import annotations

import math
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor


def floats(
    values: Any,
    shape: tuple[int | None, ...],
    name: str,
    kind: Any = Tensor,
    dtype: torch.dtype = torch.float64,
) -> None:
    """Require finite values of a shape, in which None stands for any positive length."""
    require(isinstance(values, kind) and values.ndim == len(shape), name)
    require(values.dtype == (dtype if kind is Tensor else np.float64), name)
    sides = zip(values.shape, shape, strict=True)
    require(all(side > 0 if wanted is None else side == wanted for side, wanted in sides), name)
    require((values.isfinite() if kind is Tensor else np.isfinite(values)).all(), name)


def column_ranges(ranges: Any, width: int) -> None:
    """Require a least and a greatest value for each column."""
    floats(ranges, (2, width), "the columns' ranges", np.ndarray)
    require((ranges[0] <= ranges[1]).all(), "the columns' ranges")


def is_count(value: Any) -> bool:
    """Tell whether a value is a positive whole number."""
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) > 0


def is_positive(value: Any) -> bool:
    """Tell whether a value is a positive, finite number."""
    return isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < math.inf


def require(sound: Any, name: str) -> None:
    """Raise an error that names a part, unless it is sound."""
    if not sound:
        raise ValueError(f"wrong type, shape or range in {name}")
