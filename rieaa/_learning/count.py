"""Settle the number of archetypes: the user's, or the one that the hull's likelihood prefers."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from statistics import fmean
from typing import Any

import numpy as np

from rieaa._inputs.mistakes import mention_largest_count
from rieaa._inputs.rows import Rows
from rieaa._learning.recipe import Fit, SharedSteps
from rieaa._learning.settings import Settings
from rieaa._learning.training.workspace import Workspace

MOST_ARCHETYPES = 10
_LEAST_ROWS_EACH = 3
# Fewer held-out rows than this leave the count to chance, so then a few folds are averaged.
_STEADY_ROWS, _MOST_FOLDS = 200, 3

# Given rows and the count of each of their classes, the settings of a fit.
Plan = Callable[[Rows, tuple[int, ...]], Settings]
Scores = dict[int, float]


def prepare_fit(
    count: int | str, rows: Rows, labels: np.ndarray | None, plan: Plan, workspace: Workspace
) -> tuple[Fit, dict[Any, Any]]:
    """Return the fit to finish, and the scores of any counts tried: with labels, by class."""
    scores: dict[Any, Any] = {}
    if isinstance(count, int):
        counts = (count,) * rows.n_classes
    elif labels is None:
        fits = _fits(rows, 2, plan, workspace)
        scores = _score_counts(fits, plan)
        mention_largest_count({None: scores})
        return fits[_best(scores)], scores
    else:
        groups = rows.by_class(np.arange(len(rows)))
        for label, members in zip(labels.tolist(), groups, strict=True):
            table = replace(rows.table[members], classes=np.zeros(len(members), np.intp))
            fits = _fits(replace(rows, table=table, summary=table.summary()), 1, plan, workspace)
            scores[label] = {count: _quick_score(fit) for count, fit in fits.items()}
        mention_largest_count(scores)
        counts = tuple(map(_best, scores.values()))
    settings = plan(rows, counts)
    return Fit(SharedSteps(rows, settings, workspace), settings), scores


def _fits(
    rows: Rows, least: int, plan: Plan, workspace: Workspace, fold: int = 0
) -> dict[int, Fit]:
    most = min(max(len(rows) // _LEAST_ROWS_EACH, least), MOST_ARCHETYPES)
    shared = SharedSteps(rows, plan(rows, (least,)), workspace, fold)
    return {count: Fit(shared, plan(rows, (count,))) for count in range(least, most + 1)}


def _score_counts(fits: dict[int, Fit], plan: Plan) -> Scores:
    """Score the quick hulls at every count, and add what a curved one gains around the best."""
    first = fits[2]
    if first.candidates == ["curved"]:
        return {count: fit.score("curved") for count, fit in fits.items()}
    n_folds = math.ceil(_STEADY_ROWS / len(first.split.validation)) if first.shared.validated else 1
    others = range(1, min(n_folds, _MOST_FOLDS))
    folds = [fits, *(_fits(first.rows, 2, plan, first.workspace, fold) for fold in others)]
    quick = {count: fmean(_quick_score(fold[count]) for fold in folds) for count in fits}
    scores, waiting = dict(quick), [_best(quick)]
    while waiting:
        count = waiting.pop()
        if "curved" in (fit := fits[count]).candidates:
            score = quick[count] + max(fit.score("curved") - _quick_score(fit), 0)
            if score > max(scores.values()):
                waiting += [other for other in (count - 1, count + 1) if other in fits]
            scores[count] = score
    return scores


def _quick_score(fit: Fit) -> float:
    """Score without training a flow. Flat and arms stand in for a class's hull, and the star."""
    hulls = [hull for hull in fit.candidates if hull != "curved"]
    if fit.settings.hull == "star" or (fit.settings.labelled and "curved" in fit.candidates):
        hulls = ["flat", "arms"] if fit.count > 1 else ["flat"]
    return max(map(fit.score, hulls or ["arms"]))


def _best(scores: Scores) -> int:
    return max(scores, key=scores.__getitem__)
