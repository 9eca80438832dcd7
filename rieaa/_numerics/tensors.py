"""Conversions between NumPy and torch, evaluation in batches, and the mode of autograd."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from rieaa._numerics.arrays import CACHED_VALUES, Array
from rieaa._runtime.gpu_memory import map_halving

# A GPU is only fast on many values at once.
_GPU_BATCH_VALUES = 2**22
# With many features, a batch still has this many samples, which share the cost of each call.
_MIN_BATCH_SIZE = 64
# With few features, a sample still counts as this many values, since hidden layers are wider.
_MIN_VALUES_PER_SAMPLE = 16


def as_array(tensor: Tensor) -> Array:
    """Return a tensor's values as a NumPy array of float64."""
    return tensor.detach().cpu().double().numpy()


def as_tensor(array: np.ndarray, like: Tensor) -> Tensor:
    """Put an array on the device of ``like``. An array of floats also takes its dtype."""
    tensor = torch.from_numpy(np.require(array, requirements=["C_CONTIGUOUS", "WRITEABLE"]))
    dtype = like.dtype if tensor.is_floating_point() else None
    return tensor.to(like.device, dtype)


def samples_per_batch(width: int, device: str | torch.device) -> int:
    """Return how many samples with ``width`` features should go through a flow at once."""
    n_values = CACHED_VALUES if str(device) == "cpu" else _GPU_BATCH_VALUES
    batch_size = n_values // max(width, _MIN_VALUES_PER_SAMPLE)
    return max(batch_size, _MIN_BATCH_SIZE)


def in_batches(function: Callable[[Tensor], Tensor], rows: Tensor, size: int = 0) -> Tensor:
    """Apply a function to samples, ``size`` at a time, and concatenate the results.

    The default, 0, stands for ``samples_per_batch``. A GPU that runs out gets smaller batches.
    """
    if size == 0:
        size = samples_per_batch(rows.shape[-1], rows.device)
    if len(rows) <= 1 or (len(rows) <= size and rows.is_cpu):
        return function(rows)
    results = map_halving(lambda batch: function(rows[batch]), len(rows), size)
    return results[0] if len(results) == 1 else torch.cat(results)


def sliding_windows(series: Tensor, size: int, dilation: int = 1) -> Tensor:
    """Return the window of an odd ``size`` around each point, with zeros beyond the ends.

    The shape goes from (n_series, length, channels) to (n_series, length, size · channels), so that
    a matrix product with the result is a convolution.
    """
    length = series.shape[1]
    margin = size // 2 * dilation
    padded = functional.pad(series, (0, 0, margin, margin))
    starts = range(0, size * dilation, dilation)
    return torch.cat([padded[:, start : start + length] for start in starts], dim=2)


@contextmanager
def gradients(enabled: bool = True) -> Iterator[None]:
    """Switch autograd on or off, and leave the modes that the caller has set for torch.

    Tensors made in ``inference_mode`` could never be differentiated, and ``autocast`` would round
    products to half precision. New tensors are made on the CPU, whatever the default device is.
    """
    with torch.inference_mode(False), torch.set_grad_enabled(enabled), ExitStack() as stack:
        # Overriding the default device slows every operation, so it is only done if needed.
        # Before torch 2.8, get_default_device does not see a ``with torch.device(...)``.
        if not torch.empty(0).is_cpu:
            stack.enter_context(torch.device("cpu"))
        for device_type in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device_type):
                stack.enter_context(torch.autocast(device_type, enabled=False))
        yield


without_gradients = partial(gradients, enabled=False)
