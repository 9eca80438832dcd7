"""Checks on the data that users pass."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils import check_array
from sklearn.utils.multiclass import type_of_target
from sklearn.utils.validation import validate_data

from rieaa import _private_apis
from rieaa._inputs.containers import (
    are_positions,
    categorical_columns,
    columns_holding,
    is_missing,
    readable,
    storable,
    tensor_to_numpy,
)
from rieaa._inputs.data_warnings import listed, listed_names, warn_categories, warn_other_columns
from rieaa._inputs.series import check_series_shape
from rieaa._inputs.table import Matrix, Table, dense
from rieaa._numerics.arrays import Array

# X is not copied if it has one of these dtypes. It is converted to float64 a chunk at a time.
_KEPT_DTYPES = [np.float64, np.float32, np.int64, np.int32, np.int16, np.uint16, np.uint8]
# Larger sample weights are scaled down, because their sums could overflow.
_MAX_SAMPLE_WEIGHT = 1e100

_NOT_LABELS = "y must hold class labels; set use_labels=False to ignore it, as before a regressor."
_ENCODING_EXAMPLE = """\
    levels = OneHotEncoder(handle_unknown="ignore", sparse_output=False)
    encode = make_column_transformer((levels, {}), remainder=StandardScaler())
    model = make_pipeline(encode, model)"""


class TrainingData(NamedTuple):
    """The validated arguments of ``fit``."""

    X: Matrix
    y: np.ndarray | None
    sample_weight: Array


def check_training_data(
    estimator: BaseEstimator, X: Any, y: ArrayLike | None, sample_weight: ArrayLike | None
) -> TrainingData:
    """Validate the arguments of ``fit``, and record the features' number and names."""
    if y is None:
        X = check_data(estimator, X, reset=True)
        labels = None
    else:
        y = tensor_to_numpy(y)
        _refuse_several_targets(y)
        _refuse_missing_labels(y)
        X, labels = check_data(estimator, X, y, reset=True)
        _refuse_other_targets(labels)
    weights = check_sample_weight(sample_weight, X)
    if weights.min() < 0 or not weights.any():
        raise ValueError("sample_weight must not be negative, and not every weight may be zero.")
    return TrainingData(X, labels, weights)


def check_data(estimator: BaseEstimator, X: Any, y: Any = "no_validation", *, reset: bool) -> Any:
    """Validate as scikit-learn's ``validate_data`` does, and return X, or X and y if y is given.

    Beyond that it allows NaN, reads tensors and stacks of images or series, checks column labels
    that are not strings, and adds remedies to the messages.
    """
    data = readable(X, estimator.image_shape, estimator.series_shape)
    labels = list(getattr(data, "columns", ()))
    if reset:
        _record_column_labels(estimator, labels)
    else:
        _check_column_labels(estimator, labels)

    checked = _validate_with_remedies(estimator, data, tensor_to_numpy(y), reset)
    _refuse_infinity(estimator, checked[0] if isinstance(checked, tuple) else checked)
    if reset:
        warn_categories(categorical_columns(X))
    return checked


def column_names(estimator: BaseEstimator) -> list[Any]:
    """Return the labels of the columns seen in ``fit``, or their positions if they had none."""
    if hasattr(estimator, "feature_names_in_"):
        return list(estimator.feature_names_in_)
    if hasattr(estimator, "_column_labels"):
        return list(estimator._column_labels)
    return list(range(estimator.n_features_in_))


def check_sample_weight(sample_weight: ArrayLike | None, X: Any) -> Array:
    """Return one float64 weight for each sample of X, scaled down if their sum could overflow."""
    weights = _private_apis.check_sample_weight(tensor_to_numpy(sample_weight), X)
    if weights.max() > _MAX_SAMPLE_WEIGHT:
        return weights / weights.max()
    return weights


def check_point(estimator: BaseEstimator, point: Any, missing: bool = False) -> Array:
    """Return one sample in the shape (1, n_features). It may hold NaN if ``missing`` is true.

    It can be given as a vector, as a table of one row, as an image, or as a series with channels.
    """
    _check_point_labels(estimator, point)
    values = dense(tensor_to_numpy(point))
    n_features = estimator.n_features_in_
    allowed_shapes: list[tuple[int, ...]] = [(n_features,), (1, n_features)]
    if estimator.image_shape is not None:
        allowed_shapes.append(tuple(estimator.image_shape))
    if estimator.series_shape is not None:
        grid = check_series_shape(estimator.series_shape, n_features)
        allowed_shapes += [(grid.channels, grid.width), (1, grid.channels, grid.width)]
    if values.shape not in allowed_shapes:
        raise ValueError(
            f"A point must be one row of {n_features} features; got the shape {values.shape}."
        )
    if not missing and np.isnan(values).any():
        raise ValueError("A point must not hold NaN. Fill its missing values with impute first.")
    return check_array(values.reshape(1, -1), ensure_all_finite="allow-nan")


def check_weights(weights: Any, names: list[str]) -> Any:
    """Validate the argument of ``inverse_transform``, whose columns should have these names.

    A frame whose labels are those names, or their positions, is put in the model's order.
    """
    given = list(getattr(weights, "columns", ()))
    weights = check_array(tensor_to_numpy(weights), accept_sparse="csr")
    positions = list(range(len(names)))
    for expected in (names, positions):
        if len(given) == len(expected) and set(given) == set(expected):
            return weights[:, [given.index(label) for label in expected]]
    if not set(given).isdisjoint(names):
        raise ValueError(f"The weights' columns must be {listed(names)}; got {listed(given)}.")
    return weights


def check_finite(results: Array) -> Array:
    """Return the results, unless their computation has overflowed."""
    if not np.isfinite(results).all():
        raise ValueError("Some rows are so large that the computation overflows on them.")
    return results


def _validate_with_remedies(estimator: BaseEstimator, X: Any, y: Any, reset: bool) -> Any:
    try:
        return validate_data(
            estimator,
            X,
            y,
            reset=reset,
            accept_sparse="csr",
            dtype=_KEPT_DTYPES,
            ensure_all_finite=False,
        )
    except ValueError as error:
        if "could not convert" in str(error):
            raise ValueError(_message_about_text(X, error)) from error
        if "same order" in str(error):
            remedy = "Reorder the columns with X[list(model.feature_names_in_)]."
            raise ValueError(f"{error}{remedy}") from error
        raise


def _message_about_text(X: Any, error: ValueError) -> str:
    text_columns = columns_holding(X, str)
    where = f" in the columns {text_columns}" if text_columns else ""
    example = _ENCODING_EXAMPLE.format(text_columns or "[...]")
    return (
        f"X contains text{where}: {error}. Drop such columns, or encode them as numbers with "
        f"OneHotEncoder:\n\n{example}"
    )


def _record_column_labels(estimator: BaseEstimator, labels: list[Any]) -> None:
    """Keep column labels that are not all strings, which scikit-learn does not record."""
    if hasattr(estimator, "_column_labels"):
        del estimator._column_labels
    if all(isinstance(label, str) for label in labels):
        return
    labels = [storable(label) for label in labels]
    if not are_positions(labels):
        estimator._column_labels = labels


def _check_column_labels(estimator: BaseEstimator, labels: list[Any]) -> None:
    """Compare column labels with those of the fit, in the cases that scikit-learn does not."""
    labels = [storable(label) for label in labels]
    fitted = getattr(estimator, "_column_labels", None)
    if fitted is None:
        # If the fit had no labels, only positions in another order show a mistake.
        positions = list(range(len(labels)))
        if not hasattr(estimator, "feature_names_in_") and set(labels) == set(positions):
            warn_other_columns(labels, positions)
        return
    if len(labels) != len(fitted):
        return
    is_reordered = labels != fitted and set(labels) == set(fitted)
    if is_reordered and all(isinstance(label, Real) for label in fitted):
        raise ValueError(f"The columns must be in the same order as in fit: {listed(fitted)}.")
    warn_other_columns(labels, fitted)


def _check_point_labels(estimator: BaseEstimator, point: Any) -> None:
    """Compare the labels of a frame of one row, or of a pandas Series, with those of the fit."""
    if hasattr(point, "columns"):
        labels = [storable(label) for label in point.columns]
    elif hasattr(point, "iloc"):
        labels = [storable(label) for label in point.index]
    else:
        return
    expected = column_names(estimator)
    must_match = hasattr(estimator, "feature_names_in_") or set(labels) == set(expected)
    if must_match and labels != expected:
        raise ValueError(f"A point's feature names must be {expected}, in that order.")
    _check_column_labels(estimator, labels)


def _refuse_infinity(estimator: BaseEstimator, X: Matrix) -> None:
    values = X if isinstance(X, np.ndarray) else X.data
    if values.dtype.kind != "f" or values.size == 0:
        return
    # Unlike isinf, these reductions need no array of the size of X.
    lowest = np.fmin.reduce(values, axis=None)
    highest = np.fmax.reduce(values, axis=None)
    if np.isinf(lowest) or np.isinf(highest):
        features = np.flatnonzero(np.isinf(Table.whole(X).ranges()).any(axis=0))
        raise ValueError(
            f"X contains infinity in column {listed_names(column_names(estimator), features)}. "
            "Replace it with a number, or with NaN if the value is unknown."
        )


def _refuse_several_targets(y: Any) -> None:
    shape = y.shape if sparse.issparse(y) else np.asarray(y).shape
    if math.prod(shape[1:]) > 1:
        raise ValueError(f"y should be a 1d array, but has the shape {shape}. {_NOT_LABELS}")


def _refuse_missing_labels(y: Any) -> None:
    labels = np.asarray(y).ravel()
    if labels.dtype == object:
        missing = np.flatnonzero([is_missing(label) for label in labels])
    else:
        # Only NaN and NaT differ from themselves.
        missing = np.flatnonzero(labels != labels)
    if len(missing) > 0:
        raise ValueError(
            f"y has missing labels (None, NaN or NA), in row {listed(missing.tolist())}. Drop "
            "those rows, or give them a class of their own."
        )


def _refuse_other_targets(y: np.ndarray) -> None:
    """Refuse a target that does not consist of class labels."""
    try:
        target_type = type_of_target(y, input_name="y")
    except TypeError as error:
        raise ValueError("y has labels of mixed types.") from error
    if target_type not in ("binary", "multiclass"):
        raise ValueError(f"Unknown label type: {target_type}. {_NOT_LABELS}")
