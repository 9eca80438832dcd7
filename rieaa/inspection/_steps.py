"""Run the steps of a Pipeline forwards and backwards, and probe what they do to the data."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import Pipeline

from rieaa._inputs.frames import as_numbers
from rieaa._inputs.table import dense
from rieaa._inputs.text import holds_amounts_as_text, holds_numbers_as_text
from rieaa._numerics.arrays import Array, Indices, evenly_spaced
from rieaa.inspection._containers import copy_of
from rieaa.inspection._table import Cells, Mask, UserData, UserTable, is_table, numeric_part

# To tell codes from quantities, this many samples are nudged up and down by this share.
_N_NUDGED_SAMPLES = 64
_NUDGE = 1e-4
# An output jumps if its second difference over those nudges exceeds this multiple of its first
# difference, plus this share of its largest value.
_JUMP_FACTOR = 10
_JUMP_TOLERANCE = 1e-3


def flatten_steps(model: BaseEstimator) -> list[BaseEstimator]:
    """Return the steps that data pass through in ``predict``, however Pipelines are nested."""
    if not isinstance(model, Pipeline):
        return [model]
    steps = []
    for _, step in model.steps:
        # A resampler of imbalanced-learn only acts in fit.
        if step not in (None, "passthrough") and not hasattr(step, "fit_resample"):
            steps.extend(flatten_steps(step))
    return steps


def transform_through(steps: list[BaseEstimator], X: UserData) -> UserData:
    """Apply each step's ``transform`` in turn, and leave X as it is."""
    if steps:
        # A step may work in place.
        X = copy_of(X)
    for step in steps:
        X = step.transform(X)
    return X


@contextmanager
def silenced() -> Iterator[None]:
    """Hide the warnings about made-up samples, which are none of the user's doing."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


def numeric_output(steps: list[BaseEstimator], X: UserData) -> Array:
    """Return the numbers that the steps make of X, with NaN in any other columns."""
    return _numeric_values(transform_through(steps, X))


def guess_inverse(steps: list[BaseEstimator], points: Array) -> Array:
    """Apply each ``inverse_transform`` that works, from the last step to the first.

    The result is only a guess, which the caller must check.
    """
    for step in reversed(steps):
        with suppress(Exception), silenced():
            if hasattr(step, "output_indices_"):
                points = _guess_inverse_by_block(step, points)
            else:
                points = _numeric_values(step.inverse_transform(points.copy()))
    return points


def find_categorical(steps: list[BaseEstimator], table: UserTable, cells: Cells) -> Mask:
    """Mark the categorical columns, including those of numbers that the steps treat as codes.

    ``cells`` holds some rows of the table.
    """
    is_categorical = table.is_categorical(cells)
    if not steps:
        return is_categorical
    for column in np.flatnonzero(~is_categorical).tolist():
        if holds_numbers_as_text(cells[:, column]):
            is_categorical[column] = not _is_read_as_amounts(steps, table, column)
    is_categorical[_find_codes(steps, table, np.flatnonzero(~is_categorical))] = True
    return is_categorical


def _is_read_as_amounts(steps: list[BaseEstimator], table: UserTable, column: int) -> bool:
    """Tell whether the steps make the same of a column of text as of the numbers that it spells.

    If they drop it, then digits alone stay text, as a postcode should.
    """
    cells = table.cells(evenly_spaced(len(table), _N_NUDGED_SAMPLES))
    as_text = numeric_output(steps, table.as_container(cells))

    def changes_the_output(offset: float) -> bool:
        converted = cells.copy()
        converted[:, column] = as_numbers(cells[:, column]) + offset
        output = numeric_output(steps, table.as_container(converted))
        return not np.allclose(output, as_text, equal_nan=True)

    try:
        with silenced():
            is_amount = changes_the_output(1) or holds_amounts_as_text(cells[:, column])
            return is_amount and not changes_the_output(0)
    except Exception:
        return False


def _guess_inverse_by_block(step: ColumnTransformer, points: Array) -> Array:
    """Invert each block of a ColumnTransformer's output, as it has no inverse of its own."""
    blocks = []
    for name, columns in step.output_indices_.items():
        transformer = step.named_transformers_.get(name)
        blocks.append(guess_inverse(flatten_steps(transformer), points[:, columns]))
    return np.hstack(blocks)


def _find_codes(steps: list[BaseEstimator], table: UserTable, columns: Indices) -> Indices:
    """Return those of some numeric columns that the steps treat as codes, by bisection."""
    if _responds_smoothly(steps, table, columns):
        return columns[:0]
    if len(columns) <= 1:
        return columns
    return np.concatenate([_find_codes(steps, table, half) for half in np.array_split(columns, 2)])


def _responds_smoothly(steps: list[BaseEstimator], table: UserTable, columns: Indices) -> bool:
    """Check that the steps treat all of these columns as quantities.

    An encoder refuses a code that has been nudged, or takes it for one and the same unknown level
    whichever way it was nudged. Its output then jumps, although the two nudges give equal results.
    """
    cells = table.cells(evenly_spaced(len(table), _N_NUDGED_SAMPLES))

    def outputs_after_scaling(factor: float) -> Array:
        nudged = cells.copy()
        nudged[:, columns] = factor * as_numbers(cells[:, columns])
        X = table.as_container(nudged)
        # Each step's output counts, because a later step may drop the features of an encoder.
        outputs = []
        for step in steps:
            X = transform_through([step], X)
            outputs.append(_numeric_values(X))
        return np.hstack(outputs)

    try:
        with silenced():
            below = outputs_after_scaling(1 - _NUDGE)
            middle = outputs_after_scaling(1)
            above = outputs_after_scaling(1 + _NUDGE)
            first_difference = np.abs(above - below)
            second_difference = np.abs(above + below - 2 * middle)
    except Exception:
        return False
    allowed = _JUMP_FACTOR * first_difference + _JUMP_TOLERANCE * np.abs(middle).max(axis=0)
    return not (second_difference > allowed).any()


def _numeric_values(X: UserData) -> Array:
    """Return a table as floats, with NaN in the columns that are not numeric."""
    if not is_table(X):
        return np.empty((len(X), 0))
    table = UserTable.of(X)
    cells = table.cells(np.arange(len(table)))
    return dense(numeric_part(cells, table.is_categorical(cells)))
