"""The flat hull: the simplex of classical archetypal analysis, with no flow."""

from __future__ import annotations

from rieaa._hulls.base import Hull
from rieaa._learning.archetypes import search_archetypes
from rieaa._learning.assembly import FitResult
from rieaa._learning.draft import Draft
from rieaa._learning.likelihood import negative_log_likelihood
from rieaa._learning.problem import Problem
from rieaa._learning.scoring import Validation
from rieaa._learning.settings import FlowSettings
from rieaa._numerics.arrays import Indices
from rieaa.flows._base import Chain

# Nothing is trained, so ``loss_curve_`` only holds the likelihood loss of this many samples.
_N_LOSS_SAMPLES = 500


class FlatHull(Hull):
    """Linear mixtures of the archetypes, as in Cutler and Breiman (1994)."""

    fit_noise = 0.0
    uses_class_head = False
    learns_from_deformations = False

    def penalty(self, n_dimensions: int) -> float:
        """Return 0, because this is the hull that the others have to beat."""
        return 0.0

    def is_candidate(self, flow: FlowSettings, labelled: bool) -> bool:
        """Stand aside if the user has brought a flow, which this hull would not use."""
        return not flow.is_users_own

    def fit(self, problem: Problem) -> FitResult:
        """Find the classical archetypes."""
        draft = _classical_draft(problem, problem.subsample, problem.settings.final_n_init)
        return self.finish(problem, draft)

    def validate(self, problem: Problem) -> Validation:
        """Do the same with fewer samples and restarts, and test the simplex."""
        draft = _classical_draft(problem, problem.candidate_subsample, problem.settings.n_init)
        return draft.validate_as_simplex(problem)


def _classical_draft(problem: Problem, subsample: list[Indices], n_init: int) -> Draft:
    identity = Chain()
    X = problem.samples.take(problem.fold.split.train[:_N_LOSS_SAMPLES])
    loss = float(negative_log_likelihood(X, identity))
    return Draft(identity, search_archetypes(problem, identity, subsample, n_init), [loss])
