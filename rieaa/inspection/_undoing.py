"""Map points from the estimator's features back to the user's columns.

No kind of step has a rule of its own, and no ``inverse_transform`` is taken on trust. Some of the
user's samples, the reference samples, are passed through the steps. For each step, the candidates
are its outputs together with whatever its inverse makes of them. An input column counts as
recovered only if it is an exact function of the candidates on the reference samples. The same
function is then applied to the candidates of the points.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator

from rieaa._numerics.arrays import Array, evenly_spaced
from rieaa.inspection._steps import guess_inverse, values_at_each_stage
from rieaa.inspection._table import Cells, Mask, UserTable, as_numbers

# Fewer reference samples than this could fit a function by chance, so jittered copies are added.
_MIN_REFERENCE_SAMPLES = 64
# Bounds on the time and the memory that the reference samples take.
_MAX_REFERENCE_SAMPLES = 4000
_MAX_REFERENCE_CELLS = 2**21
# A jittered value moves up by less than its column's largest value divided by this.
_JITTER_DIVISOR = 100
# Values count as equal up to this relative difference, which allows for rounding in float32.
_ROUNDING = 1e-5
# An affine fit with no samples to spare is always exact, so it needs more than this many.
_N_SPARE_SAMPLES = 8
# Singular values below this share of the largest count as zero in that fit.
_RANK_TOLERANCE = 1e-10


def undo_steps(
    steps: list[BaseEstimator], table: UserTable, is_categorical: Mask, points: Array
) -> Array:
    """Map points from the output of the steps to the columns of the table that is their input.

    The result has the shape (n_points, n_columns), with NaN in each column that the output of the
    steps does not determine.
    """
    stages = _reference_stages(steps, table, is_categorical)
    for position in reversed(range(len(steps))):
        points = _undo_step(steps[position], stages[position], stages[position + 1], points)
    return points


def _reference_stages(
    steps: list[BaseEstimator], table: UserTable, is_categorical: Mask
) -> list[Array]:
    """Return the values of the reference samples before each step, and after the last one."""
    n_columns = len(is_categorical)
    max_samples = max(_MAX_REFERENCE_CELLS // n_columns, _MIN_REFERENCE_SAMPLES)
    max_samples = min(max_samples, _MAX_REFERENCE_SAMPLES)
    cells = table.cells(evenly_spaced(len(table), max_samples))
    stages = values_at_each_stage(steps, table.as_container(cells))

    # An affine fit needs more samples than columns.
    n_wanted = max(_MIN_REFERENCE_SAMPLES, min(2 * n_columns, max_samples))
    if len(cells) < n_wanted:
        n_copies = min(_MIN_REFERENCE_SAMPLES + n_columns, max_samples)
        # If a step refuses the made-up samples, the real ones have to do.
        with suppress(Exception):
            copies = _jittered_copies(cells, ~is_categorical, n_copies)
            stages = values_at_each_stage(steps, table.as_container(np.vstack([cells, copies])))
    return stages


def _jittered_copies(cells: Cells, is_numeric: Mask, n_copies: int) -> Cells:
    """Repeat the rows, and move each numeric value up by a small random amount."""
    copies = cells[np.arange(n_copies) % len(cells)]
    numbers = np.nan_to_num(as_numbers(copies[:, is_numeric]))
    scales = np.abs(numbers).max(axis=0)
    jitter = np.random.default_rng(0).random(numbers.shape) / _JITTER_DIVISOR
    copies[:, is_numeric] = numbers + jitter * np.where(scales > 0, scales, 1)
    return copies


def _undo_step(step: BaseEstimator, inputs: Array, outputs: Array, points: Array) -> Array:
    """Map points back through one step, given its inputs and outputs for the reference samples."""
    # The reference samples lose the columns that the points lack. Otherwise an inverse could pass
    # the check on the samples, and yet be wrong for the points.
    is_known = ~np.isnan(points).any(axis=0)
    stacked = np.where(is_known, np.vstack([outputs, points]), 0)
    all_candidates = np.hstack([guess_inverse([step], stacked), stacked])
    candidates, point_candidates = np.split(all_candidates, [len(outputs)])
    return _recover_inputs(inputs, candidates, point_candidates)


def _recover_inputs(inputs: Array, candidates: Array, point_candidates: Array) -> Array:
    """Return the points' values in each input column that the candidates determine, or NaN.

    ``inputs`` and ``candidates`` have a row for each reference sample, and ``point_candidates``
    has one for each point. Each column is tried as a copy of the candidate in the same position,
    then as a monotone function of one candidate, and last as an affine function of all of them.
    """
    recovered = np.full((len(point_candidates), inputs.shape[1]), np.nan)
    is_usable = np.isfinite(point_candidates.sum(axis=0))
    candidate_trends = _trends(candidates)

    for j, column in enumerate(inputs.T):
        is_observed = ~np.isnan(column)
        observed = column[is_observed]
        has_counterpart = j < len(is_usable) and is_usable[j]
        if has_counterpart and _is_same(candidates[is_observed, j], observed):
            recovered[:, j] = point_candidates[:, j]
            continue
        # Only a candidate that always moves with this column, or always against it, can do.
        trend = _trends(column)
        n_moves = max(np.abs(trend).sum(), 1)
        is_monotone = is_usable & (np.abs(trend @ candidate_trends) >= n_moves)
        if is_monotone.any():
            recovered[:, j] = _recover_from_one_candidate(
                observed, candidates[:, is_monotone][is_observed], point_candidates[:, is_monotone]
            )

    is_remaining = np.isnan(recovered[0]) & np.isfinite(inputs).all(axis=0)
    if is_remaining.any():
        is_complete = np.isfinite(candidates).all(axis=0) & is_usable
        recovered[:, is_remaining] = _recover_by_affine_fit(
            inputs[:, is_remaining], candidates[:, is_complete], point_candidates[:, is_complete]
        )
    return recovered


def _trends(values: Array) -> NDArray[np.float32]:
    """Return the sign of the change from each of the last reference samples to the next."""
    changes = np.diff(values[-_MIN_REFERENCE_SAMPLES:], axis=0)
    return np.nan_to_num(np.sign(changes)).astype(np.float32)


def _recover_from_one_candidate(column: Array, candidates: Array, point_candidates: Array) -> Array:
    """Recover a column from a copy of it, or else by a straight line, or else by interpolation."""
    for candidate, at_points in zip(candidates.T, point_candidates.T, strict=True):
        if _is_same(candidate, column):
            return at_points

    # The last candidate is an output of the step itself, which no wrong inverse has touched.
    candidate = candidates[:, -1]
    at_points = point_candidates[:, -1]
    if not np.isfinite(candidate).all():
        return np.full_like(at_points, np.nan)

    on_line = _recover_by_affine_fit(column[:, None], candidate[:, None], at_points[:, None])[:, 0]
    if not np.isnan(on_line[0]):
        return on_line

    order = candidate.argsort()
    changes = np.diff(column[order])
    rises_and_falls = changes.min() < 0 < changes.max()
    if rises_and_falls:
        return np.full_like(at_points, np.nan)
    return np.interp(at_points, candidate[order], column[order], left=np.nan, right=np.nan)


def _recover_by_affine_fit(columns: Array, candidates: Array, point_candidates: Array) -> Array:
    """Predict columns at the points by least squares. A column whose fit is not exact gets NaN."""
    centre = candidates.mean(axis=0)
    scales = np.ptp(candidates, axis=0) + 1e-300
    candidates = (candidates - centre) / scales
    point_candidates = (point_candidates - centre) / scales

    intercepts = columns.mean(axis=0)
    slopes, _, rank, _ = np.linalg.lstsq(candidates, columns - intercepts, rcond=_RANK_TOLERANCE)
    largest_residuals = np.abs(candidates @ slopes + intercepts - columns).max(axis=0)
    is_exact = largest_residuals <= _ROUNDING * np.ptp(columns, axis=0)
    is_overdetermined = rank + _N_SPARE_SAMPLES < len(candidates)
    return np.where(is_exact & is_overdetermined, point_candidates @ slopes + intercepts, np.nan)


def _is_same(candidate: Array, column: Array) -> bool:
    """Check that a candidate equals a column up to rounding, on at least one sample."""
    return column.size > 0 and np.abs(candidate - column).max() <= _ROUNDING * np.abs(column).max()
