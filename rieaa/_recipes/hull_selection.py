"""Choose the hull, by fitting each candidate quickly and testing it on validation samples."""

from __future__ import annotations

import math
from statistics import fmean

import numpy as np

from rieaa._hulls import HULLS
from rieaa._learning.problem import Problem
from rieaa._learning.scoring import Validation

# A hull's advantage over the baseline must hold by this many of its standard errors.
_N_STANDARD_ERRORS = 2
# A contest is decided once the best score's margin over the second, times the number of folds,
# reaches this. More makes the choice steadier between seeds, and takes more folds.
_DECISIVE_MARGIN = 0.6
# A close contest ends all the same after this many validation samples, or this many folds.
_ENOUGH_VALIDATION_SAMPLES = 500
_MAX_FOLDS = 5


def choose_hull(problem: Problem) -> tuple[str, dict[str, float]]:
    """Return the name of the best hull, and every candidate's score if there was a choice.

    If the two best hulls score about the same, all are compared on further folds.
    """
    candidates = candidate_hulls(problem)
    baseline = candidates[0]
    if len(candidates) == 1:
        return baseline, {}

    # There is one problem for each fold so far.
    problems = [problem]
    while True:
        scores = {name: _selection_score(name, baseline, problems) for name in candidates}
        *_, runner_up, best = sorted(candidates, key=lambda name: scores[name])
        is_decided = len(problems) * (scores[best] - scores[runner_up]) >= _DECISIVE_MARGIN
        if is_decided or len(problems) >= _max_folds(problem):
            return best, scores
        next_fold = problem.fold.other(index=len(problems))
        problems.append(Problem(next_fold, problem.n_archetypes_per_class))


def candidate_hulls(problem: Problem) -> list[str]:
    """Name the hulls that the fit may end with. The first is the baseline for the others."""
    settings = problem.settings
    if settings.hull != "auto":
        return [settings.hull]
    candidates = [name for name, hull in HULLS.items() if hull.is_candidate(settings)]
    return candidates if _can_compare_hulls(problem) else candidates[:1]


def validation_of(name: str, problem: Problem) -> Validation:
    """Fit and test a candidate hull, once for each problem."""
    return problem.cached(("validation", name), lambda: HULLS[name].validate(problem))


def _can_compare_hulls(problem: Problem) -> bool:
    """Tell whether hulls could differ, and whether there are enough samples to see it."""
    can_bend = problem.samples.n_features > 1 and problem.n_archetypes > 1
    can_fit = problem.n_archetypes <= len(problem.fold.split.train)
    return can_bend and can_fit and problem.fold.can_validate


def _max_folds(problem: Problem) -> int:
    fold_size = len(problem.fold.split.validation)
    n_disjoint_folds = len(problem.samples) // fold_size
    n_enough_folds = math.ceil(_ENOUGH_VALIDATION_SAMPLES / fold_size)
    return min(n_disjoint_folds, n_enough_folds, _MAX_FOLDS)


def _selection_score(name: str, baseline: str, problems: list[Problem]) -> float:
    """Return a hull's mean log-likelihood per validation sample, minus three penalties.

    They are for being non-linear, for the uncertainty of its advantage over the baseline, and for
    archetypes that are not separated.
    """
    hull = HULLS[name]
    own = [validation_of(name, problem) for problem in problems]
    of_baseline = [validation_of(baseline, problem) for problem in problems]
    log_likelihoods = _all_log_likelihoods(own)
    advantages = log_likelihoods - _all_log_likelihoods(of_baseline)
    uncertainty = _N_STANDARD_ERRORS * advantages.std() / len(advantages) ** 0.5
    score = log_likelihoods.mean() - hull.penalty - uncertainty
    if hull.needs_separated_archetypes:
        score -= _excess_separation_penalty(own, of_baseline)
    return float(score)


def _all_log_likelihoods(validations: list[Validation]) -> np.ndarray:
    return np.concatenate([validation.log_likelihoods for validation in validations])


def _excess_separation_penalty(own: list[Validation], of_baseline: list[Validation]) -> float:
    """Return the part of a hull's separation penalty that the baseline does not share.

    If the user asks for too many archetypes, every hull has spare ones, and that should not decide.
    """
    differences = [
        validation.separation_penalty - other.separation_penalty
        for validation, other in zip(own, of_baseline, strict=True)
    ]
    return max(fmean(differences), 0)
