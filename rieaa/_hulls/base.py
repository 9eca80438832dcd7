"""The interface of a hull, which is the set of all mixtures of the archetypes.

Samples are mixed after a diffeomorphism φ = C∘B∘A. A is the normalising flow. B and C are the
*radial maps* of the paper (Diepeveen and Needell, Section 3.2). B rounds a star of ellipsoids
around the data into a ball, and C shrinks each radius s to log(contraction · s + 1). Most hulls use
neither.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
from torch import Tensor

from rieaa._fitted.chunk import Chunk, Result
from rieaa._fitted.model import Model
from rieaa._fitted.paths import path_through
from rieaa._fitted.runner import ModelRunner
from rieaa._fitted.weights import NAMED_KINDS, LabelledWeights, NearestPointWeights, WeightKind
from rieaa._learning.assembly import FitResult, assemble
from rieaa._learning.draft import Draft
from rieaa._learning.embedding import Embedding, embed
from rieaa._learning.problem import Problem
from rieaa._learning.scoring import HullScorer, Validation
from rieaa._learning.settings import FlowSettings, Settings
from rieaa._numerics.arrays import UNLIMITED, Array, Indices
from rieaa._numerics.tensors import as_array, in_batches
from rieaa.radial import RadialMaps

# A non-linear hull must beat the flat one by this much mean log-likelihood per sample, times the
# logarithm of the number of dimensions. More keeps true mixtures flat, and less finds slight bends.
_NON_LINEAR_PENALTY = 0.17
# The relative accuracy of the arc lengths in ``distances_from``. Finer ones are slower.
_ARC_LENGTH_TOL = 1e-3


class Hull(ABC):
    """One shape that the archetypes can span: how it is fitted, scored and used.

    A hull holds no state. What it learns goes into the ``Model``. A new hull has to define ``fit``
    and ``validate``. All else has a default, which suits a simplex that is bent by the flow.
    """

    # How far its validation score varies between the candidate fits of different folds.
    fit_noise: ClassVar[float] = 0.2
    # Whether, in the choice of hull, it loses for each archetype that is not clearly separated.
    needs_separated_archetypes: ClassVar[bool] = False
    # Whether ``validate`` trains a flow, which is too slow to repeat for each number of archetypes.
    is_slow_to_validate: ClassVar[bool] = False
    # Whether it can be fitted with labels, which gives each class its own archetypes.
    supports_labels: ClassVar[bool] = True
    # Whether such a fit also trains a class head: a classifier whose outputs guide the weights.
    uses_class_head: ClassVar[bool] = True
    # Whether, on images, it can use the convolutional flow that is trained on deformed images.
    learns_from_deformations: ClassVar[bool] = True
    # Whether it is the paper's model. Its flow is then trained by likelihood, its archetypes are
    # sought after the flow and not among the data, and its density is the star of ellipsoids.
    is_published_model: ClassVar[bool] = False
    # The value of ``contraction="auto"``. With 0, the map C is left out.
    default_contraction: ClassVar[float] = 0.0

    # Fitting

    @abstractmethod
    def fit(self, problem: Problem) -> FitResult:
        """Fit this hull to all samples, without a class head."""

    def finish(self, problem: Problem, draft: Draft) -> FitResult:
        """Turn a trained flow and its archetypes into a model.

        A fit with a class head trains those itself, and calls this in place of ``fit``.
        """
        embedding = embed(problem, draft)
        return assemble(problem, embedding, self.radial_maps(embedding, problem.settings))

    def radial_maps(self, embedding: Embedding, settings: Settings) -> RadialMaps:
        """Return the maps B and C that follow the flow. By default both are the identity."""
        return RadialMaps(None, self.contraction(settings))

    def contraction(self, settings: Settings) -> float:
        """Return the user's ``contraction``, or else this hull's own."""
        return self.default_contraction if settings.contraction is None else settings.contraction

    # Scoring

    def is_candidate(self, flow: FlowSettings, labelled: bool) -> bool:
        """Tell whether ``hull="auto"`` should try this hull."""
        return self.supports_labels or not labelled

    @abstractmethod
    def validate(self, problem: Problem) -> Validation:
        """Fit this hull quickly to ``problem.candidate_subsample``, and test it on the fold."""

    def evaluate(self, model: Model, chosen: Indices, scorer: HullScorer) -> Validation:
        """Test the hull of the chosen archetypes of a fitted model, on standardised samples."""
        vertices = as_array(in_batches(model.chart, model.archetypes[chosen]))
        limits = UNLIMITED if model.limits is None else as_array(model.standardise(model.limits))
        return scorer.test_simplex(model.chart, vertices, limits)

    def separations(self, model: Model, scorer: HullScorer) -> Array:
        """Return how clearly each archetype of a fitted model stands apart from the others."""
        return scorer.vertex_separations(as_array(model.archetypes))

    def penalty(self, n_dimensions: int) -> float:
        """Return what is taken off the validation score, so that a close contest ends flat.

        In many dimensions, a bend gains a little in each, even if the samples are true mixtures.
        In a plane it only gains by leaving empty space out, which is worth less than one nat.
        """
        return _NON_LINEAR_PENALTY * math.log(n_dimensions)

    def score(self, validation: Validation) -> float:
        """Return one number by which fits with different numbers of archetypes can be compared.

        The choice between hulls has a score of its own, in ``_recipes.hull_selection``.
        """
        mean_log_likelihood = float(validation.log_likelihoods.mean())
        return (
            mean_log_likelihood
            - self.penalty(validation.n_dimensions)
            - validation.separation_penalty
        )

    # Using the fitted model

    def weight_kind(self, name: str, runner: ModelRunner) -> WeightKind:
        """Return what finds and decodes the weights that the estimator's ``weights`` names."""
        if name == "auto":
            return self.default_weights(runner)
        return NAMED_KINDS[name](runner)

    def default_weights(self, runner: ModelRunner) -> WeightKind:
        """Return the kind that ``weights="auto"`` stands for."""
        if runner.has_class_head:
            return LabelledWeights(runner)
        return NearestPointWeights(runner)

    def path(self, runner: ModelRunner, ends: Chunk, n_points: int, iso: bool) -> Tensor:
        """Return standardised points along the path between two samples."""
        return path_through(runner.geometry, ends.completed, n_points, iso)

    def distances_from(self, root: int | Array, kind: WeightKind, chunk: Chunk) -> Result:
        """Say where each sample lies on its way from ``root``, for ``pseudotime``.

        The root is the number of an archetype, or a sample, which stands for its projection. The
        first column is the arc length from there to the sample's projection. One more column for
        each archetype holds 1 if the sample is heading for it. By default it is heading for the
        archetype whose weight has risen most since the root.
        """
        runner = kind.runner
        weights, converged = kind.find(chunk)
        projections = runner.chunk(kind.decode(weights)).completed
        if isinstance(root, np.ndarray):
            root_weights, _ = kind.find(runner.chunk(root))
            (start,) = runner.chunk(kind.decode(root_weights)).completed
            weights -= root_weights
        else:
            start = runner.projection.hull.archetypes[root]
            weights[:, root] = -1
        lengths = runner.geometry.iso_distance(start, projections, tol=_ARC_LENGTH_TOL)
        ahead = np.eye(weights.shape[1])[weights.argmax(axis=1)]
        return Result(np.column_stack([as_array(lengths), ahead]), converged)
