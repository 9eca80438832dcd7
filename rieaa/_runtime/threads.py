"""Use several threads only for work that is large enough to gain from them.

The threads of torch and of BLAS wait for each other after every operation. On small arrays that
costs more than they save, and on a busy machine it can make a call ten times slower. So small work
runs on one thread, and large work on as many as the user had allowed when the call began.

torch keeps a number for each thread of the program, whereas BLAS has one for the whole process.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import torch
from threadpoolctl import ThreadpoolController

# Work on this many values, or more, is large. With fewer, the threads of torch and of BLAS take
# turns so quickly that they slow each other down, even on an idle machine.
_MIN_LARGE_VALUES = 2**23
# Convolutions do far more work for each value, and all of it in torch. So a value of an image
# counts this many times.
_CONVOLUTION_FACTOR = 2**13


def is_large(n_samples: int, n_features: int, convolves_images: bool = False) -> bool:
    """Tell whether operations on an array of this shape gain from several threads."""
    work_per_value = _CONVOLUTION_FACTOR if convolves_images else 1
    return n_samples * n_features * work_per_value >= _MIN_LARGE_VALUES


@contextmanager
def threads_for(large_work: bool) -> Iterator[None]:
    """Run on the user's threads if the work is large, and on one otherwise. It may be nested."""
    was_limited = getattr(_this_thread, "is_limited", False)
    _set_limited(not large_work)
    try:
        yield
    finally:
        _set_limited(was_limited)


class _Limits:
    """Limits the calling thread, and keeps track of the others that are limited."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._n_limited = 0
        self._users_torch_threads = 1
        self._blas_is_limited = False

    def enter(self) -> ExitStack:
        """Limit the calling thread, and return what undoes that."""
        undo = ExitStack()
        with self._lock:
            torch_threads = torch.get_num_threads()
            if self._n_limited == 0:
                self._users_torch_threads = torch_threads
            elif torch_threads == 1:
                # A new thread inherits torch's latest setting, which is then another call's limit.
                torch_threads = self._users_torch_threads
            self._n_limited += 1
            if torch_threads > 1:
                torch.set_num_threads(1)
                undo.callback(torch.set_num_threads, torch_threads)

            # Only the thread that limits BLAS can free it, so the others leave it alone.
            if not self._blas_is_limited:
                self._blas_is_limited = True
                undo.callback(setattr, self, "_blas_is_limited", False)
                for library in _blas().lib_controllers:
                    blas_threads = library.get_num_threads()
                    if blas_threads not in (1, None):
                        library.set_num_threads(1)
                        undo.callback(library.set_num_threads, blas_threads)
        return undo

    def leave(self, undo: ExitStack) -> None:
        """Put back the settings that ``enter`` changed."""
        with self._lock:
            self._n_limited -= 1
            undo.close()


def _set_limited(is_limited: bool) -> None:
    if is_limited == getattr(_this_thread, "is_limited", False):
        return
    if is_limited:
        _this_thread.undo = _limits.enter()
    else:
        _limits.leave(_this_thread.undo)
    _this_thread.is_limited = is_limited


@cache
def _blas() -> ThreadpoolController:
    """Find the BLAS libraries once, because that takes longer than projecting a sample."""
    return ThreadpoolController().select(user_api="blas")


_limits = _Limits()
_this_thread = threading.local()
