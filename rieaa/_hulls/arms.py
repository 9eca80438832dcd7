"""Arms: thin branches that may fork, and that end at the archetypes.

A principal tree is fitted to the samples, and the flow is trained to make each of its edges
straight. The model's ``structure`` is the ``Tree`` that says how the edges join the archetypes.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from rieaa._fitted.chunk import Chunk, Result
from rieaa._fitted.model import Model
from rieaa._fitted.paths import path_through
from rieaa._fitted.runner import ModelRunner
from rieaa._fitted.tree_projection import TreeProjection
from rieaa._fitted.weights import WeightKind
from rieaa._hulls.base import Hull
from rieaa._hulls.curved import briefly_refined
from rieaa._learning.assembly import FitResult, assemble
from rieaa._learning.embedding import embed
from rieaa._learning.problem import Problem
from rieaa._learning.scoring import HullScorer, Validation
from rieaa._learning.tree.principal_tree import PrincipalTree, fit_principal_tree
from rieaa._learning.tree.straightening import straighten
from rieaa._numerics.arrays import Array, Indices
from rieaa._numerics.tensors import as_array, as_tensor, in_batches
from rieaa._parts.tree import Tree
from rieaa.radial import RadialMaps

# The principal tree is fitted to at most this many samples, which bounds its cost.
_MAX_TREE_SAMPLES = 4000
# The points decoded along each edge when a fitted model is scored.
N_SCORED_KNOTS = 40


class Arms(Hull):
    """A tree of curves whose tips are the archetypes."""

    # A tip that is not separated from the other edges is a branch that is not there.
    needs_separated_archetypes = True
    # A tip that one fold misses moves the separation penalty a long way.
    fit_noise = 1.0
    supports_labels = False
    # Straightening takes many steps, which only the table flow is quick enough for.
    learns_from_deformations = False
    # The hull's width around an arm falls only as 1 / log(contraction), hence this size.
    default_contraction = 1e12

    def fit(self, problem: Problem) -> FitResult:
        """Fit the principal tree, and train the flow to straighten it."""
        curves = _principal_tree(problem, problem.subsample)
        tree = curves.tree
        draft = straighten(problem, briefly_refined(problem.for_selection()), curves)

        def nearest_edges(X: Array) -> Indices:
            return curves.nearest(X)[0]

        root_weights = tree.node_weights()[-1]
        embedding = embed(problem, draft, origin_weights=root_weights, branches_of=nearest_edges)
        if tree.n_forks == 1:
            # The arms are rays from the latent origin, and the radial maps thin the hull to them.
            radial = RadialMaps(embedding.star, self.contraction(problem.settings))
        else:
            # Rays from one origin cannot follow a tree that forks again.
            radial = RadialMaps(None, 0.0)
        return assemble(problem, embedding, radial, structure=tree)

    def validate(self, problem: Problem) -> Validation:
        """Test the principal tree itself, which needs no flow."""
        return problem.fold.scorer.test_tree(_principal_tree(problem, problem.candidate_subsample))

    def evaluate(self, model: Model, chosen: Indices, scorer: HullScorer) -> Validation:
        """Test the decoded edges. Arms have no classes, so all their archetypes are chosen."""
        return scorer.test_tree(_decoded_tree(model))

    def separations(self, model: Model, scorer: HullScorer) -> Array:
        """Measure from each tip to the other edges."""
        return scorer.tip_separations(_decoded_tree(model))

    def default_weights(self, runner: ModelRunner) -> WeightKind:
        """Take the weights from the tree."""
        return TreeWeights(runner)

    def path(self, runner: ModelRunner, ends: Chunk, n_points: int, iso: bool) -> Tensor:
        """Pass through the forks that lie between two samples."""
        tree = _tree_of(runner.model)
        stops = ends.completed
        # The radial maps lead a geodesic through a lone fork anyway.
        if tree.n_forks > 1:
            (start_edge, end_edge), _ = _locate_on_tree(runner, ends)
            forks = tree.forks_between(start_edge, end_edge)
            if forks:
                at_forks = _mix_in_latent_space(runner, tree.node_weights()[forks])
                stops = torch.cat([stops[:1], at_forks, stops[1:]])
        return path_through(runner.geometry, stops, n_points, iso)

    def distances_from(self, root: int | Array, kind: WeightKind, chunk: Chunk) -> Result:
        """Measure along the tree. A sample is heading for all the tips that lie beyond it."""
        edges, times = _locate_on_tree(kind.runner, chunk)
        tree = _tree_of(chunk.model)
        if isinstance(root, np.ndarray):
            (edge,), (time,) = _locate_on_tree(kind.runner, kind.runner.chunk(root))
            distances, ahead = tree.seen_from_point(edge, time, edges, times)
        else:
            distances, ahead = tree.seen_from(root, edges, times)
        return Result(np.column_stack([distances, ahead]))


class TreeWeights(WeightKind):
    """The probabilities that a random walk along the tree reaches each tip first.

    The walk starts at the sample's nearest point of the tree. On so thin a hull, very different
    weights give almost the same point, so the solver could not settle them.
    """

    def find(self, chunk: Chunk) -> Result:
        """Project each sample onto the tree, and read off the weights there."""
        edges, times = _locate_on_tree(self.runner, chunk)
        return Result(_tree_of(chunk.model).weights(edges, times))

    def _mix(self, weights: Array) -> Tensor:
        return _mix_in_latent_space(self.runner, weights)


def _principal_tree(problem: Problem, subsample: list[Indices]) -> PrincipalTree:
    """Fit a tree with one tip for each archetype."""
    samples = problem.samples
    (only_class,) = subsample
    X = samples.values(samples.draw_by_weight(only_class, _MAX_TREE_SAMPLES))
    known_tips = problem.settings.known_archetypes
    return fit_principal_tree(X, samples.components, problem.n_archetypes, known_tips)


def _decoded_tree(model: Model) -> PrincipalTree:
    """Decode the straight latent edges of a fitted model."""
    tree = _tree_of(model)
    flow = model.chart.flow
    tips = flow(model.archetypes)
    nodes = as_tensor(tree.node_weights(), tips) @ tips
    times = torch.linspace(0, 1, N_SCORED_KNOTS)[:, None]
    latent = nodes[tree.parents, None] * (1 - times) + nodes[:-1, None] * times
    knots = in_batches(flow.inverse, latent.flatten(0, 1)).view_as(latent)
    return PrincipalTree(tree.parents, as_array(knots))


def _tree_of(model: Model) -> Tree:
    if not isinstance(model.structure, Tree):
        raise ValueError("The model is damaged: its hull is 'arms', but it has no principal tree.")
    return model.structure


def _mix_in_latent_space(runner: ModelRunner, weights: Array) -> Tensor:
    """Return A⁻¹(Σ wⱼ A(aⱼ)), leaving out the radial maps."""
    hull = runner.projection.hull
    return in_batches(hull.flow.inverse, as_tensor(weights, hull.latent) @ hull.latent)


def _locate_on_tree(runner: ModelRunner, chunk: Chunk) -> tuple[Indices, Array]:
    """Return the edge that is nearest to each sample, and how far out along it, from 0 to 1."""
    X = as_array(chunk.completed_on_cpu)
    if not np.isfinite(np.einsum("nd,nd->n", X, X)).all():
        raise ValueError("Some samples are so large that their squared error overflows.")

    def decode(weights: Array) -> Array:
        return as_array(_mix_in_latent_space(runner, weights))

    def tabulate() -> TreeProjection:
        limits = as_array(runner.projection.limits)
        return TreeProjection(_tree_of(runner.model), decode, limits)

    tree_projection = runner.model.cached(("tree", runner.device), tabulate)
    return tree_projection(X, np.isnan(chunk.X))
