"""Train the class head: a linear part, and what networks add to it on held-out rows."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace

import numpy as np
import torch

from rieaa._fitted.class_head import ClassHead, Convolutions
from rieaa._inputs.samples import Samples
from rieaa._learning.labels.linear import fit_linear
from rieaa._learning.labels.networks import N_FOLDS, ImageNetwork, TableEnsemble
from rieaa._learning.labels.observations import Observations
from rieaa._learning.labels.stacking import stack_with_linear
from rieaa._learning.labels.start import new_stem, soft_clip
from rieaa._learning.training.loop import Schedule
from rieaa._learning.training.workspace import Workspace
from rieaa._numerics.arrays import Array, Indices, evenly_spaced
from rieaa._numerics.images import ImageShape
from rieaa._numerics.tensors import as_tensor

# The columns' total variance over that of the class coordinates. More draws the rows
# better, and less classifies them better.
_COLUMNS_SHARE = 0.025


@dataclass(frozen=True)
class HeadSettings:
    """How many rows to train on, the networks' schedule, and that of the joint run.

    ``warp`` is a share of an image's side.
    """

    n_rows: int
    schedule: Schedule
    joint: Schedule
    image_shape: ImageShape | None
    warp: float


@dataclass(frozen=True)
class TrainedHead:
    """A class head, and the ``scores`` that it gives the held-out ones of its ``sample``."""

    head: ClassHead
    settings: HeadSettings
    sample: Indices
    validation: Observations
    scores: Array

    def with_priors_times(self, factors: Array | None) -> TrainedHead:
        """Multiply each class's probability by a factor, as Bayes' rule does for new priors."""
        if factors is None:
            return self
        head, shifts = copy.deepcopy(self.head), np.log(factors / factors.max())
        head.bias = head.bias + as_tensor(shifts, head.bias)
        return replace(self, head=head, scores=self.scores + shifts)


def train_class_head(
    rows: Samples, order: Indices, settings: HeadSettings, workspace: Workspace
) -> TrainedHead:
    """Train a class head on as many of the first rows as memory holds, on their device."""
    sample = np.sort(np.concatenate(rows.stratified_subsample(order, settings.n_rows, 1)))
    shape, schedule = settings.image_shape, settings.schedule
    n_folds = max(len(sample) // 1000, 10) if shape else N_FOLDS
    seen = Observations.dealt(rows, sample, n_folds, np.random.default_rng([schedule.seed, 5]))
    clip = soft_clip(rows, bool(shape))
    clipped = torch.empty((len(seen), rows.n_features), dtype=torch.float32)
    for part in rows.batches(np.arange(len(seen))):
        clipped[part] = clip(torch.from_numpy(rows.values(seen.rows[part]))).float()
    linear = fit_linear(clipped.numpy(), seen, rows.n_classes)

    generator = torch.Generator().manual_seed(schedule.seed + 1)
    stem = new_stem(clipped[evenly_spaced(len(seen), 1000)], shape, generator)
    X, stem = clipped.to(rows.device), stem and stem.to(rows.device)
    networks: ImageNetwork | TableEnsemble
    if isinstance(stem, Convolutions):
        networks = ImageNetwork(X, stem, rows.n_classes, seen, schedule, settings.warp)
    else:
        networks = TableEnsemble(X, stem, linear.left_out, seen, schedule)
    networks.train(workspace.stage("Class head training", (rows, sample, settings)))

    validation, network_scores = seen[networks.held], networks.held_out_scores()
    fit = stack_with_linear(linear.left_out[networks.held], network_scores, validation)
    gain = fit.gains[0] + networks.settle(fit.gains[1:])
    weight, bias = (as_tensor(v, X) for v in (gain * linear.weight, gain * linear.bias + fit.bias))
    radius = (
        rows.n_features / _COLUMNS_SHARE / (1 - 1 / rows.n_classes)
    ) ** 0.5 * rows.std_in_flow_units
    head = ClassHead(clip.to(rows.device), stem, weight, bias, networks.ensemble, radius)
    return TrainedHead(head.requires_grad_(False), settings, sample, validation, fit.scores)
