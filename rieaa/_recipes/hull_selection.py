"""Choose the hull, by fitting each candidate quickly and testing it by cross-validation.

The folds and the candidate fits have a fixed seed, so the choice depends on the data alone.
"""

from __future__ import annotations

from statistics import fmean

import numpy as np

from rieaa._hulls import HULLS
from rieaa._learning.problem import Problem
from rieaa._learning.scoring import Validation
from rieaa._numerics.arrays import Array

# More folds make the choice steadier under resampling, and a close contest slower.
_MAX_FOLDS = 5
# A hull's advantage over another must hold by this many of its standard errors.
_N_STANDARD_ERRORS = 2


def choose_hull(problem: Problem) -> tuple[str, dict[str, float]]:
    """Return the name of the best hull, and every candidate's score if there was a choice.

    After each fold, a candidate drops out if it is too far behind for the other folds to matter.
    """
    problem = problem.for_selection()
    candidates = candidate_hulls(problem)
    if len(candidates) == 1:
        return candidates[0], {}

    contest = _Contest(problem, baseline=candidates[0])
    # How far each candidate is behind the best. One that drops out keeps the distance that it had.
    deficits: dict[str, float] = {}
    while len(candidates) > 1:
        contest.add_fold()
        margins = {name: contest.margin(name) for name in candidates}
        best = max(candidates, key=lambda name: margins[name])
        deficits |= {name: margins[best] - margins[name] for name in candidates}
        candidates = [
            name
            for name in candidates
            if name == best or deficits[name] < contest.uncertainty(best, name)
        ]

    best_score = contest.baseline_score() + margins[best]
    return best, {name: best_score - deficit for name, deficit in deficits.items()}


def candidate_hulls(problem: Problem) -> list[str]:
    """Name the hulls that the fit may end with. The first is the baseline for the others."""
    candidates = list(problem.settings.hulls)
    return candidates if _can_compare_hulls(problem) else candidates[:1]


def validation_of(name: str, problem: Problem) -> Validation:
    """Fit and test a candidate hull, once for each problem."""
    return problem.cached(("validation", name), lambda: HULLS[name].validate(problem))


def _can_compare_hulls(problem: Problem) -> bool:
    """Tell whether hulls could differ, and whether there are enough samples to see it."""
    can_bend = problem.samples.n_features > 1 and problem.n_archetypes > 1
    can_fit = problem.n_archetypes <= len(problem.fold.split.train)
    return can_bend and can_fit and problem.fold.can_validate


class _Contest:
    """Compares hulls with a baseline, on the folds that have been added so far."""

    def __init__(self, problem: Problem, baseline: str) -> None:
        self._problem = problem
        self._baseline = baseline
        self._folds: list[Problem] = []
        n_disjoint_folds = len(problem.samples) // len(problem.fold.split.validation)
        self._max_folds = min(n_disjoint_folds, _MAX_FOLDS)

    def add_fold(self) -> None:
        """Hold out another part of the samples."""
        self._folds.append(self._problem.on_fold(len(self._folds)))

    def baseline_score(self) -> float:
        """Return the baseline's mean log-likelihood per validation sample."""
        return float(self._log_likelihoods(self._baseline).mean())

    def margin(self, name: str) -> float:
        """Return a hull's mean advantage over the baseline, minus three penalties.

        They are for being non-linear, for the standard error that the advantage would have after
        all folds, and for archetypes that are not separated.
        """
        hull = HULLS[name]
        advantages = self._log_likelihoods(name) - self._log_likelihoods(self._baseline)
        n_in_all_folds = len(advantages) * self._max_folds / len(self._folds)
        standard_error = advantages.std() / n_in_all_folds**0.5
        penalty = hull.penalty(validation_of(name, self._problem).n_dimensions)
        margin = advantages.mean() - penalty - _N_STANDARD_ERRORS * standard_error
        if hull.needs_separated_archetypes:
            margin -= self._excess_separation_penalty(name)
        return float(margin)

    def uncertainty(self, first: str, second: str) -> float:
        """Return how far the remaining folds could move the difference between two margins."""
        differences = self._log_likelihoods(first) - self._log_likelihoods(second)
        n_folds = len(self._folds)
        of_samples = _N_STANDARD_ERRORS * differences.std() / len(differences) ** 0.5
        of_fits = (HULLS[first].fit_noise + HULLS[second].fit_noise) / n_folds**0.5
        return float((of_samples + of_fits) * (1 - n_folds / self._max_folds) ** 0.5)

    def _log_likelihoods(self, name: str) -> Array:
        return np.concatenate([validation_of(name, fold).log_likelihoods for fold in self._folds])

    def _excess_separation_penalty(self, name: str) -> float:
        """Return the part of a hull's separation penalty that the baseline does not share.

        With too many archetypes, every hull has spare ones, and that should not decide.
        """
        differences = [
            validation_of(name, fold).separation_penalty
            - validation_of(self._baseline, fold).separation_penalty
            for fold in self._folds
        ]
        return max(fmean(differences), 0)
