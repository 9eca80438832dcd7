"""The settings with which numba compiles. Using them loads numba, which is slow."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba

from rieaa._private_apis import WITHOUT_REFERENCE_COUNTS

_PACKAGE_FOLDER = Path(__file__).parents[1]
# The folders that hold compiled code.
_KERNEL_FOLDERS = ("_numerics", "ram")


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that allocates nothing, to run without the GIL."""
    return _compile(function, fastmath={"contract"}, forceinline=True, **WITHOUT_REFERENCE_COUNTS)


def compiled_sum(function: Callable[..., Any]) -> Callable[..., Any]:
    """Do the same for a sum, whose terms may be reordered so that several are added at once."""
    fastmath = {"contract", "reassoc"}
    return _compile(function, fastmath=fastmath, forceinline=True, **WITHOUT_REFERENCE_COUNTS)


def compiled_with_blas(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that calls ``np.dot``, for which numba must count references."""
    return _compile(function)


def _compile(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    # numba's cache only notices a change in a function's own file, and not in those that it calls.
    # It files the machine code under this name, so a change anywhere now leads to another file.
    function.__qualname__ += f"_{_source_key()}"
    return numba.njit(cache=True, nogil=True, error_model="numpy", **options)(function)


@cache
def _source_key() -> str:
    """Hash the files that compiled code is made from."""
    paths = [path for name in _KERNEL_FOLDERS for path in (_PACKAGE_FOLDER / name).glob("*.py")]
    sources = [path.read_bytes() for path in sorted([Path(__file__), *paths])]
    return hashlib.sha256(b"".join(sources)).hexdigest()[:12]
