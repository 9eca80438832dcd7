"""Settings of torch's back ends, changed only for as long as a call needs them."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

_lock = threading.Lock()
# The calls under way, and the settings that the first of them found.
_calls: list[object] = []
_found: list[Any] = []


@contextmanager
def exactly_on(device: str | torch.device) -> Iterator[None]:
    """Ask a GPU for full float32 precision and for repeatable convolutions.

    By default CUDA convolutions round to TF32, which keeps projections from converging.
    """
    if str(device) == "cpu":
        yield
        return
    flags = _flags()
    with _lock:
        if not _calls:
            _found[:] = [getattr(owner, name) for owner, name, _ in flags]
            for owner, name, value in flags:
                setattr(owner, name, value)
        _calls.append(device)
    try:
        yield
    finally:
        with _lock:
            _calls.pop()
            if not _calls:
                for (owner, name, _), value in zip(flags, _found, strict=True):
                    setattr(owner, name, value)


def _flags() -> list[tuple[Any, str, Any]]:
    cudnn: Any = torch.backends.cudnn
    products = torch.backends.cuda.matmul
    repeatable = [(cudnn, "deterministic", True), (cudnn, "benchmark", False)]
    # Newer versions refuse to read the old switches once the new ones have been used.
    if hasattr(cudnn, "conv"):
        return [
            *repeatable,
            *((owner, "fp32_precision", "ieee") for owner in (cudnn.conv, cudnn.rnn, products)),
        ]
    return [*repeatable, *((owner, "allow_tf32", False) for owner in (cudnn, products))]
