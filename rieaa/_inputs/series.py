"""Check ``series_shape``, and deal with the ways in which series differ from a table."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from rieaa._inputs.table import Matrix, Table
from rieaa._numerics.arrays import Indices, Mask
from rieaa._parts.grid import Grid

SCENE_REMEDY = (
    "If X is one scene whose pixels are the samples, with the bands last, pass "
    "X.reshape(-1, X.shape[-1])."
)


def grid_of(params: Mapping[str, Any], n_features: int) -> Grid | None:
    """Return how the estimator's parameters fold a sample, or None for a table."""
    if params["series_shape"] is not None:
        return Grid.of_series(params["series_shape"], n_features)
    if params["image_shape"] is not None:
        return Grid.of_images(params["image_shape"])
    return None


def check_series_shape(series_shape: Any, n_features: int) -> Grid:
    """Return the grid of ``series_shape``, if it is well formed and fits the features."""
    sizes = [series_shape] if np.ndim(series_shape) == 0 else list(series_shape)
    are_sizes = all(
        isinstance(size, int | np.integer) and (size > 0 or size == -1) for size in sizes
    )
    if not are_sizes or len(sizes) not in (1, 2) or sizes == [-1, -1]:
        raise ValueError(
            "series_shape must be n_timepoints or (n_channels, n_timepoints), where one size may "
            f"be -1 for the rest; got {series_shape!r}."
        )
    grid = Grid.of_series(series_shape, n_features)
    if grid.channels * grid.width != n_features:
        raise ValueError(
            f"series_shape={series_shape!r} does not fit X, whose samples have {n_features} "
            "values. It must be n_timepoints or (n_channels, n_timepoints)."
        )
    return grid


def flattened_series(X: Any, series_shape: Any) -> Any:
    """Flatten a stack of series of the shape (n_samples, n_channels, n_timepoints)."""
    given = tuple(X.shape[1:])
    n_features = math.prod(given)
    try:
        grid = check_series_shape(series_shape, n_features)
    except ValueError as error:
        raise ValueError(f"{error} {SCENE_REMEDY}") from error
    expected = (grid.channels, grid.width)
    if [size for size in given if size > 1] != [size for size in expected if size > 1]:
        raise ValueError(
            f"X has the shape {X.shape}, but series_shape={series_shape!r} means {expected} for "
            "each sample. X must be (n_samples, n_channels, n_timepoints): set "
            "series_shape=X.shape[1:], after X = X.swapaxes(1, 2) if the channels are last. "
            f"{SCENE_REMEDY}"
        )
    return np.reshape(X, (len(X), n_features))


def with_unobserved_points_filled(table: Table, grid: Grid | None) -> Matrix:
    """Return X, in which a time point that no sample observes repeats the nearest observed one.

    Series of unequal length are padded with NaN, so a fold without the longest series observes
    nothing at the end. A table is only taken for padded series if its samples end at different
    features. X is returned as it is if there is nothing to fill.
    """
    X = table.X
    if not isinstance(X, np.ndarray) or (grid is not None and not grid.is_series):
        return X
    # A feature that one sample observes is observed, which settles most data without a full pass.
    if not np.isnan(table.read(slice(0, 1))).any():
        return X
    is_observed = ~np.isnan(table.ranges()[0])
    if is_observed.all():
        return X

    if grid is not None:
        by_channel = is_observed.reshape(grid.channels, grid.width)
        sources = [_nearest_observed(channel) for channel in by_channel]
        offsets = grid.width * np.arange(grid.channels)[:, None]
        return X[:, (sources + offsets).ravel()]
    last = int(np.flatnonzero(is_observed)[-1])
    if not _is_padded(table, last):
        return X
    return X[:, np.minimum(np.arange(table.n_features), last)]


def _nearest_observed(is_observed: Mask) -> Indices:
    """Return the nearest observed point to each point. If there is none, each is its own."""
    points = np.arange(len(is_observed))
    observed = points[is_observed]
    if len(observed) == 0:
        return points
    midpoints = (observed[1:] + observed[:-1]) / 2
    return observed[np.searchsorted(midpoints, points)]


def _is_padded(table: Table, last_observed: int) -> bool:
    """Tell whether some samples end before others, and most have no gap before their end."""
    n_without_gaps = 0
    n_shorter = 0
    for _, chunk in table.chunks():
        missing = np.isnan(chunk[:, : last_observed + 1])
        resumes = (missing[:, :-1] & ~missing[:, 1:]).any(axis=1)
        n_without_gaps += int((~resumes).sum())
        n_shorter += int((~resumes & missing[:, -1]).sum())
    return n_shorter > 0 and n_without_gaps > len(table) / 2
