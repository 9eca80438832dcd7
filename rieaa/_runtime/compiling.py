"""The settings with which numba compiles. Using them loads numba, which is slow."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba

from rieaa._private_apis import enable_forgiving_cache, njit_without_reference_counts

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that allocates nothing, to run without the GIL."""
    return _inlined(function, fastmath={"contract"})


def compiled_sum(function: Callable[..., Any]) -> Callable[..., Any]:
    """Do the same for a sum, whose terms may be reordered so that several are added at once."""
    return _inlined(function, fastmath={"contract", "reassoc"})


def compiled_with_blas(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that calls ``np.dot``, for which numba must count references."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    enable_forgiving_cache(dispatcher)
    return dispatcher


def _inlined(function: Callable[..., Any], fastmath: set[str]) -> Callable[..., Any]:
    dispatcher = njit_without_reference_counts(
        function, fastmath=fastmath, forceinline=True, **_OPTIONS
    )
    enable_forgiving_cache(dispatcher)
    return dispatcher
