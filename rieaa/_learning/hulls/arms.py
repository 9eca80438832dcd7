"""Train the flow to make each edge of a principal tree straight.

Each fork is put at the mean of its neighbours, weighted by one over the edges' lengths. Every
point of the tree is then a mixture of the latent tips, with the weights that ``Tree`` gives.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from rieaa._inputs.rows import Rows
from rieaa._learning.hulls.principal_tree import PrincipalTree
from rieaa._learning.training.adam import Adam
from rieaa._learning.training.batches import Pool
from rieaa._learning.training.loop import Schedule, run_steps
from rieaa._learning.training.workspace import Workspace
from rieaa._numerics.arrays import Array, Indices, normalise, squared_distances
from rieaa._numerics.tensors import as_array, as_tensor
from rieaa.flows import Flow
from rieaa.flows._base import is_trainable

# A bound on the cost: points to decode.
_N_TARGETS = 4096
# Points beside an arm should follow it, but not at the cost of the arm itself.
_SIDE_WEIGHT = 0.5


def straighten(
    flow: Flow,
    unbent: Flow,
    principal_tree: PrincipalTree,
    rows: Rows,
    sample: Indices,
    schedule: Schedule,
    workspace: Workspace,
) -> tuple[Array, list[float]]:
    """Train the flow in place; return the latent tips and the losses.

    Rows keep the offsets from their arms that they have under ``unbent``. Refinement squeezes
    those, which would spoil the density.
    """
    like = rows.take(sample[:1])
    with torch.no_grad():
        ends = flow(as_tensor(principal_tree.knots[: principal_tree.tree.n_tips, -1], like))
    if not schedule.n_steps or not is_trainable(flow):
        return as_array(ends), []
    stage = workspace.stage("Straightening", (flow, unbent, principal_tree, rows, sample, schedule))
    targets = _Targets(unbent, principal_tree, rows, sample, schedule)
    optimiser = Adam([*flow.parameters(), ends.requires_grad_()])

    def loss(random: np.random.Generator, step: int) -> Tensor:
        return targets.error(flow, ends, random) / rows.unit**2

    losses = run_steps(stage, optimiser, loss, schedule).losses
    return as_array(ends), losses


def nearest_edges(latent: Array, nodes: Array, parents: Indices) -> Indices:
    """Return each latent row's nearest edge, given where the nodes are."""
    starts, spans = nodes[parents], nodes[:-1] - nodes[parents]
    lengths = np.maximum(np.square(spans).sum(axis=1), 1e-30)
    overlaps = latent @ spans.T - (starts * spans).sum(axis=1)
    positions = (overlaps / lengths).clip(0, 1)
    gains = positions * (2 * overlaps - positions * lengths)
    return (squared_distances(latent, starts) - gains).argmin(axis=1)


class _Targets:
    """Points on the arms and beside them, with the latent points that should decode to them."""

    @torch.no_grad()
    def __init__(
        self,
        flow: Flow,
        principal_tree: PrincipalTree,
        rows: Rows,
        sample: Indices,
        schedule: Schedule,
    ) -> None:
        random = np.random.default_rng([schedule.seed, 2])
        tree, n_targets = principal_tree.tree, max(min(_N_TARGETS, 2**22 // rows.width), 512)
        edges = random.choice(len(tree.lengths), n_targets, p=normalise(tree.lengths))
        positions = edges, random.random(n_targets)
        # The other half of the targets are rows, each with its offset from the nearest knot.
        X = rows.values(random.choice(rows.typical(sample, n_targets), n_targets))
        nearest, like = principal_tree.nearest(X), rows.take(sample[:1])
        self.points = as_tensor(np.r_[principal_tree.points(*positions), X], like)
        offsets = flow(self.points[n_targets:]) - flow(
            as_tensor(principal_tree.points(*nearest), like)
        )
        self.offsets = torch.cat([0 * offsets, offsets])
        self.tip_weights = as_tensor(np.r_[tree.weights(*positions), tree.weights(*nearest)], like)
        self.weights = as_tensor(np.repeat([1, _SIDE_WEIGHT], n_targets), like)
        size = min(schedule.batch_size, 2 * n_targets)
        self.batches = Pool.of_rows(np.ones(2 * n_targets), size, like, random)

    def error(self, flow: Flow, ends: Tensor, random: np.random.Generator) -> Tensor:
        """Return the decoding error of a batch."""
        batch = self.batches.take(random)
        tip_weights, offsets, points, weights = (
            part.index_select(0, batch)
            for part in (self.tip_weights, self.offsets, self.points, self.weights)
        )
        errors = (flow.inverse(tip_weights @ ends + offsets) - points).square().mean(dim=1)
        # The root keeps the gradient alive as the error falls by orders of magnitude.
        return ((weights * errors).double().mean() + 1e-8).sqrt()
