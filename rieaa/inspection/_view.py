"""Find the model inside a Pipeline or a search, and translate between it and the user."""

from __future__ import annotations

import copy
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from rieaa._estimator import RiemannianArchetypalAnalysis
from rieaa._inputs.containers import column_labels, readable
from rieaa._inputs.table import Table, dense
from rieaa._inputs.validation import check_data, column_names
from rieaa._numerics.arrays import Array


@dataclass(frozen=True)
class View:
    """A fitted model, with the steps that the user's data pass before they reach it."""

    model: RiemannianArchetypalAnalysis
    steps: list[Any]

    @classmethod
    def of(cls, holder: Any) -> View:
        """Look into Pipelines and searches, however they are nested."""
        steps = _flattened(holder)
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
            return self.inputs(x.to_frame().T)
        return self.inputs(x if hasattr(x, "columns") else dense(x).reshape(1, -1))

    def undone(self, points: Array) -> Array | None:
        """Return the model's points in the user's units, or None if a step cannot be inverted."""
        # A step may work in place, and these points may be the model's own.
        points = points.copy()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*feature names")
            for step in reversed(self.steps):
                # An imputer changes no unit, but refuses to be inverted.
                if type(step).__module__.startswith("sklearn.impute") and (
                    step.n_features_in_ == points.shape[1]
                ):
                    continue
                # A selector would put zeros in the columns that it dropped.
                if hasattr(step, "get_support") or not _is_invertible(step):
                    return None
                points = dense(step.inverse_transform(points))
        return points

    def shown(self, points: Array) -> Array:
        """Return points in the user's units if that is possible, and else as they are."""
        undone = self.undone(points)
        return points if undone is None else undone

    def shown_names(self) -> list[Any]:
        """Return the names of the columns of ``shown`` points."""
        if not self.steps or (undone := self.undone(self.model.archetypes_)) is None:
            return self.names()
        return list(getattr(self.steps[0], "feature_names_in_", _numbered(undone.shape[1])))

    def profiles(self, X: Any) -> tuple[Array, Array, list[Any]]:
        """Return the archetypes, their standard scores in X, and the names of their columns."""
        rows, archetypes = self.rows(X), self.undone(self.model.archetypes_)
        if archetypes is None or not self.steps:
            archetypes, names = self.model.archetypes_, self.names()
        else:
            rows = X if hasattr(X, "toarray") else np.asarray(readable(X, None), dtype=np.float64)
            names = column_labels(X) or _numbered(archetypes.shape[1])
        summary = Table.whole(rows.tocsr() if hasattr(rows, "tocsr") else rows).summary()
        deviations = np.where(summary.variances > 0, np.sqrt(summary.variances), np.inf)
        return archetypes, np.nan_to_num((archetypes - summary.mean) / deviations), names

    def names(self) -> list[Any]:
        """Return the names of the columns that the model sees."""
        names: Any = column_names(self.model)
        if names != list(range(len(names))):
            return names
        if not self.steps or not all(hasattr(s, "get_feature_names_out") for s in self.steps):
            return _numbered(len(names))
        names = None
        for step in self.steps:
            names = step.get_feature_names_out(names)
        return list(names)


def _flattened(holder: Any) -> list[Any]:
    if hasattr(holder, "best_estimator_"):
        return _flattened(holder.best_estimator_)
    if isinstance(holder, Pipeline):
        steps = (step for _, step in holder.steps if step not in (None, "passthrough"))
        return [inner for step in steps for inner in _flattened(step)]
    return [holder]


def _is_invertible(step: Any) -> bool:
    # Without an inverse function, a FunctionTransformer passes values through unchanged.
    lacking = getattr(step, "func", None) is not None and getattr(step, "inverse_func", 0) is None
    return hasattr(step, "inverse_transform") and not lacking


def _numbered(count: int) -> list[str]:
    return [f"x{i}" for i in range(count)]
