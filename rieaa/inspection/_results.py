"""What the tools have in common in how they answer: their results, and their warnings."""

from __future__ import annotations

import inspect
import warnings
from dataclasses import MISSING, dataclass, fields
from typing import Any

from rieaa._inputs.data_warnings import DataWarning


@dataclass(frozen=True)
class Result:
    """A result whose pickles keep working when a later version gives it more fields."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A plain default is found on the class, but the product of a factory is not.
        defaults = {
            field.name: field.default_factory()
            for field in fields(self)
            if field.default_factory is not MISSING
        }
        for name, value in (defaults | state).items():
            object.__setattr__(self, name, value)


def warn_user(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn at the line that called the tool, however deep within the package this is."""
    frame = inspect.currentframe()
    stacklevel = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("rieaa."):
        frame = frame.f_back
        stacklevel += 1
    warnings.warn(message, category, stacklevel=stacklevel)


def kept_warning_filters() -> warnings.catch_warnings:
    """Return a context for running joblib workers, after which the warning filters are as before.

    Workers change the filters for a while, as scikit-learn's own wrapper does. In threads they
    restore each other's changes, and could leave the user's warnings muted.
    """
    return warnings.catch_warnings()
