"""Settle the number of archetypes: the user's, or the one that the hull's likelihood prefers."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from statistics import fmean
from typing import Any

import numpy as np

from rieaa._inputs.data_warnings import warn_largest_count
from rieaa._inputs.rows import Rows
from rieaa._learning.problem import Fold, Problem
from rieaa._learning.selection import Trials
from rieaa._learning.settings import Settings
from rieaa._learning.training.workspace import Workspace

MOST_ARCHETYPES = 10
_LEAST_ROWS_EACH = 3
# Fewer held-out rows than this leave the count to chance, so then a few folds are averaged.
_STEADY_ROWS, _MOST_FOLDS = 200, 3

# Given rows and the count of each of their classes, the settings of a fit.
Plan = Callable[[Rows, tuple[int, ...]], Settings]
Scores = dict[int, float]


def choose_counts(
    count: int | str, rows: Rows, labels: np.ndarray | None, plan: Plan, workspace: Workspace
) -> tuple[Trials, dict[Any, Any]]:
    """Return the trials of the chosen counts, and all counts' scores: with labels, by class."""
    scores: dict[Any, Any] = {}
    if isinstance(count, int):
        counts = (count,) * rows.n_classes
    elif labels is None:
        by_count = _trials_by_count(rows, 2, plan, workspace)
        scores = _score_counts(by_count, plan)
        warn_largest_count({None: scores})
        return by_count[_best(scores)], scores
    else:
        groups = rows.by_class(np.arange(len(rows)))
        for label, group in zip(labels.tolist(), groups, strict=True):
            table = replace(rows.table[group], classes=np.zeros(len(group), np.intp))
            by_count = _trials_by_count(
                replace(rows, table=table, summary=table.summary()), 1, plan, workspace
            )
            scores[label] = {count: _score([trials]) for count, trials in by_count.items()}
        warn_largest_count(scores)
        counts = tuple(map(_best, scores.values()))
    settings = plan(rows, counts)
    return Trials(Problem(Fold(rows, settings, workspace), settings)), scores


def _trials_by_count(
    rows: Rows, least: int, plan: Plan, workspace: Workspace, number: int = 0
) -> dict[int, Trials]:
    most = min(max(len(rows) // _LEAST_ROWS_EACH, least), MOST_ARCHETYPES)
    fold = Fold(rows, plan(rows, (least,)), workspace, number)
    return {count: Trials(Problem(fold, plan(rows, (count,)))) for count in range(least, most + 1)}


def _score_counts(by_count: dict[int, Trials], plan: Plan) -> Scores:
    """Score each count, over a few folds if one holds out too few rows."""
    first = by_count[2].problem.fold
    n_folds = math.ceil(_STEADY_ROWS / len(first.split.validation)) if first.validated else 1
    # Each fold would train a flow of its own.
    others = range(1, 1 if first.settings.flow.n_epochs else min(n_folds, _MOST_FOLDS))
    folds = [by_count, *(_trials_by_count(first.rows, 2, plan, first.workspace, n) for n in others)]
    return {count: _score([fold[count] for fold in folds]) for count in by_count}


def _score(folds: list[Trials]) -> float:
    """Return the best hull's mean score. Flat and arms stand in for those that are dear to try."""
    settings, hulls = folds[0].problem.settings, folds[0].candidates
    if settings.hull == "star" or (settings.labelled and "curved" in hulls):
        hulls = ["flat", "arms"] if folds[0].problem.count > 1 else ["flat"]
    hulls = [hull for hull in hulls if hull != "curved"] or hulls
    return max(fmean(trials.evidence(hull).score for trials in folds) for hull in hulls)


def _best(scores: Scores) -> int:
    return max(scores, key=scores.__getitem__)
