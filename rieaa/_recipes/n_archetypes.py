"""Settle the number of archetypes: the user's, or the one with the best validation score."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from statistics import fmean
from typing import Any

import numpy as np

from rieaa._hulls import HULLS
from rieaa._inputs.data_warnings import warn_largest_n_archetypes
from rieaa._inputs.samples import Samples
from rieaa._learning.problem import Fold, Problem
from rieaa._numerics.arrays import Indices
from rieaa._recipes.hull_selection import candidate_hulls, validation_of

# "auto" tries up to this many archetypes, but no more than one for every few distinct samples.
MAX_AUTO_ARCHETYPES = 10
_MIN_SAMPLES_PER_ARCHETYPE = 3
# Fewer validation samples than this leave the choice to chance, so then a few folds are averaged.
_ENOUGH_VALIDATION_SAMPLES = 200
_MAX_FOLDS = 3


def choose_n_archetypes(
    n_archetypes: int | str,
    samples: Samples,
    labels: np.ndarray | None,
    make_fold: Callable[[Samples], Fold],
) -> tuple[Problem, dict[Any, Any]]:
    """Return the problem to fit, and the score of each number of archetypes that was tried.

    With labels, each class chooses its own number, and the scores are given for each class.
    """
    fold = make_fold(samples)
    if isinstance(n_archetypes, int):
        return Problem(fold, (n_archetypes,) * samples.n_classes), {}

    if labels is None:
        scores = _scores(_problems_by_size(_enough_folds(fold.for_selection()), smallest=2))
        warn_largest_n_archetypes({None: scores})
        return Problem(fold, (_best(scores),)), scores

    scores_by_class = {}
    by_class = samples.by_class(np.arange(len(samples)))
    for label, members in zip(labels.tolist(), by_class, strict=True):
        class_fold = make_fold(_as_one_class(samples, members)).for_selection()
        scores_by_class[label] = _scores(_problems_by_size([class_fold], smallest=1))
    warn_largest_n_archetypes(scores_by_class)
    best_sizes = tuple(_best(scores) for scores in scores_by_class.values())
    return Problem(fold, best_sizes), scores_by_class


def _enough_folds(first: Fold) -> list[Fold]:
    """Add folds if the first holds out few samples, unless each would have to train a flow."""
    if not first.can_validate or first.settings.flow.n_epochs:
        return [first]
    n_wanted = math.ceil(_ENOUGH_VALIDATION_SAMPLES / len(first.split.validation))
    return [first.other(index) for index in range(min(n_wanted, _MAX_FOLDS))]


def _as_one_class(samples: Samples, members: Indices) -> Samples:
    table = replace(samples.table[members], classes=np.zeros(len(members), np.intp))
    return replace(samples, table=table, summary=table.summary())


def _problems_by_size(folds: list[Fold], smallest: int) -> dict[int, list[Problem]]:
    """Return, for each number of archetypes to try, its problem on each fold."""
    affordable = len(folds[0].samples) // _MIN_SAMPLES_PER_ARCHETYPE
    largest = min(max(affordable, smallest), MAX_AUTO_ARCHETYPES)
    sizes = range(smallest, largest + 1)
    return {size: [Problem(fold, (size,)) for fold in folds] for size in sizes}


def _scores(problems: dict[int, list[Problem]]) -> dict[int, float]:
    """Score each number of archetypes by its best hull."""
    return {
        size: max(_mean_score(name, folds) for name in _hulls_to_score(folds[0]))
        for size, folds in problems.items()
    }


def _mean_score(name: str, folds: list[Problem]) -> float:
    return fmean(HULLS[name].score(validation_of(name, fold)) for fold in folds)


def _hulls_to_score(problem: Problem) -> list[str]:
    """Name the hulls that judge a number of archetypes, avoiding those that are slow to fit."""
    candidates = candidate_hulls(problem)
    quick = [name for name in candidates if not HULLS[name].is_slow_to_validate]
    if quick == candidates:
        return candidates
    if problem.settings.labelled or HULLS[candidates[0]].is_published_model:
        # A short refinement says little about such a fit. So the samples are tried as a simplex
        # and as a tree, which need no flow.
        return ["flat", "arms"] if problem.n_archetypes > 1 else ["flat"]
    return quick or candidates


def _best(scores: dict[int, float]) -> int:
    return max(scores, key=lambda size: scores[size])
