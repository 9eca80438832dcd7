"""Give a warning at the user's own line."""

from __future__ import annotations

import inspect
import warnings

# These may stand between the user's line and the warning, as a Pipeline or a cache does.
_INNER_PACKAGES = ("rieaa.", "sklearn.", "joblib.")


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first line outside the package, however deep within it this is."""
    frame = inspect.currentframe()
    stacklevel = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_INNER_PACKAGES):
        frame = frame.f_back
        stacklevel += 1
    warnings.warn(message, category, stacklevel=stacklevel)
