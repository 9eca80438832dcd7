"""The one context in which every fit and every use of a model computes."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import ParamSpec, TypeVar

import numpy as np

from rieaa._runtime.precision import repeatably_on
from rieaa._runtime.threads import is_limited, threads_for

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")


@contextmanager
def computing(large_work: bool, device: str = "cpu") -> Iterator[None]:
    """Set the precision and the threads, and put the user's settings back afterwards."""
    # With AVX-512, OpenBLAS adds up some uninitialised memory in a product of float32, and discards
    # the sum. NumPy can then warn of an invalid value. Results are checked for real NaN anyway.
    with repeatably_on(device), threads_for(large_work), np.errstate(invalid="ignore"):
        yield


def as_in_this_thread(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Make a function compute as the caller does now, in whichever thread it is run."""
    large_work = not is_limited()

    @wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Value:
        with computing(large_work):
            return function(*args, **kwargs)

    return wrapped
