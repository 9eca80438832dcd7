"""Keys for caches and checkpoints, which change with anything that could change the result.

``joblib.hash`` alone does not serve, because it hashes a pickle. A pickle names a user's class or
function without holding its code, and that of a tensor depends on its address in memory.
"""

from __future__ import annotations

import sys
import sysconfig
from collections.abc import Iterator
from dataclasses import is_dataclass
from functools import cache, partial
from pathlib import Path
from types import CodeType, FunctionType, GetSetDescriptorType, MethodType, ModuleType
from typing import Any

import joblib
import numpy as np
import torch
from torch import Tensor, nn

_PACKAGE_FOLDER = Path(__file__).parents[1]
# The code of these packages, and of the standard library, is not read.
_TRUSTED_PACKAGES = ("rieaa", "torch", "numpy", "scipy", "builtins")
# Python adds these to a class by itself, some of them only once it has been copied or inspected.
_BOOKKEEPING = {"__slotnames__", "__annotations__", "__firstlineno__", "__doc__", "_abc_impl"}
# From this protocol on, ``__reduce_ex__`` gives any object's constructor arguments and state.
_PICKLE_PROTOCOL = 2


def fingerprint(inputs: object) -> str | None:
    """Return a key for the inputs and the code that they hold, or None if they cannot be read."""
    try:
        description = _Describer().describe(inputs)
        return joblib.hash((_environment_key(), description), coerce_mmap=True)
    except MemoryError:
        raise
    except Exception:  # Pickling a user's object can fail in any way.
        return None


@cache
def _environment_key() -> str:
    """Hash this package's source, and the versions of torch, NumPy and Python."""
    sources = [path.read_bytes() for path in sorted(_PACKAGE_FOLDER.rglob("*.py"))]
    return joblib.hash((sources, str(torch.__version__), np.__version__, sys.version))


class _Describer:
    """Reduces objects to plain values that ``joblib.hash`` can take."""

    def __init__(self) -> None:
        # Objects can refer to each other, so each is described once and then named by a number.
        self._numbers_by_id: dict[int, int] = {}
        # Holding on to them keeps their ids from being used again.
        self._described: list[object] = []

    def describe(self, value: Any) -> object:
        """Return plain values that stand for a value's contents and its code."""
        if isinstance(value, Tensor):
            return value.detach().cpu().numpy(), value.requires_grad
        if isinstance(value, dict):
            return [(self.describe(key), self.describe(item)) for key, item in value.items()]
        if isinstance(value, tuple | list):
            return [self.describe(item) for item in value]
        if isinstance(value, set | frozenset):
            return sorted(joblib.hash(self.describe(item)) for item in value)
        if isinstance(value, ModuleType):
            return value.__name__, str(getattr(value, "__version__", ""))
        if isinstance(value, CodeType):
            return value.co_code, value.co_names, value.co_varnames, self.describe(value.co_consts)
        if isinstance(value, MethodType):
            return self.describe([value.__func__, value.__self__])
        if isinstance(value, staticmethod | classmethod):
            return self.describe(value.__func__)
        if isinstance(value, property):
            return self.describe(value.fget)
        if isinstance(value, partial):
            return self.describe([value.func, value.args, value.keywords])
        return self._describe_once(value)

    def _describe_once(self, value: Any) -> object:
        """Describe a class, a function or an instance, any of which may lead back to itself."""
        if id(value) in self._numbers_by_id:
            return "seen", self._numbers_by_id[id(value)]
        if isinstance(value, type | FunctionType):
            self._remember(value)
            parts = _class_parts(value) if isinstance(value, type) else _function_parts(value)
            return value.__module__, value.__qualname__, self.describe(parts)
        if isinstance(value, nn.Module) or is_dataclass(value) or not _is_trusted(type(value)):
            self._remember(value)
            arguments_and_state = value.__reduce_ex__(_PICKLE_PROTOCOL)[1:3]
            return self.describe([type(value), arguments_and_state])
        return value

    def _remember(self, value: object) -> None:
        self._numbers_by_id[id(value)] = len(self._described)
        self._described.append(value)


def _is_trusted(definition: type | FunctionType) -> bool:
    """Tell whether a class or a function belongs to a package whose code need not be read."""
    package = _top_package(definition.__module__ or "")
    if package in _TRUSTED_PACKAGES:
        return True
    if package not in sys.stdlib_module_names:
        return False
    # A user's module can share its name with a standard one.
    path = getattr(sys.modules.get(package), "__file__", None)
    return path is None or path.startswith(sysconfig.get_path("stdlib"))


def _top_package(module_name: str) -> str:
    return module_name.partition(".")[0]


def _class_parts(cls: type) -> object:
    """Return the bases and the members of a user's class, or None for a trusted one."""
    if _is_trusted(cls):
        return None
    members = {
        name: member
        for name, member in vars(cls).items()
        if name not in _BOOKKEEPING and not isinstance(member, GetSetDescriptorType)
    }
    return cls.__bases__, members


def _function_parts(function: FunctionType) -> object:
    """Return the code and the defaults of a user's function, and the values that it reads."""
    # Decorators copy the module's name from what they wrap, so a closure is read in any case.
    closure = [cell.cell_contents for cell in function.__closure__ or ()]
    if _is_trusted(function):
        return closure
    names = sorted(set(_names_in(function.__code__)))
    global_values = [function.__globals__[name] for name in names if name in function.__globals__]
    values = _with_module_members(global_values + closure, names)
    return function.__code__, function.__defaults__, function.__kwdefaults__, values


def _with_module_members(values: list[object], names: list[str]) -> list[object]:
    """Add what these names reach through a user's modules, as in ``package.module.value``."""
    found = list(values)
    # The list grows while it is walked, so that submodules are searched too.
    for value in found:
        if not isinstance(value, ModuleType) or _top_package(value.__name__) in _TRUSTED_PACKAGES:
            continue
        members = [vars(value)[name] for name in names if name in vars(value)]
        found.extend([member for member in members if all(member is not old for old in found)])
    return found


def _names_in(code: CodeType) -> Iterator[str]:
    """Yield the global names and the attributes that some code uses, also in nested functions."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)
