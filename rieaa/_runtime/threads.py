"""Use several threads only for work that is large enough to gain from them.

The threads of torch and of BLAS wait for each other after every operation. On small arrays that
costs more than they save, and on a busy machine it can make a call ten times slower. So small work
runs on one thread, and large work on as many as the user had allowed when the call began.

torch is limited through OpenMP, which keeps a number for each thread of the program. Its own
``set_num_threads`` would also change the default of every thread that starts later.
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


class _State(threading.local):
    # What lifts this thread's limits, while it has any.
    limits: ExitStack | None = None


_this_thread = _State()
# Most builds of BLAS have one number for the whole process. If two threads limited it, the second
# would take the first one's limit for the user's setting, and put that back.
_blas_lock = threading.Lock()


def is_large(n_samples: int, n_features: int, convolves_images: bool = False) -> bool:
    """Tell whether operations on an array of this shape gain from several threads."""
    work_per_value = _CONVOLUTION_FACTOR if convolves_images else 1
    return n_samples * n_features * work_per_value >= _MIN_LARGE_VALUES


def is_limited() -> bool:
    """Tell whether the calling thread is doing small work."""
    return _this_thread.limits is not None


@contextmanager
def threads_for(large_work: bool) -> Iterator[None]:
    """Run on the user's threads if the work is large, and on one otherwise. It may be nested."""
    was_limited = is_limited()
    _set_limited(not large_work)
    try:
        yield
    finally:
        _set_limited(was_limited)


def _set_limited(should_limit: bool) -> None:
    limits = _this_thread.limits
    if should_limit and limits is None:
        _this_thread.limits = _limit_to_one_thread()
    elif not should_limit and limits is not None:
        _this_thread.limits = None
        limits.close()


def _limit_to_one_thread() -> ExitStack:
    # torch sets a thread's number on its first use, which would undo the limit.
    torch.get_num_threads()
    openmp, blas = _thread_pools()
    limits = ExitStack()
    limits.enter_context(openmp.limit(limits=1))
    if _blas_lock.acquire(blocking=False):
        limits.callback(_blas_lock.release)
        limits.enter_context(blas.limit(limits=1))
    return limits


@cache
def _thread_pools() -> tuple[ThreadpoolController, ThreadpoolController]:
    """Find the libraries once, because that takes longer than projecting a sample."""
    controller = ThreadpoolController()
    # Microsoft's OpenMP is left out. It has one number for the whole process, and is not torch's.
    openmp = controller.select(prefix=["libgomp", "libiomp", "libomp"])
    return openmp, controller.select(user_api="blas")
