"""Keys for caches and checkpoints, which change with anything that could change the result."""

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

_PACKAGE = Path(__file__).parents[1]
_TRUSTED = ("rieaa", "torch", "numpy", "scipy", "builtins")
# Python fills these in by itself, some of them only once a class has been copied or inspected.
_BOOKKEEPING = {"__slotnames__", "__annotations__", "__firstlineno__", "__doc__", "_abc_impl"}


def fingerprint(inputs: Any) -> str | None:
    """Return a key for the inputs and the code they hold, or None if that cannot be done."""
    try:
        return joblib.hash((_training_code(), _Description().of(inputs)), coerce_mmap=True)
    except MemoryError:
        raise
    except Exception:  # Pickling a user's object can fail in any way.
        return None


@cache
def _training_code() -> str:
    sources = [path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py"))]
    return joblib.hash((sources, str(torch.__version__), np.__version__, sys.version))


class _Description:
    """Reduces objects to plain values. Pickles hold addresses, and name code without holding it."""

    def __init__(self) -> None:
        self.seen: dict[int, tuple[int, Any]] = {}

    def of(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            return value.detach().cpu().numpy(), value.requires_grad
        if isinstance(value, dict):
            return [(self.of(key), self.of(item)) for key, item in value.items()]
        if isinstance(value, tuple | list):
            return [self.of(item) for item in value]
        if isinstance(value, set | frozenset):
            return sorted(joblib.hash(self.of(item)) for item in value)
        if isinstance(value, ModuleType):
            return value.__name__, str(getattr(value, "__version__", ""))
        if isinstance(value, CodeType):
            return value.co_code, value.co_names, value.co_varnames, self.of(value.co_consts)
        if isinstance(value, MethodType):
            return self.of([value.__func__, value.__self__])
        if isinstance(value, staticmethod | classmethod):
            return self.of(value.__func__)
        if isinstance(value, property):
            return self.of(value.fget)
        if isinstance(value, partial):
            return self.of([value.func, value.args, value.keywords])
        if id(value) in self.seen:
            return "seen", self.seen[id(value)][0]
        if isinstance(value, type | FunctionType):
            self.seen[id(value)] = len(self.seen), value
            return value.__module__, value.__qualname__, self.of(_code_of(value))
        if isinstance(value, nn.Module) or is_dataclass(value) or not _is_trusted(type(value)):
            self.seen[id(value)] = len(self.seen), value
            return self.of([type(value), value.__reduce_ex__(2)[1:3]])
        return value


def _is_trusted(code: Any) -> bool:
    """Tell whether the versions in the key already stand for this class's or function's code."""
    package = (code.__module__ or "").partition(".")[0]
    if package in _TRUSTED:
        return True
    # A user's module can share its name with a standard one.
    path = getattr(sys.modules.get(package), "__file__", None)
    standard = path is None or path.startswith(sysconfig.get_path("stdlib"))
    return package in sys.stdlib_module_names and standard


def _code_of(code: Any) -> Any:
    """Return all that a user's class or function is made of, and the globals that it reads."""
    if isinstance(code, type):
        if _is_trusted(code):
            return None
        members = {k: v for k, v in vars(code).items() if not isinstance(v, GetSetDescriptorType)}
        return code.__bases__, {k: v for k, v in members.items() if k not in _BOOKKEEPING}
    # Decorators copy the name of what they wrap, so its closure is read in any case.
    closure = [cell.cell_contents for cell in code.__closure__ or ()]
    if _is_trusted(code):
        return closure
    names = sorted(set(_names_in(code.__code__)))
    read = [code.__globals__[name] for name in names if name in code.__globals__]
    # The list grows while it is walked, to follow package.module.value.
    read += closure
    for module in read:
        if isinstance(module, ModuleType) and module.__name__.partition(".")[0] not in _TRUSTED:
            found = [vars(module)[name] for name in names if name in vars(module)]
            read += [value for value in found if all(value is not known for known in read)]
    return code.__code__, code.__defaults__, code.__kwdefaults__, read


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)
