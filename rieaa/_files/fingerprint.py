"""Keys for caches and checkpoints, which change with anything that could change the result.

``joblib.hash`` alone does not serve, because the pickle of a tensor depends on its address in
memory. A pickle also names a class without holding its code, so a user's own code gets no key.
"""

from __future__ import annotations

import pickle
import sys
from dataclasses import is_dataclass
from functools import cache
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import torch
from torch import Tensor, nn

_PACKAGE_FOLDER = Path(__file__).parents[1]
# The code of these packages is covered by ``_environment_key``.
_KNOWN_PACKAGES = ("rieaa", "torch", "numpy", "scipy", "builtins")


class _UnknownCodeError(Exception):
    """An object's behaviour depends on code that could change unnoticed."""


def fingerprint(inputs: object) -> str | None:
    """Return a key for the inputs, or None if they hold any of the user's code."""
    try:
        return joblib.hash((_environment_key(), _described(inputs)), coerce_mmap=True)
    except _UnknownCodeError:
        return None


@cache
def _environment_key() -> str:
    """Hash this package's source, and the versions of torch, NumPy and Python."""
    sources = [path.read_bytes() for path in sorted(_PACKAGE_FOLDER.rglob("*.py"))]
    return joblib.hash((sources, str(torch.__version__), np.__version__, sys.version))


def _described(value: Any) -> object:
    """Reduce a value to plain ones that ``joblib.hash`` can take."""
    if isinstance(value, Tensor):
        return value.detach().cpu().numpy(), value.requires_grad
    if isinstance(value, dict):
        return [(key, _described(item)) for key, item in value.items()]
    if isinstance(value, tuple | list):
        return [_described(item) for item in value]
    # A function, such as a hook, names its own module. Any other callable has that of its class.
    if callable(value) and str(value.__module__).partition(".")[0] not in _KNOWN_PACKAGES:
        raise _UnknownCodeError
    if isinstance(value, nn.Module) or is_dataclass(value):
        # This is the state that a pickle would hold, without what the object has cached.
        return type(value).__qualname__, _described(_state_of(value))
    return value


def _state_of(value: Any) -> object:
    return value.__reduce_ex__(pickle.DEFAULT_PROTOCOL)[2]
