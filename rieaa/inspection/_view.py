"""Find the model inside a Pipeline or a search, and translate between it and the user."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.frozen import FrozenEstimator
from sklearn.utils.validation import check_is_fitted

from rieaa._estimator import RiemannianArchetypalAnalysis
from rieaa._inputs.table import dense
from rieaa._inputs.validation import check_data, column_names
from rieaa._numerics.arrays import Array
from rieaa.inspection._columns import Columns, is_table, numbered
from rieaa.inspection._undoing import flattened, inverted, transformed


@dataclass(frozen=True)
class View:
    """A fitted model, with the steps that the user's data pass before they reach it.

    ``later`` are the steps that its weights go on to.
    """

    model: RiemannianArchetypalAnalysis
    steps: list[Any]
    later: list[Any]

    @classmethod
    def of(cls, holder: Any) -> View:
        """Look into Pipelines, searches and other wrappers, however they are nested."""
        if (view := cls._find(holder)) is None:
            raise TypeError(
                "Pass a fitted RiemannianArchetypalAnalysis, a Pipeline that holds one, or a "
                "search or another wrapper that holds exactly one such fit. None was found in "
                f"{' or '.join(type(step).__name__ for step in flattened(holder))}. A search needs "
                "a refit, and CalibratedClassifierCV needs ensemble=False."
            )
        check_is_fitted(view.model)
        return view

    @classmethod
    def _find(cls, holder: Any) -> View | None:
        if isinstance(holder, RiemannianArchetypalAnalysis):
            return cls(holder, [], [])
        steps = flattened(holder)
        for place, step in enumerate(steps):
            inner = step if isinstance(step, RiemannianArchetypalAnalysis) else _wrapped(step)
            if inner is not None and (view := cls._find(inner)):
                return cls(view.model, steps[:place] + view.steps, view.later + steps[place + 1 :])
        return None

    def inputs(self, X: Any) -> Any:
        """Return X as the model's methods take it."""
        return transformed(self.steps, X)

    def rows(self, X: Any) -> Any:
        """Return X as the model sees it, validated."""
        return check_data(self.model, self.inputs(X), reset=False)

    def weights(self, X: Any) -> Array:
        """Return the rows' weights as an array, whatever output the model is set to give."""
        return np.asarray(self.model.transform(self.inputs(X)))

    def one_row(self, x: Any) -> Any:
        """Return one of the user's rows as a table of one row."""
        if hasattr(x, "to_frame"):
            # A missing value stays an object, as it may be a category's.
            return x.to_frame().T.apply(lambda c: c if c.hasnans else c.infer_objects())
        if hasattr(x, "columns") or isinstance(x, str):
            return [x] if isinstance(x, str) else x
        mixed = getattr(x, "dtype", None) == np.dtype(object)
        return (x if mixed else dense(x)).reshape(1, -1)

    def point(self, x: Any) -> Any:
        """Return one of the user's rows as the model takes it."""
        return self.inputs(self.one_row(x)) if self.steps else x

    def shown(self, points: Array) -> Array:
        """Return images in the user's units, if the steps lead from there to them again."""
        undone = inverted(self.steps, points)
        with suppress(Exception), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if np.allclose(dense(self.inputs(undone)), points, atol=1e-4 * np.ptp(points)):
                return undone
        return points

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


def _wrapped(holder: Any) -> Any:
    """Return the fitted estimator that a wrapper hands its rows to, if there is just one."""
    if isinstance(holder, FrozenEstimator):
        return holder.estimator
    fits = [copy.estimator for copy in getattr(holder, "calibrated_classifiers_", ())]
    for name in ("best_estimator_", "estimators_", "estimator_", "regressor_"):
        if not fits and (found := getattr(holder, name, None)) is not None:
            fits = list(found) if name == "estimators_" else [found]
    # Bagging may hand each of its estimators only some columns.
    return fits[0] if len(fits) == 1 and not hasattr(holder, "estimators_features_") else None


def checked_names(names: Sequence[Any] | None, count: int) -> list[Any]:
    """Return one name for each of some archetypes; their numbers, if none are given."""
    if names is None:
        return list(range(count))
    if isinstance(names, str) or not len(set(names)) == len(names) == count:
        raise ValueError(f"names must hold {count} different names, one for each archetype.")
    return [names[j] for j in range(count)] if isinstance(names, dict) else list(names)
