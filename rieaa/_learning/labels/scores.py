"""Learn the lift's class scores: a linear part, and what networks add to it on held-out rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch

from rieaa._fitted.lift import Convolutions, Lift
from rieaa._inputs.rows import Rows
from rieaa._learning.labels.blending import blend_with_linear
from rieaa._learning.labels.linear import fit_linear
from rieaa._learning.labels.members import N_FOLDS, ImageMember, TableMembers
from rieaa._learning.labels.observations import Observations
from rieaa._learning.labels.start import new_stem, soft_clip
from rieaa._learning.training.loop import Schedule
from rieaa._learning.training.workspace import Workspace
from rieaa._numerics.arrays import Array, Indices, spaced
from rieaa._numerics.images import ImageShape
from rieaa._numerics.tensors import as_tensor

# The columns' total variance over that of the classes' corners in the lift. More draws the rows
# better, and less classifies them better.
_COLUMNS_SHARE = 0.025


@dataclass(frozen=True)
class LiftSettings:
    """The networks' schedule, and that of the joint run. ``warp`` is a share of an image's side."""

    schedule: Schedule
    joint: Schedule
    image_shape: ImageShape | None
    warp: float


@dataclass(frozen=True)
class Scored:
    """A lift, and the ``scores`` that it gives some observations that it was not shown."""

    lift: Lift
    judges: Observations
    scores: Array


def learn_scores(
    rows: Rows, sample: Indices, settings: LiftSettings, workspace: Workspace
) -> Scored:
    """Train a lift on the rows at ``sample``, and leave it on their device."""
    shape, schedule = settings.image_shape, settings.schedule
    n_folds = max(len(sample) // 1000, 10) if shape else N_FOLDS
    seen = Observations.dealt(rows, sample, n_folds, np.random.default_rng([schedule.seed, 5]))
    clip = soft_clip(rows, bool(shape))
    clipped = torch.empty((len(seen), rows.width), dtype=torch.float32)
    for part in rows.batches(np.arange(len(seen))):
        clipped[part] = clip(torch.from_numpy(rows.values(seen.rows[part]))).float()
    linear = fit_linear(clipped.numpy(), seen, rows.n_classes)

    generator = torch.Generator().manual_seed(schedule.seed + 1)
    stem = new_stem(clipped[spaced(len(seen), 1000)], shape, generator)
    X, stem = clipped.to(rows.device), stem and stem.to(rows.device)
    members: ImageMember | TableMembers
    if isinstance(stem, Convolutions):
        members = ImageMember(X, stem, rows.n_classes, seen, schedule, settings.warp)
    else:
        members = TableMembers(X, stem, linear.left_out, seen, schedule)
    members.train(workspace.stage("Lift training", (rows, sample, settings)))

    judges, networks = seen[members.held], members.held_out_scores()
    fit = blend_with_linear(linear.left_out[members.held], networks, judges)
    gain = fit.gains[0] + members.settle(fit.gains[1:])
    weight, bias = (as_tensor(v, X) for v in (gain * linear.weight, gain * linear.bias + fit.bias))
    radius = (rows.width / _COLUMNS_SHARE / (1 - 1 / rows.n_classes)) ** 0.5 * rows.unit
    lift = Lift(clip.to(rows.device), stem, weight, bias, members.ensemble, radius)
    return Scored(lift.requires_grad_(False), judges, fit.scores)
