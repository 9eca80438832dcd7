"""Read the external variables that ``enrichment`` tests."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from numbers import Real

import numpy as np
from scipy import sparse

from rieaa._inputs.containers import is_missing, tensor_to_numpy
from rieaa._inputs.table import dense
from rieaa._numerics.arrays import Array
from rieaa.inspection._table import UserData, is_pandas

# A variable with more levels than this is taken for an identifier or a date, and is refused.
_MAX_LEVELS = 200


def check_aligned(X: UserData, annotations: UserData) -> None:
    """Refuse pandas objects that have the same index labels in different orders."""
    if not (is_pandas(X) and is_pandas(annotations)):
        return
    if not X.index.equals(annotations.index) and set(X.index) == set(annotations.index):
        raise ValueError(
            "annotations has X's rows in another order. Pass annotations.loc[X.index]."
        )


def encode_annotations(annotations: UserData, n_samples: int) -> Iterator[tuple[str, Array]]:
    """Yield the name and the values of each variable, with NaN where it is missing.

    A categorical variable yields an indicator named "name=level" for each of its levels.
    """
    for name, column in _named_columns(annotations):
        yield from _encode_column(name, column, n_samples)


def _named_columns(annotations: UserData) -> list[tuple[Hashable, UserData]]:
    if isinstance(annotations, Mapping):
        return list(annotations.items())
    if hasattr(annotations, "columns"):
        return [(name, annotations[name]) for name in annotations.columns]

    if sparse.issparse(annotations):
        annotations = dense(annotations)
    annotations = tensor_to_numpy(annotations)
    if np.ndim(annotations) == 1:
        name = getattr(annotations, "name", None) or "annotation"
        return [(name, annotations)]
    return [(f"annotation {j}", column) for j, column in enumerate(np.transpose(annotations))]


def _encode_column(name: Hashable, column: UserData, n_samples: int) -> Iterator[tuple[str, Array]]:
    values = np.asarray(tensor_to_numpy(column), dtype=object)
    if values.shape != (n_samples,):
        raise ValueError(f"X has {n_samples} rows, but {name!r} has the shape {values.shape}.")
    missing = np.array([is_missing(value) for value in values])

    holds_numbers = all(isinstance(value, Real | np.bool_) for value in values[~missing])
    if holds_numbers and not _has_categorical_dtype(column):
        yield str(name), np.where(missing, np.nan, values).astype(np.float64)
        return

    texts = values.astype(str)
    levels = np.unique(texts[~missing])
    if len(levels) > _MAX_LEVELS:
        raise ValueError(
            f"{name!r} has {len(levels)} levels, like an identifier or a date. Drop it, group "
            "its levels, or turn it into numbers."
        )
    for level in levels:
        yield f"{name}={level}", np.where(missing, np.nan, texts == level)


def _has_categorical_dtype(column: UserData) -> bool:
    """Recognise the dtype "category" of pandas, and Categorical and Enum of polars."""
    dtype_name = str(getattr(column, "dtype", "")).lower()
    return dtype_name.startswith(("categor", "enum"))
