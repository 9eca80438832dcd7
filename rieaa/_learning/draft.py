"""A model while it is being trained."""

from __future__ import annotations

from dataclasses import dataclass

from rieaa._fitted.class_head import Calibration, ClassHead
from rieaa._learning.archetypes import Archetypes, search_archetypes
from rieaa._learning.problem import Problem
from rieaa._learning.scoring import Validation
from rieaa._numerics.arrays import Indices
from rieaa.flows import Flow


@dataclass(frozen=True)
class Draft:
    """A flow and its archetypes, with the loss in each epoch that has trained the flow so far."""

    flow: Flow
    archetypes: Archetypes
    losses: list[float]
    head: ClassHead | None = None
    calibration: Calibration = Calibration()

    def validate_as_simplex(self, problem: Problem) -> Validation:
        """Test all mixtures of the latent archetypes on the fold's validation samples."""
        samples = problem.samples
        vertices = self.archetypes.encode(self.flow, samples)
        return problem.fold.scorer.test_simplex(self.flow, vertices, problem.limits)


def initial_draft(problem: Problem, subsample: list[Indices], n_init: int) -> Draft:
    """Pair the flow, after its own training, with the classical archetypes of a subsample."""
    flow, losses = problem.fold.trained_flow()
    return Draft(flow, search_archetypes(problem, flow, subsample, n_init), losses)
