"""Repeatable, full-precision convolutions on a GPU."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor
from torch.nn import functional

_lock = threading.Lock()
# The calls under way, and the settings that the first of them found.
_calls: list[object] = []
_found: list[bool] = []


@contextmanager
def repeatably_on(device: str | torch.device) -> Iterator[None]:
    """Ask cuDNN for repeatable algorithms, for as long as any call needs them."""
    if str(device) == "cpu":
        yield
        return
    cudnn = torch.backends.cudnn
    with _lock:
        if not _calls:
            _found[:] = cudnn.deterministic, cudnn.benchmark
            cudnn.deterministic, cudnn.benchmark = True, False
        _calls.append(device)
    try:
        yield
    finally:
        with _lock:
            _calls.pop()
            if not _calls:
                cudnn.deterministic, cudnn.benchmark = _found


def convolve(x: Tensor, weight: Tensor, bias: Tensor, stride: int = 1, padding: int = 1) -> Tensor:
    """Convolve images without rounding to TF32, which keeps projections from converging.

    torch's global switch for that cannot be put back as it was, so each call says it.
    """
    if not x.is_cuda:
        return functional.conv2d(x, weight, bias, stride, padding)
    return torch._convolution(
        x,
        weight,
        bias,
        stride=[stride] * 2,
        padding=[padding] * 2,
        dilation=[1, 1],
        transposed=False,
        output_padding=[0, 0],
        groups=1,
        benchmark=False,
        deterministic=True,
        cudnn_enabled=torch.backends.cudnn.enabled,
        allow_tf32=False,
    )
