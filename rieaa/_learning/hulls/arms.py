"""Train the flow to make each stretch of a skeleton straight.

Each fork is put at the mean of its neighbours, weighted by one over the stretches' lengths. Every
point of the skeleton is then a mixture of the latent tips, with the weights that ``Tree`` gives.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from rieaa._inputs.rows import Rows
from rieaa._learning.hulls.skeleton import Skeleton
from rieaa._learning.training.adam import Adam
from rieaa._learning.training.batches import Pool
from rieaa._learning.training.loop import Schedule, run_steps
from rieaa._learning.training.workspace import Workspace
from rieaa._numerics.arrays import Array, Indices, normalise, squared_distances
from rieaa._numerics.mixtures import Mixtures
from rieaa._numerics.simplex import convex_weights
from rieaa._numerics.tensors import as_array, as_tensor
from rieaa.flows import Flow
from rieaa.flows._base import is_trainable

# Bounds on the cost: points to decode, and rows from which a tip may be mixed.
_N_TARGETS, _MOST_SOURCES = 4096, 200
# Points beside an arm should follow it, but not at the cost of the arm itself.
_SIDE_WEIGHT = 0.5


def straighten(
    flow: Flow,
    unbent: Flow,
    skeleton: Skeleton,
    rows: Rows,
    sample: Indices,
    schedule: Schedule,
    workspace: Workspace,
) -> Array:
    """Train the flow in place; return the latent tips.

    Rows keep the offsets from their arms that they have under ``unbent``. Refinement squeezes
    those, which would spoil the density.
    """
    like = rows.take(sample[:1])
    with torch.no_grad():
        ends = flow(as_tensor(skeleton.nodes[: skeleton.tree.n_tips, -1], like))
    if schedule.n_steps and is_trainable(flow):
        inputs = flow, unbent, skeleton, rows, sample, schedule
        targets = _Targets(unbent, skeleton, rows, sample, schedule)
        optimiser = Adam([*flow.parameters(), ends.requires_grad_()])

        def loss(random: np.random.Generator, step: int) -> Tensor:
            return targets.error(flow, ends, random) / rows.unit**2

        run_steps(workspace.stage("Straightening", inputs), optimiser, loss, schedule)
    return as_array(ends)


def as_mixtures(points: Array, latent: Array) -> Mixtures:
    """Return the mixtures of nearby latent rows that come closest to some points."""
    return Mixtures.stack([_as_mixture(point, latent) for point in points])


def nearest_stretches(latent: Array, joints: Array, parents: Indices) -> Indices:
    """Return each latent row's nearest stretch, given where the joints are."""
    starts, spans = joints[parents], joints[:-1] - joints[parents]
    lengths = np.maximum(np.square(spans).sum(axis=1), 1e-30)
    overlaps = latent @ spans.T - (starts * spans).sum(axis=1)
    places = (overlaps / lengths).clip(0, 1)
    gains = places * (2 * overlaps - places * lengths)
    return (squared_distances(latent, starts) - gains).argmin(axis=1)


class _Targets:
    """Points on the arms and beside them, with the latent places that should decode to them."""

    @torch.no_grad()
    def __init__(
        self, flow: Flow, skeleton: Skeleton, rows: Rows, sample: Indices, schedule: Schedule
    ) -> None:
        random = np.random.default_rng([schedule.seed, 2])
        tree, n_targets = skeleton.tree, max(min(_N_TARGETS, 2**22 // rows.width), 512)
        stretches = random.choice(len(tree.lengths), n_targets, p=normalise(tree.lengths))
        places = stretches, random.random(n_targets)
        # The other half of the targets are rows, each with its offset from the nearest node.
        X = rows.values(random.choice(rows.typical(sample, n_targets), n_targets))
        nearest, like = skeleton.nearest(X), rows.take(sample[:1])
        self.points = as_tensor(np.r_[skeleton.points(*places), X], like)
        offsets = flow(self.points[n_targets:]) - flow(as_tensor(skeleton.points(*nearest), like))
        self.offsets = torch.cat([0 * offsets, offsets])
        self.blends = as_tensor(np.r_[tree.weights(*places), tree.weights(*nearest)], like)
        self.weights = as_tensor(np.repeat([1, _SIDE_WEIGHT], n_targets), like)
        size = min(schedule.batch_size, 2 * n_targets)
        self.batches = Pool.of_rows(np.ones(2 * n_targets), size, like, random)

    def error(self, flow: Flow, ends: Tensor, random: np.random.Generator) -> Tensor:
        """Return the decoding error of a batch."""
        batch = self.batches.take(random)
        blends, offsets, points, weights = (
            part.index_select(0, batch)
            for part in (self.blends, self.offsets, self.points, self.weights)
        )
        errors = (flow.inverse(blends @ ends + offsets) - points).square().mean(dim=1)
        # The root keeps the gradient alive as the error falls by orders of magnitude.
        return ((weights * errors).double().mean() + 1e-8).sqrt()


def _as_mixture(point: Array, latent: Array) -> Mixtures:
    near = np.square(latent - point).sum(axis=1).argsort(kind="stable")[:_MOST_SOURCES]
    shares = convex_weights(point[None], latent[near])[0]
    used = np.argsort(-shares, kind="stable")[: (shares > 0).sum()]
    return Mixtures(near[used][None], shares[used][None])
