"""An attribute that is computed on first use."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Generic, TypeVar

Value = TypeVar("Value")


class lazy(Generic[Value]):  # noqa: N801
    """``functools.cached_property`` without its lock.

    Before Python 3.12 that lock is shared by all instances, so one fit would wait for another.
    """

    def __init__(self, compute: Callable[[Any], Value]) -> None:
        self.compute = compute
        self.__doc__ = compute.__doc__

    def __get__(self, instance: object, owner: type | None = None) -> Value:
        if instance is None:
            return self  # type: ignore[return-value]
        value = self.compute(instance)
        # The stored value hides this descriptor. If two threads compute it, both get the first.
        return vars(instance).setdefault(self.compute.__name__, value)
