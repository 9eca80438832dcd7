"""A model while it is being trained."""

from __future__ import annotations

from dataclasses import dataclass

import torch

from rieaa._fitted.class_head import Calibration, ClassHead
from rieaa._learning.archetypes import Archetypes, search_archetypes
from rieaa._learning.problem import Problem
from rieaa._learning.scoring import Validation
from rieaa._numerics.arrays import Indices
from rieaa._numerics.tensors import as_array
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
        limits = as_array(samples.units(torch.from_numpy(problem.settings.ranges)))
        return problem.fold.scorer.test_simplex(self.flow, vertices, limits)


def initial_draft(problem: Problem, subsample: list[Indices], n_init: int) -> Draft:
    """Pair the flow, after its own training, with the classical archetypes of a subsample."""
    flow, losses = problem.fold.trained_flow()
    return Draft(flow, search_archetypes(problem, flow, subsample, n_init), losses)
