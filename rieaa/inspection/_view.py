"""Find the model inside a Pipeline or a search, and translate between it and the user."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from rieaa._estimator import RiemannianArchetypalAnalysis
from rieaa._inputs.table import dense
from rieaa._inputs.validation import check_data, column_names
from rieaa._numerics.arrays import Array
from rieaa.inspection._columns import Columns, is_table, numbered
from rieaa.inspection._undoing import flattened, undo


@dataclass(frozen=True)
class View:
    """A fitted model, with the steps that the user's data pass before they reach it."""

    model: RiemannianArchetypalAnalysis
    steps: list[Any]

    @classmethod
    def of(cls, holder: Any) -> View:
        """Look into Pipelines and searches, however they are nested."""
        steps = flattened(holder)
        for place, step in enumerate(steps):
            if isinstance(step, RiemannianArchetypalAnalysis):
                check_is_fitted(step)
                return cls(step, steps[:place])
        raise TypeError(
            "Pass a fitted RiemannianArchetypalAnalysis, a Pipeline that holds one, or a search "
            f"over either that was fitted with a refit; got {type(holder).__name__}."
        )

    def inputs(self, X: Any) -> Any:
        """Return X as the model's methods take it."""
        # A step may work in place, and X is the user's.
        X = copy.deepcopy(X) if self.steps else X
        for step in self.steps:
            X = step.transform(X)
        return X

    def rows(self, X: Any) -> Any:
        """Return X as the model sees it, validated."""
        return check_data(self.model, self.inputs(X), reset=False)

    def weights(self, X: Any) -> Array:
        """Return the rows' weights as an array, whatever output the model is set to give."""
        return np.asarray(self.model.transform(self.inputs(X)))

    def point(self, x: Any) -> Any:
        """Return one of the user's rows as the model takes it."""
        if not self.steps:
            return x
        if hasattr(x, "to_frame"):
            # A missing value stays an object, as it may be a category's.
            return self.inputs(
                x.to_frame().T.apply(lambda c: c if c.hasnans else c.infer_objects())
            )
        if hasattr(x, "columns") or isinstance(x, str):
            return self.inputs([x] if isinstance(x, str) else x)
        mixed = getattr(x, "dtype", None) == np.dtype(object)
        return self.inputs((x if mixed else dense(x)).reshape(1, -1))

    def undone(self, points: Array) -> Array | None:
        """Return the model's points in the user's units, or None if a step cannot be inverted."""
        undone = undo(self.steps, points)
        return undone.numbers.copy() if undone.is_whole else None

    def shown(self, points: Array) -> Array:
        """Return points in the user's units if that is possible, and else as they are."""
        undone = self.undone(points)
        return points if undone is None else undone

    def own_columns(self, X: Any) -> tuple[Columns, list[Any], list[Any]]:
        """Return the table to report in, its columns' names, and the steps from it to the model.

        That is X, unless X has no columns, as a list of documents has none.
        """
        if not is_table(X):
            return Columns.of(self.rows(X)), self.names(), []
        table = Columns.of(X)
        return table, table.names if self.steps else self.names(), self.steps

    def archetype_labels(self, names: Sequence[Any] | None) -> list[Any]:
        """Return the user's names for the archetypes, or else their numbers."""
        return checked_names(names, len(self.model.archetypes_))

    def names(self) -> list[Any]:
        """Return the names of the columns that the model sees."""
        names: Any = column_names(self.model)
        if names != list(range(len(names))):
            return names
        if not self.steps or not all(hasattr(s, "get_feature_names_out") for s in self.steps):
            return numbered(len(names))
        names = None
        for step in self.steps:
            names = step.get_feature_names_out(names)
        return list(names)


def checked_names(names: Sequence[Any] | None, count: int) -> list[Any]:
    """Return one name for each of some archetypes; their numbers, if none are given."""
    if names is None:
        return list(range(count))
    if isinstance(names, str) or not len(set(names)) == len(names) == count:
        raise ValueError(f"names must hold {count} different names, one for each archetype.")
    return [names[j] for j in range(count)] if isinstance(names, dict) else list(names)
