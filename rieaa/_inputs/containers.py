"""Turn the containers that users hold into arrays that scikit-learn's checks can read."""

from __future__ import annotations

import datetime
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from rieaa._inputs.data_warnings import listed
from rieaa._inputs.frames import Frame, find_missing, is_missing, series_as_frame
from rieaa._inputs.series import SCENE_REMEDY, flattened_series
from rieaa._inputs.text import holds_amounts_as_text, holds_numbers_as_text, message_about_text

_TIME_TYPES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)

_PADDING_EXAMPLE = """\
    padded = np.full((len(series), max(map(len, series))), np.nan)
    for row, values in zip(padded, series):
        row[: len(values)] = values"""


def readable(X: Any, image_shape: Sequence[int] | None, series_shape: Any) -> Any:
    """Return X as an array or a sparse matrix with a row for each sample, or say what is wrong."""
    _refuse_unsupported_container(X)
    frame = Frame.of(X)
    if frame is not None:
        return _numbers_in(frame)
    if sparse.issparse(X):
        return X
    if isinstance(X, list | tuple):
        X = [as_numpy(sample) for sample in X]
    X = as_numpy(X)
    _refuse_unequal_lengths(X)
    X = _with_nan_for_missing(X)
    if getattr(X, "ndim", 2) > 2:
        if series_shape is not None:
            return flattened_series(X, series_shape)
        return _flattened_images(X, image_shape)
    return X


def as_numpy(values: Any) -> Any:
    """Turn a tensor, a frame, a Series or any other array into NumPy's. Pass the rest through."""
    if isinstance(values, Tensor):
        tensor = values.detach().cpu().to_dense().resolve_neg()
        if tensor.dtype == torch.bfloat16:  # NumPy has no such dtype.
            tensor = tensor.float()
        return tensor.numpy()
    if isinstance(values, np.ndarray | np.generic) or not hasattr(values, "__array__"):
        return values
    frame = Frame.of(values)
    if frame is not None:
        return frame.column(0)[:, None] if len(frame.labels) == 1 else np.asarray(values)
    column = series_as_frame(values)
    return np.asarray(values) if column is None else column.column(0)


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


def categories_read_as_numbers(X: Any) -> list[Any]:
    """Return the labels of a frame's columns whose values convert to numbers, but are categories.

    Those are unordered categories and whole numbers written as text, with more than two levels.
    """
    frame = Frame.of(X)
    if frame is None or frame.is_sparse:
        return []
    found = []
    for position in np.flatnonzero(~frame.is_number).tolist():
        cells = frame.column(position)
        are_codes = holds_numbers_as_text(cells) and not holds_amounts_as_text(cells)
        is_unordered = frame.is_categorical[position] and not frame.is_ordered(position)
        if (are_codes or is_unordered) and len(set(cells[~find_missing(cells)])) > 2:
            found.append(frame.labels[position])
    return found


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


def _numbers_in(frame: Frame) -> Any:
    """Return a frame's values as numbers, with NaN for any that are missing."""
    if frame.is_number.all():
        return frame.wrapped.to_numpy()
    if frame.is_sparse:
        return frame.native.sparse.to_coo()
    numbers = np.empty((len(frame), len(frame.labels)))
    try:
        for position in range(numbers.shape[1]):
            numbers[:, position] = frame.numbers(position)
    except (TypeError, ValueError) as error:
        columns = list(zip(frame.labels, frame.columns(), strict=True))
        _refuse_nested_and_times(columns)
        other = f"Column {frame.labels[position]!r} of X does not hold numbers: {error}."
        raise ValueError(message_about_text(columns) or other) from error
    return numbers


def _refuse_nested_and_times(columns: list[tuple[Any, np.ndarray]]) -> None:
    nested = [label for label, cells in columns if any(map(_is_sequence, cells))]
    if nested:
        raise ValueError(
            f"X holds a whole series in each cell of column {listed(nested)}. Stack them "
            "into an array with a column for each time point, pad the shorter ones with NaN, and "
            f"set series_shape:\n\n    series = X[{nested[0]!r}]\n{_PADDING_EXAMPLE}"
        )
    times = [label for label, cells in columns if any(map(_is_time, cells))]
    if times:
        raise ValueError(
            f"X has dates or times in column {listed(times)}. Drop such columns, or turn "
            "them into numbers, such as days since the first."
        )


def _is_time(value: object) -> bool:
    return isinstance(value, _TIME_TYPES) or type(value).__name__ == "Period"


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


def _with_nan_for_missing(X: Any) -> Any:
    """Return a list or an array as an array, with NaN for any None or pandas' NA."""
    if not isinstance(X, list | np.ndarray):
        return X
    values = np.asanyarray(X)
    if values.dtype.kind in "mM":
        raise ValueError("X holds dates or times. Turn them into numbers, such as days.")
    if values.dtype.kind in "OU" and values.ndim == 2:
        message = message_about_text(enumerate(values.T))
        if message is not None:
            raise ValueError(message)
    if values.dtype.kind == "U":
        return values.astype(object)
    return np.where(find_missing(values), np.nan, values) if values.dtype == object else values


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
