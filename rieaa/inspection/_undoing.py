"""Undo the steps before a model, column by column, for as far as that is possible."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import OneToOneFeatureMixin
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, OrdinalEncoder

from rieaa._inputs.table import dense
from rieaa._numerics.arrays import Array, Indices


@dataclass(frozen=True)
class Undone:
    """Points in the columns of some step's input.

    ``numbers`` is NaN in the columns that could not be undone, and in those that were encoded as
    categories. ``levels`` has the points' levels for each of those, by its position; they too
    are NaN if a later step could not be undone.
    """

    numbers: Array
    levels: dict[int, np.ndarray]

    @property
    def is_whole(self) -> bool:
        """Whether every column came back as a number."""
        return not np.isnan(self.numbers).any()

    def columns(self, chosen: slice) -> Undone:
        """Keep a run of columns."""
        kept = range(self.numbers.shape[1])[chosen]
        levels = {kept.index(j): self.levels[j] for j in self.levels if j in kept}
        return Undone(self.numbers[:, chosen], levels)

    def spread(self, places: Indices, width: int) -> Undone:
        """Put the columns at their places among more, which are unknown."""
        numbers = np.full((len(self.numbers), width), np.nan)
        numbers[:, places] = self.numbers
        return Undone(numbers, {int(places[j]): self.levels[j] for j in self.levels})


def flattened(holder: Any) -> list[Any]:
    """Return the steps of Pipelines and searches, however they are nested."""
    if hasattr(holder, "best_estimator_"):
        return flattened(holder.best_estimator_)
    if isinstance(holder, Pipeline):
        steps = (step for _, step in holder.steps if step not in (None, "passthrough"))
        return [inner for step in steps for inner in flattened(step)]
    return [holder]


def undo(steps: list[Any], points: Array) -> Undone:
    """Take points back through fitted steps."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*feature names")
        return _through(steps, Undone(points, {}))


def _through(steps: list[Any], points: Undone) -> Undone:
    for step in reversed(steps):
        points = _undo_step(step, points)
    return points


def _undo_step(step: Any, points: Undone) -> Undone:
    width: int = vars(step).get("n_features_in_", points.numbers.shape[1])
    unknown = Undone(np.full((len(points.numbers), width), np.nan), {})
    if isinstance(step, ColumnTransformer):
        return _undo_parts(step, points, unknown)
    if hasattr(step, "get_support"):
        return points.spread(step.get_support(indices=True), width)
    if type(step).__module__.startswith("sklearn.impute"):
        # An imputer changes no unit. It may add indicators, or drop a column that was empty.
        n_added = len(step.indicator_.features_) if getattr(step, "indicator_", None) else 0
        kept = points.numbers.shape[1] - n_added == width and hasattr(step, "add_indicator")
        return points.columns(slice(width)) if kept else unknown
    if isinstance(step, FunctionTransformer) and step.inverse_func is None:
        return points if step.func is None else unknown
    known = ~np.isnan(points.numbers).any(axis=0)
    if isinstance(step, OneHotEncoder | OrdinalEncoder):
        levels = _levels(step, points.numbers) if known.all() else unknown.numbers
        return Undone(unknown.numbers, dict(enumerate(levels.T)))
    by_column = isinstance(step, OneToOneFeatureMixin) and not hasattr(step, "categories_")
    # Binning has an inverse, but only for whole bins.
    if not hasattr(step, "inverse_transform") or hasattr(step, "bin_edges_"):
        return unknown
    if not (known.all() or by_column) or hasattr(step, "vocabulary_"):
        return unknown
    # This is a copy, as a step may work in place.
    found = dense(step.inverse_transform(np.nan_to_num(points.numbers)))
    return Undone(np.where(known, found, np.nan) if by_column else found, {})


def _undo_parts(step: Any, points: Undone, found: Undone) -> Undone:
    """Fill in ``found`` from each part of a ColumnTransformer."""
    for name, part, _ in step.transformers_:
        outputs = points.columns(step.output_indices_[name])
        if not outputs.numbers.size:
            continue
        weight = (step.transformer_weights or {}).get(name, 1.0)
        undone = _through(flattened(part), Undone(outputs.numbers / weight, outputs.levels))
        places = np.array(step._transformer_to_input_indices[name])
        if undone.numbers.shape[1] == len(places):
            undone = undone.spread(places, step.n_features_in_)
            np.copyto(found.numbers, undone.numbers, where=~np.isnan(undone.numbers))
            found.levels.update(undone.levels)
    return found


def _levels(encoder: Any, codes: Array) -> np.ndarray:
    """Return the levels whose codes are nearest to some that are mixed."""
    if isinstance(encoder, OrdinalEncoder):
        grouped = getattr(encoder, "infrequent_categories_", [None] * codes.shape[1])
        counts = [
            sum(level == level for level in levels) - (0 if rare is None else len(rare) - 1)
            for levels, rare in zip(encoder.categories_, grouped, strict=True)
        ]
        return encoder.inverse_transform(codes.round().clip(0, np.subtract(counts, 1)))
    hard, start = np.zeros(codes.shape), 0
    dropped = [None] * encoder.n_features_in_ if encoder.drop_idx_ is None else encoder.drop_idx_
    for count, drop in zip(encoder._n_features_outs, dropped, strict=True):
        block = codes[:, start : start + count]
        # A level that was dropped has the share that the others leave.
        rest = np.full(len(block), -np.inf) if drop is None else 1 - block.sum(axis=1)
        best = np.c_[block, rest].argmax(axis=1)
        hard[:, start : (start := start + count)] = best[:, None] == np.arange(count)
    return encoder.inverse_transform(hard)
