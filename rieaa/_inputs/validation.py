"""Checks on the data that users pass."""

from __future__ import annotations

from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils import assert_all_finite, check_array, check_X_y
from sklearn.utils.validation import validate_data

from rieaa import _private_apis
from rieaa._inputs.containers import (
    are_positions,
    as_numpy,
    categories_read_as_numbers,
    readable,
    storable,
)
from rieaa._inputs.data_warnings import (
    listed,
    listed_names,
    warn_categories,
    warn_far_samples,
    warn_other_columns,
    warn_other_order,
)
from rieaa._inputs.far_samples import OVERFLOW_MESSAGE, farthest_feature
from rieaa._inputs.frames import as_numbers, column_labels, labels_of_sample
from rieaa._inputs.labels import readable_labels, refuse_other_targets
from rieaa._inputs.outliers.codes import NoDataCodes
from rieaa._inputs.series import check_series_shape
from rieaa._inputs.table import Matrix, Table, dense
from rieaa._numerics.arrays import Array

# X is not copied if it has one of these dtypes. It is converted to float64 a chunk at a time.
_KEPT_DTYPES = [np.float64, np.float32, np.int64, np.int32, np.int16, np.uint16, np.uint8]
# Larger sample weights are scaled down, because their sums could overflow.
_MAX_SAMPLE_WEIGHT = 1e100


class TrainingData(NamedTuple):
    """The validated arguments of ``fit``."""

    X: Matrix
    y: np.ndarray | None
    sample_weight: Array


def check_training_data(
    estimator: BaseEstimator, X: Any, y: ArrayLike | None, sample_weight: ArrayLike | None
) -> TrainingData:
    """Validate the arguments of ``fit``, and record the features' number and names."""
    labels = None if y is None else readable_labels(y)
    checked, labels = _check_format(estimator, X, labels, reset=True)
    if labels is not None:
        refuse_other_targets(labels)
    _refuse_infinity(estimator, checked)
    weights = check_training_weights(sample_weight, checked)
    warn_categories(categories_read_as_numbers(X))
    warn_other_order(X, y, "y")
    warn_other_order(X, sample_weight, "sample_weight")
    return TrainingData(checked, labels, weights)


def check_training_weights(sample_weight: Any, X: Matrix) -> Array:
    """Return the sample weights of a fit, which must be non-negative and not all zero."""
    weights = check_sample_weight(sample_weight, X)
    if weights.min() < 0 or not weights.any():
        raise ValueError("sample_weight must not be negative, and not every weight may be zero.")
    return weights


def check_data(estimator: BaseEstimator, X: Any, *, may_be_far: bool = False) -> Matrix:
    """Validate the samples that a fitted estimator is given, and read its no-data codes as NaN.

    It warns if the samples lie far outside the training data, unless ``may_be_far`` is true.
    """
    if not _is_plain_array(estimator, X):
        X, _ = _check_format(estimator, X, reset=False)
    _refuse_infinity(estimator, X)
    X = _with_codes_missing(estimator, X)
    if not may_be_far:
        _check_distance(estimator, X)
    return X


def column_names(estimator: BaseEstimator) -> list[Any]:
    """Return the labels of the columns seen in ``fit``, or their positions if they had none."""
    if hasattr(estimator, "feature_names_in_"):
        return list(estimator.feature_names_in_)
    if hasattr(estimator, "_column_labels"):
        return list(estimator._column_labels)
    return list(range(estimator.n_features_in_))


def check_sample_weight(sample_weight: ArrayLike | None, X: Any) -> Array:
    """Return one float64 weight for each sample of X, scaled down if their sum could overflow."""
    weights = _private_apis.check_sample_weight(as_numpy(sample_weight), X)
    if weights.max() > _MAX_SAMPLE_WEIGHT:
        return weights / weights.max()
    return weights


def check_point(estimator: BaseEstimator, point: Any, missing: bool = False) -> Array:
    """Return one sample in the shape (1, n_features). It may hold NaN if ``missing`` is true.

    It can be given as a vector, as a table of one row, as an image, or as a series with channels.
    """
    _check_point_labels(estimator, point)
    values = as_numpy(point)
    values = dense(values if sparse.issparse(values) else as_numbers(np.asarray(values)))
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
    values = check_array(values.reshape(1, -1), ensure_all_finite="allow-nan")
    values = dense(_with_codes_missing(estimator, values))
    if not missing and np.isnan(values).any():
        raise ValueError(
            "A point must not hold NaN or a no-data code. Fill it in with impute first."
        )
    return values


def check_weights(weights: Any, names: list[str]) -> Any:
    """Validate the argument of ``inverse_transform``, whose columns should have these names.

    A frame whose labels are those names, or their positions, is put in the model's order.
    """
    given = column_labels(weights)
    weights = check_array(as_numpy(weights), accept_sparse="csr")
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
        raise ValueError(OVERFLOW_MESSAGE)
    return results


def _is_plain_array(estimator: BaseEstimator, X: Any) -> bool:
    """Tell whether ``_check_format`` would return X as it is, and without a warning.

    scikit-learn's checks would add a sixth to the time to predict one sample. They also reset
    Python's memory of past warnings, so a loop of calls would repeat each of ours.
    """
    return (
        type(X) is np.ndarray
        and X.dtype in _KEPT_DTYPES
        and X.shape[1:] == (estimator.n_features_in_,)
        and len(X) > 0
        and not hasattr(estimator, "feature_names_in_")
    )


def _check_format(
    estimator: BaseEstimator, X: Any, y: np.ndarray | None = None, *, reset: bool
) -> tuple[Matrix, np.ndarray | None]:
    """Validate X and y as scikit-learn's ``validate_data`` does.

    Beyond that it allows NaN, reads tensors and stacks of images or series, checks column labels
    that are not strings, and adds remedies to the messages.
    """
    labels = column_labels(X)
    if reset:
        _record_column_labels(estimator, labels)
    else:
        _check_column_labels(estimator, labels)
    if labels:
        _check_features(estimator, X, reset)

    data = readable(X, estimator.image_shape, estimator.series_shape)
    options = {"accept_sparse": "csr", "dtype": _KEPT_DTYPES, "ensure_all_finite": False}
    if y is None:
        data = check_array(data, input_name="X", estimator=estimator, **options)
    else:
        data, y = check_X_y(data, y, estimator=estimator, **options)
    if not labels:
        _check_features(estimator, data, reset)
    return data, y


def _check_features(estimator: BaseEstimator, X: Any, reset: bool) -> None:
    """Record the features' number and names, or compare them with those of the fit."""
    try:
        validate_data(estimator, X, reset=reset, skip_check_array=True)
    except ValueError as error:
        if "same order" in str(error):
            remedy = "Reorder the columns with X[list(model.feature_names_in_)]."
            raise ValueError(f"{error}{remedy}") from error
        raise


def _with_codes_missing(estimator: BaseEstimator, X: Matrix) -> Matrix:
    codes = estimator._no_data_codes
    return X if codes is None else NoDataCodes(**codes).as_missing(X)


def _check_distance(estimator: BaseEstimator, X: Matrix) -> None:
    factors = estimator._model.factors
    feature = farthest_feature(X, factors.ranges)
    if feature is not None:
        warn_far_samples(column_names(estimator)[feature], *factors.ranges[:, feature])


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
    labels = [storable(label) for label in labels_of_sample(point)]
    if not labels:
        return
    expected = column_names(estimator)
    must_match = hasattr(estimator, "feature_names_in_") or set(labels) == set(expected)
    if must_match and labels != expected:
        raise ValueError(f"A point's feature names must be {expected}, in that order.")
    _check_column_labels(estimator, labels)


def _refuse_infinity(estimator: BaseEstimator, X: Matrix) -> None:
    try:
        assert_all_finite(X, allow_nan=True)
    except ValueError as error:
        features = np.flatnonzero(np.isinf(Table.whole(X).ranges()).any(axis=0))
        raise ValueError(
            f"X contains infinity in column {listed_names(column_names(estimator), features)}. "
            "Replace it with a number, or with NaN if the value is unknown."
        ) from error
