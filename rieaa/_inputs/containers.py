"""Turn the containers that users hold into something that scikit-learn's checks can read.

pandas, polars and AnnData are optional, so their objects are recognised by their attributes.
"""

from __future__ import annotations

import datetime
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rieaa._inputs.data_warnings import listed
from rieaa._inputs.series import SCENE_REMEDY, flattened_series

_TIME_TYPES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)
# How the names of some dtypes begin, in pandas and polars.
_TIME_DTYPES = ("date", "time", "period", "duration")
_TEXT_OR_CATEGORY_DTYPES = ("categor", "enum", "str", "object")
_NESTED_DTYPES = ("list", "array", "large_list", "fixed_size_list")

_PADDING_EXAMPLE = """\
    padded = np.full((len(series), max(map(len, series))), np.nan)
    for row, values in zip(padded, series):
        row[: len(values)] = values"""


def readable(X: Any, image_shape: Sequence[int] | None, series_shape: Any) -> Any:
    """Return X in a form that scikit-learn can validate, or say what to pass instead."""
    _refuse_unsupported_container(X)
    X = tensor_to_numpy(X)
    if hasattr(X, "columns"):
        return _readable_frame(X)
    _refuse_unequal_lengths(X)
    if _is_list_of_images(X):
        X = np.stack([tensor_to_numpy(image) for image in X])
    if isinstance(X, np.ndarray) and X.dtype.kind in "mM":
        raise ValueError("X holds dates or times. Turn them into numbers, such as days.")
    if isinstance(X, list) or getattr(X, "dtype", None) == np.dtype(object):
        X = _with_nan_for_missing(X)
    if getattr(X, "ndim", 2) > 2:
        if series_shape is not None:
            return flattened_series(X, series_shape)
        return _flattened_images(X, image_shape)
    return X


def tensor_to_numpy(values: Any) -> Any:
    """Turn a torch tensor into an array, and pass anything else through."""
    if not isinstance(values, Tensor):
        return values
    tensor = values.detach().cpu().to_dense().resolve_neg()
    if tensor.dtype == torch.bfloat16:  # NumPy has no such dtype.
        tensor = tensor.float()
    return tensor.numpy()


def is_missing(value: Any) -> bool:
    """Recognise None, NaN, NaT and pandas' NA."""
    if value is None or type(value).__name__ == "NAType":
        return True
    # Only NaN and NaT differ from themselves.
    return not isinstance(value, np.ndarray) and bool(value != value)


def column_labels(X: Any) -> list[Any] | None:
    """Return a frame's column labels, of any type, or None if they only count from 0."""
    labels = [
        label.item() if isinstance(label, np.generic) else label
        for label in getattr(X, "columns", ())
    ]
    return None if are_positions(labels) else labels


def are_positions(labels: list[Any]) -> bool:
    """Tell whether column labels are 0, 1, 2 and so on, as those of a frame without names are."""
    return labels == list(range(len(labels)))


def storable(label: object) -> object:
    """Return a column label that a file can hold. Any other, such as a date, becomes its text."""
    if isinstance(label, tuple):
        return tuple(storable(part) for part in label)
    if isinstance(label, np.number):
        label = label.item()
    # NaN becomes text too, because it would not equal itself.
    if isinstance(label, int | float) and not is_missing(label):
        return label
    return str(label)


def columns_holding(X: Any, types: type | tuple[type, ...]) -> list[Any]:
    """Return the labels of a frame's columns that hold any value of these types."""
    labels = getattr(X, "columns", ())
    return [label for label in labels if any(isinstance(value, types) for value in X[label])]


def categorical_columns(X: Any) -> list[Any]:
    """Return the labels of a frame's columns whose values convert to numbers, but are categories.

    Those are unordered categories and whole numbers written as text, with more than two levels.
    """
    found = []
    for position, (label, dtype) in enumerate(_labels_and_dtypes(X)):
        dtype_name = str(dtype).lower()
        if not dtype_name.startswith(_TEXT_OR_CATEGORY_DTYPES):
            continue
        column = X.iloc[:, position] if hasattr(X, "iloc") else X[label]
        levels = {value for value in column if not is_missing(value)}
        # Text that is not all whole numbers is a measurement that was read as text.
        are_codes = all(isinstance(level, str) and level.isdigit() for level in levels)
        is_unordered = dtype_name == "category" and not dtype.ordered
        if len(levels) > 2 and (are_codes or is_unordered):
            found.append(label)
    return found


def _labels_and_dtypes(X: Any) -> list[tuple[Any, Any]]:
    """Pair a frame's column labels with their dtypes. Anything else gives an empty list."""
    return list(zip(getattr(X, "columns", ()), getattr(X, "dtypes", ()), strict=False))


def _refuse_unsupported_container(X: Any) -> None:
    if hasattr(X, "obsm") and hasattr(X, "var_names"):
        raise ValueError(
            "X is an AnnData object. Pass its matrix adata.X, the named table adata.to_df(), or "
            "an embedding such as adata.obsm['X_pca']."
        )
    if hasattr(X, "to_memory"):
        raise ValueError("X is backed by a file. Load it into memory first, with X.to_memory().")
    if np.ma.is_masked(X):
        raise ValueError("X has masked values. Mark them as missing with X.filled(np.nan).")


def _readable_frame(X: Any) -> Any:
    """Refuse a frame with dates or times, and turn any missing objects into NaN."""
    time_columns = []
    object_columns = []
    nested_columns = []
    for label, dtype in _labels_and_dtypes(X):
        dtype_name = str(dtype).lower()
        if dtype_name.startswith(_TIME_DTYPES):
            time_columns.append(label)
        elif dtype_name == "object":
            object_columns.append(label)
        elif dtype_name.startswith(_NESTED_DTYPES):
            nested_columns.append(label)
    nested_columns += [label for label in object_columns if any(map(_is_sequence, X[label]))]
    if nested_columns:
        raise ValueError(
            f"X holds a whole series in each cell of column {listed(nested_columns)}. Stack them "
            "into an array with a column for each time point, pad the shorter ones with NaN, and "
            f"set series_shape:\n\n    series = X[{nested_columns[0]!r}]\n{_PADDING_EXAMPLE}"
        )
    if object_columns:
        time_columns += columns_holding(X[object_columns], _TIME_TYPES)
    if time_columns:
        raise ValueError(
            f"X has dates or times in column {listed(time_columns)}. Drop such columns, or turn "
            "them into numbers, such as days since the first."
        )
    if _is_sparse_without_zeros(X):
        return X.sparse.to_dense()
    # Among other objects, pandas' NA does not convert to a float.
    if object_columns and hasattr(X, "notna"):
        return X.astype(object).where(X.notna(), np.nan)
    return X


def _is_sparse_without_zeros(X: Any) -> bool:
    """Recognise a sparse frame that omits another value than 0, which no sparse matrix can."""
    dtypes = [dtype for _, dtype in _labels_and_dtypes(X)]
    if not all(hasattr(dtype, "fill_value") for dtype in dtypes):
        return False
    return any(is_missing(dtype.fill_value) or dtype.fill_value != 0 for dtype in dtypes)


def _is_sequence(value: object) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


def _refuse_unequal_lengths(X: Any) -> None:
    """Refuse a list of samples of unequal shapes, or a column whose entries are whole samples."""
    is_column = getattr(X, "ndim", None) == 1 and X.dtype == np.dtype(object)
    if not (is_column or isinstance(X, list | tuple)) or not all(map(_is_sequence, X)):
        return
    shapes = sorted({_shape_of(sample) for sample in X})
    if len(shapes) > 1:
        raise ValueError(
            f"The samples of X differ in shape, from {shapes[0]} to {shapes[-1]}. If they are "
            "series of unequal length, pad the shorter ones with NaN, channel by channel, and set "
            f"series_shape:\n\n{_PADDING_EXAMPLE}"
        )
    if is_column and shapes:
        raise ValueError("X holds a whole sample in each entry. Stack them with np.stack(X).")


def _shape_of(sample: Any) -> tuple[int, ...]:
    """Return a sample's shape. That of nested lists is read off their first entries."""
    if not isinstance(sample, list | tuple):
        return tuple(getattr(sample, "shape", ()))
    return (len(sample), *_shape_of(sample[0])) if sample else (0,)


def _is_list_of_images(X: object) -> bool:
    return isinstance(X, list) and len(X) > 0 and np.ndim(tensor_to_numpy(X[0])) > 1


def _with_nan_for_missing(X: Any) -> Any:
    """Turn the missing values in a list or an array of objects into NaN.

    pandas' NA would not convert to a float.
    """
    try:
        values = np.asarray(X)
        if values.dtype != object:
            return X
        missing = np.vectorize(is_missing, otypes=[bool])(values)
    except ValueError:  # Other malformed lists are left to scikit-learn's message.
        return X
    return np.where(missing, np.nan, values) if missing.any() else X


def _flattened_images(X: Any, image_shape: Sequence[int] | None) -> Any:
    """Flatten a stack of images, if they have ``image_shape`` but for axes of length 1."""
    given = tuple(X.shape[1:])
    expected = () if image_shape is None else tuple(int(size) for size in image_shape)
    if [size for size in given if size > 1] != [size for size in expected if size > 1]:
        raise ValueError(
            f"X has the shape {X.shape}, but image_shape is {image_shape}. For a stack of images, "
            "set image_shape=X.shape[1:], with the channels last or the channels first; or flatten "
            "each image with X.reshape(len(X), -1). For a stack of series, set series_shape. "
            f"{SCENE_REMEDY}"
        )
    return np.reshape(X, (len(X), math.prod(given)))
