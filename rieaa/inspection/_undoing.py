"""Map points from the estimator's features back to the user's columns.

Pipelines and ColumnTransformers are taken apart, and each remaining step is inverted on its own.
For an exact inverse, the user's samples only show which containers and columns the steps expect.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.compose import ColumnTransformer

from rieaa._numerics.arrays import Array, Indices, evenly_spaced
from rieaa.inspection._inverses import StepFunction, invert
from rieaa.inspection._steps import flatten_steps, silenced, transform_through
from rieaa.inspection._table import UserData, UserTable, is_table, numeric_part

# This many of the user's samples show a step's inputs.
_N_EXAMPLES = 16

# Given a single step, some of its inputs, and points among its outputs, this returns their inputs.
_Solve = Callable[[BaseEstimator, UserTable, Array], Array]


def undo_steps(steps: list[BaseEstimator], table: UserTable, points: Array) -> Array:
    """Map points from the output of the steps to the columns of the table that is their input.

    The result has the shape (n_points, n_columns), with NaN in each column that the output of the
    steps does not determine. The levels of a categorical column are never determined.
    """
    if not steps:
        return points
    with silenced():
        return _undo_in_turn(steps, _examples(table).X, points, _exactly)


def estimate_inputs(
    steps: list[BaseEstimator], table: UserTable, points: Array, sources: sparse.csr_array
) -> Array:
    """Act as ``undo_steps``, but mix what a step leaves undetermined from the points' sources.

    ``sources`` holds each point's shares of the table's rows. They are mixed as that step sees
    them, so behind a logarithm and a PCA, it is the logarithms that are mixed.
    """
    with silenced():
        return _undo_in_turn(steps, table.X, points, partial(_exactly_or_mixed, sources))


def _examples(table: UserTable) -> UserTable:
    return UserTable.of(table.as_container(table.cells(evenly_spaced(len(table), _N_EXAMPLES))))


def _exactly(step: BaseEstimator, table: UserTable, points: Array) -> Array:
    return invert(StepFunction.of(step, table), points)


def _exactly_or_mixed(
    sources: sparse.csr_array, step: BaseEstimator, table: UserTable, points: Array
) -> Array:
    function = StepFunction.of(step, _examples(table))
    exact = invert(function, points)
    if not np.isnan(exact[:, function.is_numeric]).any():
        return exact
    rows = numeric_part(table.cells(np.arange(len(table))), ~function.is_numeric)
    if _normalises_rows(function):
        # The model never saw the size of a row, so the sources' own must not show.
        sizes = np.nansum(np.abs(rows), axis=1, keepdims=True)
        rows = rows * sizes.mean() / np.where(sizes > 0, sizes, 1)
    mixed = (sources @ np.nan_to_num(rows)) / (sources @ ~np.isnan(rows))
    return np.where(np.isnan(exact), mixed, exact)


def _normalises_rows(function: StepFunction) -> bool:
    """Tell whether a step sees the proportions between its inputs, but not their common size."""
    inputs = function.examples
    factors = np.linspace(1, 2, inputs.shape[1])
    with suppress(Exception):
        outputs = function(inputs)
        ignores_size = np.allclose(function(2 * inputs), outputs, equal_nan=True)
        return ignores_size and not np.allclose(function(factors * inputs), outputs, equal_nan=True)
    return False


def _undo_in_turn(
    steps: list[BaseEstimator], examples: UserData, points: Array, solve: _Solve
) -> Array:
    """Undo consecutive steps, given some inputs of the first one."""
    if not steps:
        return points
    first, *later = steps
    if later:
        points = _undo_in_turn(later, transform_through([first], examples), points, solve)
    if not is_table(examples):
        return np.empty((len(points), 0))

    table = UserTable.of(examples)
    if np.isnan(points).all():
        return np.full((len(points), table.n_columns), np.nan)
    if hasattr(first, "output_indices_"):
        return _undo_by_block(first, table, points, solve)
    return solve(first, table, points)


def _undo_by_block(
    step: ColumnTransformer, table: UserTable, points: Array, solve: _Solve
) -> Array:
    """Undo each transformer of a ColumnTransformer. A column may be an input of several."""
    inputs = np.full((len(points), table.n_columns), np.nan)
    factors = step.transformer_weights or {}
    for name, transformer, selection in step.transformers_:
        outputs = points[:, step.output_indices_[name]] / factors.get(name, 1)
        # A single column is given to a transformer of documents, which yields no number for it.
        if outputs.size == 0 or np.isscalar(selection):
            continue
        columns = _selected_columns(step, table, selection)
        # A transformer may refuse the examples, if it is particular about their container.
        with suppress(Exception):
            undone = _undo_in_turn(
                flatten_steps(transformer), table.select(columns), outputs, solve
            )
            inputs[:, columns] = np.where(np.isnan(undone), inputs[:, columns], undone)
    return inputs


def _selected_columns(step: ColumnTransformer, table: UserTable, selection: Any) -> Indices:
    """Return the positions in the table of the columns that one of the transformers is given."""
    names = list(getattr(step, "feature_names_in_", ()))
    if isinstance(selection, slice):
        start, stop = selection.start, selection.stop
        if isinstance(start, str):
            start = names.index(start)
        if isinstance(stop, str):
            # A slice of names includes its end.
            stop = names.index(stop) + 1
        in_fit = np.arange(step.n_features_in_)[start : stop : selection.step]
    elif all(isinstance(column, str) for column in selection):
        in_fit = _positions(list(selection), names)
    else:
        in_fit = np.arange(step.n_features_in_)[np.asarray(selection)]

    # Columns with names may come in another order than in the fit.
    if names and table.frame is not None:
        return _positions([names[column] for column in in_fit], table.column_names)
    return in_fit


def _positions(wanted: list[Any], names: list[Any]) -> Indices:
    position_of = {name: position for position, name in enumerate(names)}
    return np.array([position_of[name] for name in wanted])
