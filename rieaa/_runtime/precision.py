"""Repeatable arithmetic in full precision, whatever torch's global switches say."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from rieaa._private_apis import convolve_without_tf32

_lock = threading.Lock()


@contextmanager
def repeatably_on(device: str | torch.device) -> Iterator[None]:
    """Ask for matrix products in full float32, and on a GPU for deterministic convolutions."""
    with ExitStack() as stack:
        stack.enter_context(_FULL_PRECISION_PRODUCTS)
        if str(device) != "cpu":
            stack.enter_context(_DETERMINISTIC_CONVOLUTIONS)
        yield


def convolve(x: Tensor, weight: Tensor, bias: Tensor, stride: int = 1) -> Tensor:
    """Apply ``conv2d`` without rounding to TF32, which would keep projections from converging.

    The images are padded with zeros by half of the kernel's size.
    """
    padding = [(size - 1) // 2 for size in weight.shape[2:]]
    if x.is_cuda:
        return convolve_without_tf32(x, weight, bias, stride, padding)
    return functional.conv2d(x, weight, bias, stride, padding)


class _SharedContext:
    """A context that changes global switches, and that several threads can be in at once.

    The first call to enter makes the change, and the last one to leave undoes it.
    """

    def __init__(self, make_context: Callable[[], AbstractContextManager[None]]) -> None:
        self._make_context = make_context
        self._n_active = 0
        self._stack = ExitStack()

    def __enter__(self) -> None:
        with _lock:
            if self._n_active == 0:
                self._stack.enter_context(self._make_context())
            self._n_active += 1

    def __exit__(self, *error: object) -> None:
        with _lock:
            self._n_active -= 1
            if self._n_active == 0:
                self._stack.close()


@contextmanager
def _deterministic_convolutions() -> Iterator[None]:
    cudnn = torch.backends.cudnn
    was_deterministic = cudnn.deterministic
    was_benchmarking = cudnn.benchmark
    cudnn.deterministic = True
    cudnn.benchmark = False
    yield
    cudnn.deterministic = was_deterministic
    cudnn.benchmark = was_benchmarking


@contextmanager
def _full_precision_products() -> Iterator[None]:
    """Keep float32 products from rounding to TF32, which would keep projections from converging.

    torch has one overall switch for that. Newer versions also have one for each back end.
    """
    backends = _backends_with_a_switch()
    overall = _overall_precision()
    backends_are_exact = all(backend.fp32_precision in ("none", "ieee") for backend in backends)
    if overall == "highest" and backends_are_exact:
        yield
        return
    own_precisions = _own_precisions(backends)
    torch.set_float32_matmul_precision("highest")
    yield
    torch.set_float32_matmul_precision(overall or "highest")
    for backend, precision in zip(backends, own_precisions, strict=True):
        backend.fp32_precision = precision


def _backends_with_a_switch() -> list[Any]:
    """List the back ends for matrix products whose precision this version of torch can set."""
    backends = [torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)]
    return [backend for backend in backends if hasattr(backend, "fp32_precision")]


def _overall_precision() -> str | None:
    """Read the overall switch. That fails, and gives None, if the back ends disagree with it."""
    try:
        return torch.get_float32_matmul_precision()
    except RuntimeError:
        return None


def _own_precisions(backends: list[Any]) -> list[str]:
    """Read the back ends' switches without the values that they inherit from their parents.

    Writing an inherited value back would pin it, so that it stopped following the parent.
    """
    if not backends:
        return []
    parents: list[Any] = [torch.backends, torch.backends.cudnn]
    with ExitStack() as undo:
        for parent in parents:
            undo.callback(setattr, parent, "fp32_precision", parent.fp32_precision)
            parent.fp32_precision = "none"
        # This parent can only be set through its context. None leaves the other flags as they are.
        mkldnn_flags: Any = torch.backends.mkldnn.flags
        undo.enter_context(mkldnn_flags(None, None, None, fp32_precision="none"))
        return [backend.fp32_precision for backend in backends]


_DETERMINISTIC_CONVOLUTIONS = _SharedContext(_deterministic_convolutions)
_FULL_PRECISION_PRODUCTS = _SharedContext(_full_precision_products)
