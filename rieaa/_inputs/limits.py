"""How much to hold at once, and the refusal of requests that cannot fit."""

from __future__ import annotations

import os
from typing import Any

from scipy import sparse
from sklearn import get_config

_MIB = 2**20
# Larger chunks are no faster, so a generous working_memory is not used up.
_LARGEST_CHUNK = 192 * _MIB
_DEVICE_CHUNK = 2048 * _MIB
_RESIDENT_ROWS, _RESIDENT_VALUES, _LEAST_CLASS_ROWS = 200_000, 2**26, 10
_SAMPLE_ROWS, _LEAST_SAMPLE_ROWS, _SAMPLE_VALUES = 20_000, 256, 2**24


def samples_per_chunk(
    n_features: int, n_archetypes: int, iso: bool = False, device: str = "cpu"
) -> int:
    """Return how many rows can be projected at once."""
    # The solver holds several k×k matrices per row; the iso-correction, points on each arc.
    copies = 8 + (40 * min(n_archetypes, 25) if iso else 0)
    needed = 8 * (10 * n_archetypes**2 + 30 * n_archetypes + copies * n_features)
    task = f"Projecting one row of {n_features} features onto {n_archetypes} archetypes"
    _require_working_memory(needed, task, "use fewer archetypes")
    if device == "cpu":
        return max(int(min(_working_memory(), _LARGEST_CHUNK) // needed), 1)
    # The points are on the device, which is only fast on many at once.
    on_device = 8 * copies * n_features
    return max(int(min(_working_memory() // (needed - on_device), _DEVICE_CHUNK // on_device)), 1)


def max_resident_samples(X: Any, n_classes: int) -> int:
    """Return how many rows training may hold in float32, along with their class scores."""
    # About eight arrays have a float64 for each row and class.
    per_row, least = 64 * n_classes, min(X.shape[0], _LEAST_CLASS_ROWS * n_classes)
    task = f"Training on {least} rows of {n_classes} classes"
    _require_working_memory(least * per_row, task, "use fewer classes")
    return _dense_rows(X, min(_working_memory() // per_row, _RESIDENT_ROWS), _RESIDENT_VALUES, 16)


def resolve_max_samples(max_samples: int | str, X: Any) -> int:
    """Return how many rows the archetypes and the star are fitted on, as one dense block."""
    n_rows, width = X.shape
    if max_samples == "auto":
        max_samples = _dense_rows(X, _SAMPLE_ROWS, _SAMPLE_VALUES, 32)
    count = min(int(max_samples), n_rows)
    # Dense data show that a block of their size fits; sparse or mapped data do not.
    if sparse.issparse(X) or 8 * count * width > 8 * _SAMPLE_VALUES:
        task = f"Fitting on a dense block of {count} rows by {width} features"
        _require_working_memory(8 * count * width, task, "lower max_samples, use fewer features")
    return count


def check_result_fits(n_rows: int, n_columns: int) -> None:
    """Refuse a result that is larger than the machine's memory."""
    try:
        installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):  # Windows has no sysconf; NumPy will refuse instead.
        return
    if (needed := 8 * n_rows * n_columns) > installed:
        raise MemoryError(
            f"A result of {n_rows} by {n_columns} needs {needed / _MIB:,.0f} MiB, but this "
            f"machine's memory is {installed / _MIB:,.0f} MiB. Ask for fewer rows at a time."
        )


def _dense_rows(X: Any, most_rows: float, most_values: float, bytes_each: int) -> int:
    """Bound a dense block of X. That of sparse data must also fit in the working memory."""
    if sparse.issparse(X):
        most_values = min(most_values, _working_memory() / bytes_each)
    return max(int(min(most_rows, most_values // X.shape[1])), _LEAST_SAMPLE_ROWS)


def _working_memory() -> float:
    return get_config()["working_memory"] * _MIB


def _require_working_memory(needed: int, task: str, remedy: str) -> None:
    if needed > _working_memory():
        raise MemoryError(
            f"{task} needs {needed / _MIB:,.2f} MiB, but scikit-learn's working_memory is "
            f"{_working_memory() / _MIB:,g} MiB. Either {remedy}, or raise the limit with "
            "sklearn.set_config(working_memory=...)."
        )
