"""Read class labels of any ordinary type, and say why any others are refused."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils.multiclass import type_of_target

from rieaa._inputs.containers import as_numpy
from rieaa._inputs.data_warnings import listed
from rieaa._inputs.frames import find_missing
from rieaa._numerics.arrays import Array

_NOT_LABELS = "y must hold class labels; set use_labels=False to ignore it, as before a regressor."
# Whole numbers hardly repeat if a typical one occurs at most this often, and if there are more than
# this many different ones.
_MAX_REPEATS_OF_AMOUNT = 4
_MAX_LONE_CLASSES = 10

_AS_TEXT = "pass them as text, with [str(label) for label in y]."


def readable_labels(y: Any) -> np.ndarray:
    """Return the labels as an array, in which only text has the dtype object."""
    y = _with_times_as_numpy(y)
    if sparse.issparse(y):
        _refuse_several_targets(y.shape)
        y = y.toarray()
    is_list = isinstance(y, list | tuple)
    # In a list of text, NumPy would turn NaN into "nan".
    labels = np.asarray(y, dtype=object if is_list else None)
    _refuse_several_targets(labels.shape)
    _refuse_missing(labels.ravel(), y.mask if np.ma.isMaskedArray(y) else False)
    if is_list:
        # A ragged list stays as it is, and is refused below.
        with suppress(ValueError):
            labels = np.asarray(y)
    return _with_plain_dtype(labels) if labels.dtype == object else labels


def refuse_other_targets(labels: np.ndarray) -> None:
    """Refuse readable labels that are not classes, such as the target of a regression."""
    target_type = type_of_target(without_bytes(labels), input_name="y")
    if target_type not in ("binary", "multiclass"):
        raise ValueError(
            f"Unknown label type: {target_type}. {_NOT_LABELS} If its values are classes, "
            f"{_AS_TEXT}"
        )


def is_regression_target(y: Any) -> bool:
    """Tell whether y plainly holds amounts: fractions, or whole numbers that hardly repeat."""
    values = np.asarray(as_numpy(y), dtype=object if isinstance(y, list | tuple) else None)
    if values.dtype == object and all(isinstance(value, Real) for value in values.flat):
        values = values.astype(np.float64)
    if values.dtype.kind not in "iuf":
        return False
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    if (distinct % 1).any():
        return True
    if len(distinct) <= _MAX_LONE_CLASSES or np.median(counts) > _MAX_REPEATS_OF_AMOUNT:
        return False
    # Classes of two or three samples, such as people in photographs, are numbered without gaps.
    has_gaps = distinct[-1] - distinct[0] >= len(distinct)
    return bool(has_gaps or np.median(counts) == 1)


def without_bytes(labels: np.ndarray) -> np.ndarray:
    """Decode any labels that are bytes, which scikit-learn's functions refuse."""
    if labels.dtype.kind != "S":
        return labels
    return np.char.decode(labels, "utf-8", "surrogateescape")


def weight_of_each_class(class_weight: Mapping[Hashable, float], classes: np.ndarray) -> Array:
    """Look each class up in a dict, and give 1 to one that has no entry.

    scikit-learn's ``compute_class_weight`` can turn the label "0" into 0, and then miss its key.
    """
    labels = classes.tolist()
    unweighted = [label for label in labels if label not in class_weight]
    unused_keys = [key for key in class_weight if key not in labels]
    # Either is harmless alone, as in a fold that lacks a class. Together they show a wrong key.
    if unweighted and unused_keys:
        raise ValueError(
            f"The classes {listed(unweighted)} are not in class_weight, and its keys "
            f"{listed(unused_keys)} are not in y. Write the keys as y has its labels."
        )
    return np.array([class_weight.get(label, 1) for label in labels], dtype=np.float64)


def _with_times_as_numpy(y: Any) -> Any:
    """Convert like ``as_numpy``, but keep the dtype of dates and durations, and not objects."""
    values = as_numpy(y)
    if not isinstance(values, np.ndarray) or values.dtype != object:
        return values
    native = np.asarray(y)
    return native if native.dtype.kind in "mM" else values


def _with_plain_dtype(labels: np.ndarray) -> np.ndarray:
    """Give objects that are all numbers, all booleans or all bytes the dtype of their kind."""
    types = set(map(type, labels.flat))
    if all(issubclass(label_type, str) for label_type in types):
        return labels
    for kind in (bytes, Real | np.bool_):
        if all(issubclass(label_type, kind) for label_type in types):
            plain = np.array(labels.tolist())
            if plain.dtype != object:
                return plain
    names = " and ".join(sorted(label_type.__name__ for label_type in types))
    if len(types) > 1:
        raise ValueError(f"y has labels of mixed types: {names}. Give them one type, or {_AS_TEXT}")
    raise ValueError(
        f"Unknown label type: y has the dtype object, and holds values of the type {names} that "
        f"NumPy has no dtype for. If they are classes, {_AS_TEXT}"
    )


def _refuse_several_targets(shape: tuple[int, ...]) -> None:
    if math.prod(shape[1:]) > 1:
        raise ValueError(
            f"y should be a 1d array, but has the shape {shape}. {_NOT_LABELS} If it has a column "
            "for each class, pass np.argmax(y, axis=1)."
        )


def _refuse_missing(labels: np.ndarray, is_masked: Any) -> None:
    rows = np.flatnonzero(find_missing(labels) | np.ravel(is_masked))
    if len(rows) > 0:
        raise ValueError(
            f"y has missing labels (None, NaN or NA), in row {listed(rows.tolist())}. Drop "
            "those rows, or give them a class of their own."
        )
