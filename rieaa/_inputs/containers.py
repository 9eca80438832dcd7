"""Turn the containers that users hold into something scikit-learn's checks can read."""

from __future__ import annotations

import contextlib
import datetime
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rieaa._inputs.data_warnings import listed

_TIMES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)


def tensor_to_numpy(values: Any) -> Any:
    """Turn a torch tensor into an array, and pass anything else through."""
    if not isinstance(values, Tensor):
        return values
    values = values.detach().cpu().to_dense().resolve_neg()
    return (values.float() if values.dtype == torch.bfloat16 else values).numpy()


def readable(X: Any, image_shape: Any) -> Any:
    """Return X as a table of numbers, or say what to pass instead."""
    if hasattr(X, "obsm") and hasattr(X, "var_names"):
        raise ValueError(
            "X is an AnnData object. Pass its matrix adata.X, the named table adata.to_df(), or "
            "an embedding such as adata.obsm['X_pca']."
        )
    if hasattr(X, "to_memory"):
        raise ValueError("X is backed by a file. Load it into memory first, with X.to_memory().")
    if np.ma.is_masked(X):
        raise ValueError("X has masked values. Mark them as missing with X.filled(np.nan).")
    X = tensor_to_numpy(X)
    if hasattr(X, "columns"):
        return _plain_frame(X)
    if isinstance(X, list) and X and np.ndim(tensor_to_numpy(X[0])) > 1:
        X = np.stack([tensor_to_numpy(image) for image in X])
    if isinstance(X, np.ndarray) and X.dtype.kind in "mM":
        raise ValueError("X holds dates or times. Turn them into numbers, such as days.")
    if isinstance(X, list) or getattr(X, "dtype", None) == np.dtype(object):
        X = _without_na(X)
    return _flattened(X, image_shape) if getattr(X, "ndim", 2) > 2 else X


def column_labels(X: Any) -> list[Any] | None:
    """Return a frame's column names, of any type, unless they only count from 0."""
    labels = list(getattr(X, "columns", ()))
    labels = [label.item() if isinstance(label, np.generic) else label for label in labels]
    return None if labels == list(range(len(labels))) else labels


def storable(label: Any) -> Any:
    """Turn a label that no file holds, such as a date, into its text."""
    if isinstance(label, tuple):
        return tuple(map(storable, label))
    if isinstance(label, np.number):
        label = label.item()
    return label if isinstance(label, int | float) and label == label else str(label)


def is_missing(value: Any) -> bool:
    """Recognise None, NaN, NaT and pandas' NA."""
    if value is None or type(value).__name__ == "NAType":
        return True
    return not isinstance(value, np.ndarray) and bool(value != value)


def columns_holding(X: Any, kinds: Any) -> list[Any]:
    """Return the names of a frame's columns that hold values of these types."""
    names = getattr(X, "columns", ())
    return [name for name in names if any(isinstance(value, kinds) for value in X[name])]


def coded_columns(X: Any) -> list[Any]:
    """Return the names of a frame's columns of unordered categories or text, with over 2 levels."""
    kinds = zip(getattr(X, "columns", ()), getattr(X, "dtypes", ()), strict=False)
    coded = []
    for place, (name, dtype) in enumerate(kinds):
        kind = str(dtype).lower()
        if kind.startswith(("categor", "enum", "str", "object")):
            column = X.iloc[:, place] if hasattr(X, "iloc") else X[name]
            levels = {value for value in column if not is_missing(value)}
            # Text that is not all whole numbers is a measurement that was read as text.
            codes = all(isinstance(level, str) and level.isdigit() for level in levels)
            unordered = kind == "category" and not dtype.ordered
            coded += [name] * (len(levels) > 2 and (codes or unordered))
    return coded


def _plain_frame(X: Any) -> Any:
    kinds = list(zip(X.columns, map(str, getattr(X, "dtypes", ())), strict=False))
    temporal = ("date", "time", "period", "duration")
    dated = [name for name, kind in kinds if kind.lower().startswith(temporal)]
    mixed = [name for name, kind in kinds if kind.lower() == "object"]
    if dated := dated + (columns_holding(X[mixed], _TIMES) if mixed else []):
        raise ValueError(
            f"X has dates or times in column {listed(dated)}. Drop such columns, or turn them "
            "into numbers, such as days since the first."
        )
    # Among other objects, pandas' NA does not convert to a float.
    return X.astype(object).where(X.notna(), np.nan) if mixed and hasattr(X, "notna") else X


def _without_na(X: Any) -> Any:
    """Turn pandas' NA, which does not convert to a float, into NaN."""
    with contextlib.suppress(ValueError):  # Rows of unequal length get scikit-learn's message.
        if (values := np.asarray(X)).dtype == object:
            missing = np.vectorize(is_missing, [bool])(values)
            return np.where(missing, np.nan, values) if missing.any() else X
    return X


def _flattened(X: Any, image_shape: Any) -> Any:
    """Flatten a stack of images, if they have the shape that the model was told."""
    sides = tuple(X.shape[1:])
    told = () if image_shape is None else tuple(map(int, image_shape))
    if [side for side in sides if side > 1] == [side for side in told if side > 1]:
        return np.reshape(X, (len(X), math.prod(sides)))
    raise ValueError(
        f"X has the shape {X.shape}, but image_shape is {image_shape}. For a stack of images, "
        "set image_shape=X.shape[1:], with the channels last or the channels first; or flatten "
        "each image with X.reshape(len(X), -1)."
    )
