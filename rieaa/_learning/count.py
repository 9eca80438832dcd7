"""Settle the number of archetypes: the user's, or the one that the hull's likelihood prefers."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from statistics import fmean
from typing import Any

import numpy as np

from rieaa._inputs.data_warnings import warn_largest_count
from rieaa._inputs.samples import Samples
from rieaa._learning.problem import Fold, Problem
from rieaa._learning.selection import Trials
from rieaa._learning.settings import Settings
from rieaa._learning.training.workspace import Workspace

MOST_ARCHETYPES = 10
_LEAST_ROWS_EACH = 3
# Fewer held-out rows than this leave the count to chance, so then a few folds are averaged.
_STEADY_ROWS, _MOST_FOLDS = 200, 3


# Given rows, the settings of a fit to them.
Plan = Callable[[Samples], Settings]


def choose_counts(
    count: int | str, rows: Samples, labels: np.ndarray | None, plan: Plan, workspace: Workspace
) -> tuple[Trials, dict[Any, Any]]:
    """Return the trials of the chosen counts, and all counts' scores: with labels, by class."""
    fold = Fold(rows, plan(rows), workspace)
    if isinstance(count, int):
        return Trials(Problem(fold, (count,) * rows.n_classes)), {}
    if labels is None:
        folds = [_trials_by_count(each, 2) for each in _steady_folds(fold)]
        warn_largest_count({None: (scores := _scores(folds))})
        return folds[0][_best(scores)], scores
    by_class = {}
    for label, group in zip(labels.tolist(), rows.by_class(np.arange(len(rows))), strict=True):
        table = replace(rows.table[group], classes=np.zeros(len(group), np.intp))
        own = replace(rows, table=table, summary=table.summary())
        by_class[label] = _scores([_trials_by_count(Fold(own, plan(own), workspace), 1)])
    warn_largest_count(by_class)
    return Trials(Problem(fold, tuple(map(_best, by_class.values())))), by_class


def _steady_folds(first: Fold) -> list[Fold]:
    """Add a few folds if one holds out too few rows, unless each would train a flow of its own."""
    if not first.validated or first.settings.flow.n_epochs:
        return [first]
    others = range(1, min(math.ceil(_STEADY_ROWS / len(first.split.validation)), _MOST_FOLDS))
    return [first, *(Fold(first.rows, first.settings, first.workspace, n) for n in others)]


def _trials_by_count(fold: Fold, least: int) -> dict[int, Trials]:
    most = min(max(len(fold.rows) // _LEAST_ROWS_EACH, least), MOST_ARCHETYPES)
    return {count: Trials(Problem(fold, (count,))) for count in range(least, most + 1)}


def _scores(folds: list[dict[int, Trials]]) -> dict[int, float]:
    return {count: _score([fold[count] for fold in folds]) for count in folds[0]}


def _score(folds: list[Trials]) -> float:
    """Return the best hull's mean score. Flat and arms stand in for those that are dear to try."""
    settings, hulls = folds[0].problem.settings, folds[0].candidates
    if settings.hull == "star" or (settings.labelled and "curved" in hulls):
        hulls = ["flat", "arms"] if folds[0].problem.count > 1 else ["flat"]
    hulls = [hull for hull in hulls if hull != "curved"] or hulls
    return max(fmean(trials.evidence(hull).score for trials in folds) for hull in hulls)


def _best(scores: dict[int, float]) -> int:
    return max(scores, key=scores.__getitem__)
