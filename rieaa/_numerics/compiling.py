"""The settings with which numba compiles. Using them loads numba, which is slow."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from rieaa._private_apis import enable_forgiving_cache, njit_without_reference_counts


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that allocates nothing, to run without the GIL."""
    dispatcher = njit_without_reference_counts(
        function, nogil=True, error_model="numpy", fastmath={"contract"}, forceinline=True
    )
    enable_forgiving_cache(dispatcher)
    return dispatcher
