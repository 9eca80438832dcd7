"""Train the flow to make each edge of a principal tree straight.

Each fork is put at the mean of its neighbours, weighted by one over the edges' lengths. Every
point of the tree is then a mixture of the latent tips, with the weights that ``Tree`` gives.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from rieaa._inputs.samples import Samples
from rieaa._learning.hulls.principal_tree import PrincipalTree
from rieaa._learning.training.batches import Pool
from rieaa._learning.training.loop import Schedule
from rieaa._numerics.arrays import Indices, normalise
from rieaa._numerics.tensors import as_tensor
from rieaa.flows import Flow

# A bound on the cost: points to decode.
_N_TARGETS = 4096
# Points beside an arm should follow it, but not at the cost of the arm itself.
_SIDE_WEIGHT = 0.5


@torch.no_grad()
def straightening_loss(
    ends: Tensor,
    flow: Flow,
    unbent: Flow,
    curves: PrincipalTree,
    rows: Samples,
    sample: Indices,
    schedule: Schedule,
) -> Callable[[np.random.Generator, int], Tensor]:
    """Return the error with which mixtures of the latent ``ends`` decode to the arms and the rows.

    Rows keep the offsets from their arms that they have under ``unbent``. Refinement squeezes
    those, which would spoil the density.
    """
    random = np.random.default_rng([schedule.seed, 2])
    tree, n_targets = curves.tree, max(min(_N_TARGETS, 2**22 // rows.n_features), 512)
    edges = random.choice(len(tree.lengths), n_targets, p=normalise(tree.lengths))
    positions = edges, random.random(n_targets)
    # The other half of the targets are rows, each with its offset from the nearest knot.
    X = rows.values(random.choice(rows.draw_by_weight(sample, n_targets), n_targets))
    nearest = curves.nearest(X)
    points = as_tensor(np.r_[curves.points(*positions), X], ends)
    offsets = unbent(points[n_targets:]) - unbent(as_tensor(curves.points(*nearest), ends))
    weights = as_tensor(np.r_[tree.weights(*positions), tree.weights(*nearest)], ends)
    sample_weight = as_tensor(np.repeat([1, _SIDE_WEIGHT], n_targets), ends)
    targets = weights, torch.cat([0 * offsets, offsets]), points, sample_weight
    size = min(schedule.batch_size, len(points))
    batches = Pool.of_samples(np.ones(len(points)), size, ends, random)

    def loss(random: np.random.Generator, step: int) -> Tensor:
        batch = batches.take(random)
        weights, offsets, points, sample_weight = (part.index_select(0, batch) for part in targets)
        errors = (flow.inverse(weights @ ends + offsets) - points).square().mean(dim=1)
        # The root keeps the gradient alive as the error falls by orders of magnitude.
        return ((sample_weight * errors).double().mean() + 1e-8).sqrt() / rows.std_in_flow_units**2

    return loss
