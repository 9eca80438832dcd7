"""Crossing between NumPy and torch, and evaluating in batches."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from rieaa._numerics.arrays import Array, slices


def as_array(tensor: Tensor) -> Array:
    """Return a tensor's values on the host, in float64."""
    return tensor.detach().cpu().double().numpy()


def as_tensor(array: NDArray[Any], like: Tensor) -> Tensor:
    """Put an array on a tensor's device; floats also take its dtype."""
    tensor = torch.from_numpy(np.require(array, requirements=["C", "W"]))
    return tensor.to(like.device, like.dtype if tensor.is_floating_point() else None)


def samples_per_batch(width: int, device: str | torch.device) -> int:
    """Choose how many rows go through a flow at once; on a CPU they should stay in cache."""
    values = 2**16 if str(device) == "cpu" else 2**22
    return min(max(values // width, 64), values // 16)


def in_batches(function: Callable[[Tensor], Tensor], rows: Tensor, size: int = 0) -> Tensor:
    """Apply a function of rows a batch at a time."""
    size = size or samples_per_batch(rows.shape[-1], rows.device)
    if len(rows) <= size:
        return function(rows)
    return torch.cat([function(rows[part]) for part in slices(len(rows), size)])


@contextmanager
def gradients(enabled: bool = True) -> Iterator[None]:
    """Switch autograd on or off, and step out of the modes that a caller has set for torch.

    Tensors of ``inference_mode`` could never be differentiated, and ``autocast`` would round
    products to half precision.
    """
    with torch.inference_mode(False), torch.set_grad_enabled(enabled), ExitStack() as stack:
        # Overriding the default device slows every operation, so only where that is needed.
        if torch.get_default_device().type != "cpu":
            stack.enter_context(torch.device("cpu"))
        for kind in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
            stack.enter_context(torch.autocast(kind, enabled=False))
        yield


without_gradients = partial(gradients, False)
