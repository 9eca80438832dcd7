"""The arms of versions before 0.4.0, which were stored without their tree."""

from __future__ import annotations

import numpy as np
import torch

from rieaa._fitted.model import Model
from rieaa._fitted.runner import ModelRunner
from rieaa._fitted.weights import IsoWeights, WeightKind
from rieaa._hulls.arms import N_SCORED_KNOTS
from rieaa._hulls.star import StarHull
from rieaa._learning.scoring import HullScorer, Validation
from rieaa._learning.tree.principal_tree import PrincipalTree
from rieaa._numerics.arrays import Indices
from rieaa._numerics.tensors import as_array, in_batches


class Rays(StarHull):
    """A star that the radial maps have thinned to rays from the latent origin."""

    def default_weights(self, runner: ModelRunner) -> WeightKind:
        """Take the iso weights."""
        return IsoWeights(runner)

    def evaluate(self, model: Model, chosen: Indices, scorer: HullScorer) -> Validation:
        """Decode the rays, and test them as a tree with one fork."""
        flow = model.chart.flow
        tips = flow(model.archetypes[chosen])
        latent = tips[:, None] * torch.linspace(0, 1, N_SCORED_KNOTS)[:, None]
        knots = in_batches(flow.inverse, latent.flatten(0, 1)).view_as(latent)
        parents = np.full(len(tips), len(tips))
        return scorer.test_tree(PrincipalTree(parents, as_array(knots)))
