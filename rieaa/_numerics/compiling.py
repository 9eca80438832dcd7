"""numba's settings. Import this only on first use, as numba is slow to load."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core.caching import FunctionCache


class _ForgivingCache(FunctionCache):
    """A damaged file or a full disk costs a compilation, and not the fit."""

    def load_overload(self, *args: Any) -> Any:
        try:
            return super().load_overload(*args)
        except Exception:  # Unpickling a damaged file can raise anything.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *args: Any) -> None:
        with suppress(Exception):
            super().save_overload(*args)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that allocates nothing, to run without the GIL."""
    options: dict[str, Any] = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": {"contract"},
        "forceinline": True,
        # Counting references to the arrays would cost more than a small problem does.
        "_nrt": False,
    }
    dispatcher: Any = numba.njit(**options)(function)
    with suppress(RuntimeError):  # Neither the package's folder nor the user's can be written.
        dispatcher._cache = _ForgivingCache(function)
    return dispatcher
