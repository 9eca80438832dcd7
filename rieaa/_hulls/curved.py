"""The curved hull: the simplex of the classical archetypes, bent by the flow."""

from __future__ import annotations

from rieaa._hulls.base import Hull
from rieaa._learning.assembly import FitResult
from rieaa._learning.draft import Draft, initial_draft
from rieaa._learning.problem import Problem
from rieaa._learning.refinement import refine
from rieaa._learning.scoring import Validation

# The steps of refinement in a candidate fit. Fewer are quicker, but would take curved data such as
# digits for flat. Each archetype adds edges to bend, so many archetypes get more.
_MIN_CANDIDATE_STEPS = 100
_CANDIDATE_STEPS_PER_ARCHETYPE = 12


class CurvedHull(Hull):
    """Mixtures of the archetypes in latent space, under a flow that bends them along the data."""

    is_slow_to_validate = True

    def fit(self, problem: Problem) -> FitResult:
        """Find the classical archetypes, and refine the flow around them."""
        settings = problem.settings
        draft = initial_draft(problem, problem.subsample, settings.final_n_init)
        draft = refine(problem, draft, problem.subsample, settings.refinement_schedule.n_steps)
        return self.finish(problem, draft)

    def validate(self, problem: Problem) -> Validation:
        """Test the simplex after a short refinement."""
        return briefly_refined(problem).validate_as_simplex(problem)


def briefly_refined(problem: Problem) -> Draft:
    """Return the candidate fit of the curved hull. It is kept, because arms start from its flow."""

    def fit() -> Draft:
        settings = problem.settings
        enough_steps = max(
            _MIN_CANDIDATE_STEPS, _CANDIDATE_STEPS_PER_ARCHETYPE * problem.n_archetypes
        )
        if settings.flow.learns_from_deformations:
            # This flow already follows the data, and its steps are slow.
            enough_steps = 0
        n_steps = min(settings.refinement_schedule.n_steps, enough_steps)
        draft = initial_draft(problem, problem.candidate_subsample, settings.n_init)
        return refine(problem, draft, problem.candidate_subsample, n_steps)

    return problem.cached("briefly refined", fit)
