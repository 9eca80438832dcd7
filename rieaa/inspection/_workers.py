"""Run joblib's workers without harm to the user's warning filters."""

from __future__ import annotations

import warnings


def kept_warning_filters() -> warnings.catch_warnings:
    """Return a context for running joblib workers, after which the warning filters are as before.

    Workers change the filters for a while, as scikit-learn's own wrapper does. In threads they
    restore each other's changes, and could leave the user's warnings muted.
    """
    return warnings.catch_warnings()
