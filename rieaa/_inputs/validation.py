"""Checks on the data that users pass."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import check_array
from sklearn.utils.multiclass import type_of_target
from sklearn.utils.validation import validate_data

from rieaa import _private_apis
from rieaa._inputs.containers import (
    coded_columns,
    columns_holding,
    is_missing,
    readable,
    storable,
    tensor_to_numpy,
)
from rieaa._inputs.data_warnings import listed, warn_categories, warn_other_columns
from rieaa._inputs.table import Table, dense
from rieaa._numerics.arrays import Array

# These are read as they are, and converted a chunk at a time.
_KEPT_DTYPES = [np.float64, np.float32, np.int64, np.int32, np.int16, np.uint16, np.uint8]
_NOT_LABELS = "y must hold class labels; set use_labels=False to ignore it, as before a regressor."
_ENCODING = """\
    levels = OneHotEncoder(handle_unknown="ignore", sparse_output=False)
    encode = make_column_transformer((levels, {}), remainder=StandardScaler())
    model = make_pipeline(encode, model)"""


def check_data(estimator: Any, X: Any, y: Any = "no_validation", *, reset: bool) -> Any:
    """Validate as scikit-learn does, with NaN allowed, and add remedies to its messages."""
    given, X = X, readable(X, estimator.image_shape)
    _check_column_labels(estimator, list(getattr(X, "columns", ())), reset)
    options = {"accept_sparse": "csr", "dtype": _KEPT_DTYPES, "ensure_all_finite": False}
    try:
        checked = validate_data(estimator, X, tensor_to_numpy(y), reset=reset, **options)
    except ValueError as error:
        if "could not convert" in str(error):
            named = f" in the columns {found}" if (found := columns_holding(X, str)) else ""
            raise ValueError(
                f"X contains text{named}: {error}. Drop such columns, or encode them as numbers "
                f"with OneHotEncoder:\n\n{_ENCODING.format(found or '[...]')}"
            ) from error
        if "same order" in str(error):
            remedy = "Reorder the columns with X[list(model.feature_names_in_)]."
            raise ValueError(f"{error}{remedy}") from error
        raise
    _refuse_infinity(estimator, checked[0] if isinstance(checked, tuple) else checked)
    if reset:
        warn_categories(coded_columns(given))
    return checked


def column_names(estimator: Any) -> list[Any]:
    """Return the names of the columns seen in ``fit``; their numbers, if they had none."""
    names = getattr(estimator, "feature_names_in_", getattr(estimator, "_column_labels", None))
    return list(range(estimator.n_features_in_)) if names is None else list(names)


def check_training_data(
    estimator: Any, X: Any, y: Any, sample_weight: Any
) -> tuple[Any, np.ndarray | None, Array]:
    """Return X, the labels if there are any, and each row's weight."""
    if y is None:
        X = check_data(estimator, X, reset=True)
    else:
        _refuse_several_targets(tensor_to_numpy(y))
        _refuse_missing_labels(tensor_to_numpy(y))
        X, y = check_data(estimator, X, y, reset=True)
        try:
            kind = type_of_target(y, input_name="y")
        except TypeError as error:
            raise ValueError("y has labels of mixed types.") from error
        if kind not in ("binary", "multiclass"):
            raise ValueError(f"Unknown label type: {kind}. {_NOT_LABELS}")
    sample_weight = check_sample_weight(sample_weight, X)
    if sample_weight.min() < 0 or not sample_weight.any():
        raise ValueError("sample_weight must not be negative, and not every weight may be zero.")
    return X, y, sample_weight


def check_sample_weight(sample_weight: Any, X: Any) -> Array:
    """Return each row's weight, scaled down if their sums could overflow."""
    sample_weight = _private_apis.check_sample_weight(tensor_to_numpy(sample_weight), X)
    return sample_weight / sample_weight.max() if sample_weight.max() > 1e100 else sample_weight


def check_point(estimator: Any, point: Any, missing: bool = False) -> Array:
    """Return one row, given flat, as a table of one row or as an image, in the shape (1, d)."""
    names = getattr(point, "columns", point.index if hasattr(point, "iloc") else None)
    if names is not None:
        names, expected = list(map(storable, names)), column_names(estimator)
        named = hasattr(estimator, "feature_names_in_") or set(names) == set(expected)
        if named and names != expected:
            raise ValueError(f"A point's feature names must be {expected}, in that order.")
        _check_column_labels(estimator, names, reset=False)
    row, width = dense(tensor_to_numpy(point)), estimator.n_features_in_
    image = None if estimator.image_shape is None else tuple(estimator.image_shape)
    if row.shape not in ((width,), (1, width), image):
        raise ValueError(f"A point must be one row of {width} features; got the shape {row.shape}.")
    if np.isnan(row).any() and not missing:
        raise ValueError("A point must not hold NaN. Fill its missing values with impute first.")
    return check_array(row.reshape(1, -1), ensure_all_finite="allow-nan")


def check_weights(weights: Any, names: list[str]) -> Any:
    """Return weights with their columns in the model's order, if their names show another."""
    given = list(getattr(weights, "columns", ()))
    weights = check_array(tensor_to_numpy(weights), accept_sparse="csr")
    for known in (names, list(range(len(names)))):
        if len(given) == len(known) and set(given) == set(known):
            return weights[:, [given.index(name) for name in known]]
    if set(given) & set(names):
        raise ValueError(f"The weights' columns must be {listed(names)}; got {listed(given)}.")
    return weights


def check_finite(results: Array) -> Array:
    """Return results, unless the computation overflowed."""
    if not np.isfinite(results).all():
        raise ValueError("Some rows are so large that the computation overflows on them.")
    return results


def _check_column_labels(estimator: Any, labels: list[Any], reset: bool) -> None:
    """Keep track of column labels that are not all strings, which scikit-learn ignores."""
    texts = all(isinstance(label, str) for label in labels)
    labels, counted = list(map(storable, labels)), list(range(len(labels)))
    if reset:
        vars(estimator).pop("_column_labels", None)
        if labels != counted and not texts:
            estimator._column_labels = labels
        return
    known = getattr(estimator, "_column_labels", None)
    if known is None:
        if not hasattr(estimator, "feature_names_in_") and set(labels) == set(counted):
            warn_other_columns(labels, counted)
    elif len(labels) == len(known):
        numbers = all(isinstance(label, Real) for label in known)
        if numbers and labels != known and set(labels) == set(known):
            raise ValueError(f"The columns must be in the same order as in fit: {listed(known)}.")
        warn_other_columns(labels, known)


def _refuse_infinity(estimator: Any, X: Any) -> None:
    values = X.data if sparse.issparse(X) else X
    if values.dtype.kind != "f" or not values.size:
        return
    if np.isinf([np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)]).any():
        columns = np.flatnonzero(np.isinf(Table.whole(X).ranges()).any(axis=0))
        names = column_names(estimator)
        raise ValueError(
            f"X contains infinity in column {listed([names[j] for j in columns])}. Replace it "
            "with a number, or with NaN if the value is unknown."
        )


def _refuse_several_targets(y: Any) -> None:
    shape = y.shape if sparse.issparse(y) else np.asarray(y).shape
    if math.prod(shape[1:]) > 1:
        raise ValueError(f"y should be a 1d array, but has the shape {shape}. {_NOT_LABELS}")


def _refuse_missing_labels(y: Any) -> None:
    labels = np.asarray(y).ravel()
    marks = list(map(is_missing, labels)) if labels.dtype == object else labels != labels
    if len(missing := np.flatnonzero(marks)):
        raise ValueError(
            f"y has missing labels (None, NaN or NA), in row {listed(missing.tolist())}. Drop "
            "those rows, or give them a class of their own."
        )
