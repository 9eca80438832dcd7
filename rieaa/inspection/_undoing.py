"""Map points from the estimator's features back to the user's columns.

Pipelines and ColumnTransformers are taken apart, and each remaining step is inverted on its own.
The user's samples only show which containers and columns the steps expect.
"""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.compose import ColumnTransformer

from rieaa._numerics.arrays import Array, Indices, evenly_spaced
from rieaa.inspection._inverses import StepFunction, invert
from rieaa.inspection._steps import flatten_steps, silenced, transform_through
from rieaa.inspection._table import UserData, UserTable, is_table

# This many of the user's samples are passed through the steps.
_N_EXAMPLES = 16


def undo_steps(steps: list[BaseEstimator], table: UserTable, points: Array) -> Array:
    """Map points from the output of the steps to the columns of the table that is their input.

    The result has the shape (n_points, n_columns), with NaN in each column that the output of the
    steps does not determine. The levels of a categorical column are never determined.
    """
    if not steps:
        return points
    examples = table.as_container(table.cells(evenly_spaced(len(table), _N_EXAMPLES)))
    with silenced():
        return _undo_in_turn(steps, examples, points)


def _undo_in_turn(steps: list[BaseEstimator], examples: UserData, points: Array) -> Array:
    """Undo consecutive steps, given some inputs of the first one."""
    if not steps:
        return points
    first, *later = steps
    if later:
        points = _undo_in_turn(later, transform_through([first], examples), points)
    if not is_table(examples):
        return np.empty((len(points), 0))

    table = UserTable.of(examples)
    if np.isnan(points).all():
        return np.full((len(points), table.n_columns), np.nan)
    if hasattr(first, "output_indices_"):
        return _undo_by_block(first, table, points)
    return invert(StepFunction.of(first, table), points)


def _undo_by_block(step: ColumnTransformer, table: UserTable, points: Array) -> Array:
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
            undone = _undo_in_turn(flatten_steps(transformer), table.select(columns).X, outputs)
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
    if names and hasattr(table.X, "columns"):
        return _positions([names[column] for column in in_fit], table.column_names)
    return in_fit


def _positions(wanted: list[Any], names: list[Any]) -> Indices:
    position_of = {name: position for position, name in enumerate(names)}
    return np.array([position_of[name] for name in wanted])
