"""Repeatable arithmetic in full precision, whatever torch's global switches say."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from rieaa._private_apis import convolve_without_tf32

_lock = threading.Lock()


class _Override:
    """A change to global switches, which holds for as long as any thread's call needs it."""

    def __init__(self, change: Callable[[], AbstractContextManager[Any]]) -> None:
        self.change, self.n_calls, self.undo = change, 0, ExitStack()

    def __enter__(self) -> None:
        with _lock:
            if not self.n_calls:
                self.undo.enter_context(self.change())
            self.n_calls += 1

    def __exit__(self, *error: object) -> None:
        with _lock:
            self.n_calls -= 1
            if not self.n_calls:
                self.undo.close()


@_Override
@contextmanager
def _repeatable_convolutions() -> Iterator[None]:
    cudnn = torch.backends.cudnn
    found = cudnn.deterministic, cudnn.benchmark
    cudnn.deterministic, cudnn.benchmark = True, False
    yield
    cudnn.deterministic, cudnn.benchmark = found


@_Override
@contextmanager
def _full_products() -> Iterator[None]:
    """Keep float32 products from rounding to TF32, which keeps projections from converging."""
    # Newer versions have a switch for each back end. Reading the old one fails if they disagree.
    backends = torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)
    switches: list[Any] = [part for part in backends if hasattr(part, "fp32_precision")]
    found, overall = [switch.fp32_precision for switch in switches], None
    with suppress(RuntimeError):
        overall = torch.get_float32_matmul_precision()
    if overall == "highest" and set(found) <= {"none", "ieee"}:
        yield
        return
    own = _own_precisions(switches)
    torch.set_float32_matmul_precision("highest")
    yield
    torch.set_float32_matmul_precision(overall or "highest")
    for switch, value in zip(switches, own, strict=True):
        switch.fp32_precision = value


def _own_precisions(switches: list[Any]) -> list[str]:
    """Read switches without what they inherit, which must not be pinned on them afterwards."""
    with ExitStack() as undo:
        parents: list[Any] = [torch.backends, torch.backends.cudnn] if switches else []
        for parent in parents:
            undo.callback(setattr, parent, "fp32_precision", parent.fp32_precision)
            parent.fp32_precision = "none"
        return [switch.fp32_precision for switch in switches]


@contextmanager
def repeatably_on(device: str | torch.device) -> Iterator[None]:
    """Ask for full float32 products, and on a GPU for repeatable convolutions."""
    with _full_products, nullcontext() if str(device) == "cpu" else _repeatable_convolutions:
        yield


def convolve(x: Tensor, weight: Tensor, bias: Tensor, stride: int = 1, padding: int = 1) -> Tensor:
    """Convolve images without rounding to TF32, which keeps projections from converging.

    torch's global switch for that cannot be put back as it was, so each call says it.
    """
    if x.is_cuda:
        return convolve_without_tf32(x, weight, bias, stride, padding)
    return functional.conv2d(x, weight, bias, stride, padding)
