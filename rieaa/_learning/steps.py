"""The steps that lead from a problem to a flow with its archetypes."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import torch

from rieaa._fitted.class_head import Calibration, ClassHead
from rieaa._learning.flow import negative_log_likelihood
from rieaa._learning.hulls.arms import straightening_loss
from rieaa._learning.hulls.curved import Refinement
from rieaa._learning.hulls.flat import WeightedSamples, as_mixtures, find_archetypes, find_denoised
from rieaa._learning.hulls.principal_tree import PrincipalTree, fit_principal_tree
from rieaa._learning.hulls.vertices import Vertices
from rieaa._learning.labels.head import TrainedHead
from rieaa._learning.labels.joint import JointTraining
from rieaa._learning.problem import Problem
from rieaa._learning.training.adam import Adam
from rieaa._learning.training.loop import run_steps
from rieaa._numerics.arrays import Indices
from rieaa._numerics.mixtures import Mixtures
from rieaa._numerics.tensors import as_array, as_tensor
from rieaa.flows import Flow
from rieaa.flows._base import Chain, is_trainable

# A bound on the cost of the principal tree.
_TREE_ROWS = 4000


@dataclass(frozen=True)
class FittedHull:
    """A flow and its archetypes, with the ``losses`` of each epoch that trained them.

    ``scores`` are those of the hulls that it was chosen among.
    """

    kind: str
    flow: Flow
    vertices: Vertices
    losses: list[float]
    curves: PrincipalTree | None = None
    head: ClassHead | None = None
    calibration: Calibration = Calibration()
    scores: dict[str, float] = field(default_factory=dict)


def latent_archetypes(problem: Problem, flow: Flow, sample: list[Indices], n_init: int) -> Vertices:
    """Find the classical archetypes of each class after a flow (Section 5.1, step 2; Eq. 39).

    Archetypes that are to be mixed as data are also sought as data.
    """
    rows, settings = problem.rows, problem.settings
    if settings.known is not None:
        return Vertices.at(settings.known)
    after_flow = settings.mixed_after_flow
    search = n_init, settings.seed, problem.workspace.n_jobs
    points = (rows.encode(flow, group) if after_flow else rows.values(group) for group in sample)
    groups = [
        WeightedSamples(X, rows.sample_weight[group])
        for X, group in zip(points, sample, strict=True)
    ]
    if not after_flow and problem.fits_noise:
        found = [find_denoised(groups[0], problem.count, *search)]
    else:
        found = find_archetypes(groups, problem.counts, *search)
    parts = [part.renumbered(group) for part, group in zip(found, sample, strict=True)]
    if not settings.labelled:
        # Even too few distinct rows give as many columns of weights as were asked for.
        parts = [parts[0][np.arange(problem.count) % len(parts[0].indices)]]
    classes = np.repeat(np.arange(len(parts)), [len(part.indices) for part in parts])
    return Vertices(Mixtures.stack(parts), classes, after_flow)


def flat_hull(problem: Problem, sample: list[Indices], n_init: int) -> FittedHull:
    """Run classical archetypal analysis on the rows as they are."""
    loss = negative_log_likelihood(problem.rows.take(problem.fold.split.train[:500]), Chain())
    vertices = latent_archetypes(problem, Chain(), sample, n_init)
    return FittedHull("flat", Chain(), vertices, [float(loss)])


def starting_hull(problem: Problem, kind: str, sample: list[Indices], n_init: int) -> FittedHull:
    """Pair the trained flow with classical archetypes."""
    flow, losses = problem.fold.trained_flow()
    return FittedHull(kind, flow, latent_archetypes(problem, flow, sample, n_init), losses)


def refined(problem: Problem, hull: FittedHull, sample: list[Indices], n_steps: int) -> FittedHull:
    """Bend a hull towards the rows, by training its flow in place."""
    if not n_steps or not is_trainable(hull.flow):
        return hull
    settings, schedule = problem.settings, replace(problem.settings.refining, n_steps=n_steps)
    inputs = hull.flow, hull.vertices, problem.rows, np.concatenate(sample), settings.refinement
    stage = problem.workspace.stage("Refinement", (inputs, schedule))
    optimiser = Adam(hull.flow.parameters())
    losses = run_steps(stage, optimiser, Refinement(*inputs, schedule), schedule).losses
    # A flow that had no run of its own only has its starting loss.
    earlier = hull.losses if settings.flow.n_epochs or not losses else []
    return replace(hull, losses=earlier + losses)


def principal_tree(problem: Problem, sample: Indices) -> PrincipalTree:
    """Fit a tree with one tip for each archetype."""
    rows = problem.rows
    X = rows.values(rows.draw_by_weight(sample, _TREE_ROWS))
    return fit_principal_tree(X, rows.components, problem.count, problem.settings.known)


def straightened(problem: Problem, start: FittedHull, curves: PrincipalTree) -> FittedHull:
    """Train a hull's flow in place to make a tree's edges straight. Its tips are the archetypes."""
    rows, settings, (sample,) = problem.rows, problem.settings, problem.sample
    flow, tree, schedule = start.flow, curves.tree, settings.straightening
    # Each fork adds two edges to be laid straight.
    schedule = replace(schedule, n_steps=schedule.n_steps * min(tree.n_forks, 3))
    with torch.no_grad():
        ends = flow(as_tensor(curves.knots[: tree.n_tips, -1], rows.take(sample[:1])))
    hull = replace(start, kind="arms", curves=curves)
    if schedule.n_steps and is_trainable(flow):
        inputs = flow, problem.fold.trained_flow()[0], curves, rows, sample, schedule
        stage = problem.workspace.stage("Straightening", inputs)
        optimiser = Adam([*flow.parameters(), ends.requires_grad_()])
        history = run_steps(stage, optimiser, straightening_loss(ends, *inputs), schedule)
        hull = replace(hull, losses=hull.losses + history.losses)
    if settings.known is not None:
        return hull
    if settings.mixed_after_flow:
        tips = as_mixtures(as_array(ends), rows.encode(flow, sample))
    else:
        # The flow has led each straight edge to these points, and not quite to the tree's tips.
        tips = as_mixtures(as_array(flow.inverse(ends)), rows.values(sample))
    return replace(hull, vertices=replace(start.vertices, mixtures=tips.renumbered(sample)))


def trained_jointly(problem: Problem, hull: FittedHull, head: TrainedHead) -> FittedHull:
    """Train a hull's flow and a class head as one model. Each rests after its own steps."""
    settings, joint = problem.settings, head.settings.joint
    inputs = hull.flow, hull.vertices, problem.rows, head.sample, settings.refinement, joint
    key = inputs, head.settings, settings.refining, settings.class_weights
    stage = problem.workspace.stage("Joint training", key)
    objective = JointTraining(Refinement(*inputs), settings.refining.n_steps, head, joint.seed)
    # Adam's usual memory, of 1,000 steps, would outlast most of these runs.
    optimiser = Adam(objective.network.parameters(), hull.flow.parameters(), beta2=0.95)
    history = run_steps(stage, optimiser, objective, joint, settings.refining)
    losses = hull.losses if settings.flow.deforms else history.losses or history.monitored
    final, calibration = objective.finish()
    return replace(hull, losses=losses, head=final, calibration=calibration)
