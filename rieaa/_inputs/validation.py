"""Checks on the data that users pass."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from sklearn.utils import check_array
from sklearn.utils.multiclass import type_of_target
from sklearn.utils.validation import validate_data
from torch import Tensor

from rieaa._inputs.rows import dense
from rieaa._numerics.arrays import Array, Indices

# These are read as they are, and converted a chunk at a time.
_KEPT_DTYPES = [np.float64, np.float32, np.int64, np.int32, np.int16, np.uint16, np.uint8]


def untensored(values: Any) -> Any:
    """Turn a torch tensor into an array, and pass anything else through."""
    if not isinstance(values, Tensor):
        return values
    values = values.detach().cpu().to_dense().resolve_neg()
    return (values.float() if values.dtype == torch.bfloat16 else values).numpy()


def check_data(estimator: Any, X: Any, y: Any = "no_validation", *, reset: bool) -> Any:
    """Validate as scikit-learn does, and add a remedy where its message has none."""
    if np.ma.is_masked(X):
        raise ValueError("X has masked values. Fill them in, with SimpleImputer for example.")
    try:
        return validate_data(
            estimator,
            untensored(X),
            untensored(y),
            reset=reset,
            accept_sparse="csr",
            dtype=_KEPT_DTYPES,
        )
    except ValueError as error:
        if "could not convert" in str(error):
            raise ValueError(
                f"X contains text{_text_columns(X)}: {error}. Drop such columns or encode "
                "them as numbers, with OneHotEncoder for example."
            ) from error
        if "same order" in str(error):
            remedy = "Reorder the columns with X[list(model.feature_names_in_)]."
            raise ValueError(f"{error}{remedy}") from error
        raise


def check_training_data(estimator: Any, X: Any, y: Any) -> tuple[Any, np.ndarray | None, Indices]:
    """Return X, the distinct labels if there are any, and each row's class number."""
    if y is None:
        X = check_data(estimator, X, reset=True)
        return X, None, np.zeros(X.shape[0], dtype=np.intp)
    X, y = check_data(estimator, X, y, reset=True)
    try:
        kind = type_of_target(y, input_name="y")
    except TypeError as error:
        raise ValueError("y has missing labels, or labels of mixed types.") from error
    if kind not in ("binary", "multiclass"):
        raise ValueError(
            f"Unknown label type: {kind}. y must hold class labels; set use_labels=False to "
            "ignore it, as before a regressor."
        )
    return X, *np.unique(y, return_inverse=True)


def check_point(estimator: Any, point: Any) -> Array:
    """Return one row, given flat or as a table of one row, in the shape (1, d)."""
    names = getattr(point, "columns", point.index if hasattr(point, "iloc") else None)
    expected = getattr(estimator, "feature_names_in_", None)
    if names is not None and expected is not None and list(names) != list(expected):
        raise ValueError(f"A point's feature names must be {list(expected)}, in that order.")
    row = dense(untensored(point))
    if row.shape not in ((estimator.n_features_in_,), (1, estimator.n_features_in_)):
        raise ValueError(
            f"A point must be one row of {estimator.n_features_in_} features; got the shape "
            f"{row.shape}."
        )
    return check_array(row.reshape(1, -1))


def finite(results: Array) -> Array:
    """Return results, unless the computation overflowed."""
    if not np.isfinite(results).all():
        raise ValueError("Some rows are so large that the computation overflows on them.")
    return results


def _text_columns(X: Any) -> str:
    names = [name for name in getattr(X, "columns", ()) if any(isinstance(v, str) for v in X[name])]
    return f" in the columns {names}" if names else ""
