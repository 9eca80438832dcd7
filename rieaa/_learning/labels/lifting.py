"""Train the lift on the labels, and calibrate it on rows that its members have not seen."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from rieaa._fitted.forest import Forest
from rieaa._fitted.lift import Calibration, Committee, Convolutions, Lift, Softened
from rieaa._inputs.rows import Rows
from rieaa._learning.labels import trees
from rieaa._learning.labels.calibration import calibrate
from rieaa._learning.training.adam import Adam
from rieaa._learning.training.augmentation import warped
from rieaa._learning.training.batches import Pool
from rieaa._learning.training.loop import History, Schedule, run_steps
from rieaa._learning.training.workspace import Workspace
from rieaa._numerics.arrays import Array, Indices, resampled, slices
from rieaa._numerics.tensors import as_array, as_tensor
from rieaa.flows._base import random_weights, zeros

_N_MEMBERS, _WIDTH = 8, 48
_TREES_SHARE = 0.4
_MOST_JUDGES = 4000
_SOFT_REACH = 3.0
_SMOOTHING, _DECAY, _RIDGE = 0.03, 0.05, 2.0
# A column's relevance must move faster than a weight, to silence noise in a short run.
_RELEVANCE_GAIN = 6.0
_SQUARES_RELEVANCE = 0.1
# Classes are drawn in proportion to this power of their size, which helps the small ones.
_BALANCE = 0.75


@dataclass(frozen=True)
class LiftSettings:
    """Nothing here depends on the number of archetypes, so the lift can be cached.

    ``noise`` is added to the entries of a table, or to the affine map that warps an image.
    """

    schedule: Schedule
    image_shape: tuple[int, ...]
    noise: float


def train_lift(
    rows: Rows, sample: Indices, settings: LiftSettings, workspace: Workspace
) -> tuple[Lift, Calibration, list[float]] | None:
    """Return the lift, on the CPU, with its calibration and its training losses.

    If training diverged before anything was learned, there is none.
    """
    inputs, trainer = (rows, sample, settings), _Trainer(rows, sample, settings)
    optimiser = Adam([*trainer.lift.parameters(), trainer.change], memory=0.95, decay=_DECAY)
    classes, mass, folds = rows.classes[sample], rows.mass[sample], trainer.folds
    table = None if settings.image_shape else trainer.X.cpu().numpy()

    def run() -> tuple[np.ndarray, Forest | None, History]:
        stage = workspace.stage("Lift training", inputs)
        history = run_steps(stage, settings.schedule, optimiser, trainer.loss)
        seed = settings.schedule.seed
        forest = None if table is None else trees.grow_forest(table, classes, mass, folds, seed)
        return optimiser.snapshot().cpu().numpy(), forest, history

    trained, forest, history = workspace.cached(run, inputs)
    losses = history.report()
    if not history.losses:
        return None
    optimiser.restore(as_tensor(trained, optimiser.mean))
    lift = trainer.finished()

    judges = np.flatnonzero((folds >= 0) & (folds < trainer.n_members))
    judges = judges[resampled(mass[judges], _MOST_JUDGES)]
    shares, voted = trainer.unseen_shares(judges), 0.0
    if forest is not None and table is not None:
        lift.forest, voted = forest, _TREES_SHARE
        shares[2] = trees.unseen_shares(forest, table[judges], folds[judges], rows.n_classes)
    blends = [((1 - voted) * (1 - i / 4), (1 - voted) * i / 4, voted) for i in range(5)]
    fits = {blend: calibrate(np.tensordot(blend, shares, 1), classes[judges]) for blend in blends}
    lift.blend = min(fits, key=lambda blend: fits[blend][0])
    # In float32 a row's shares would depend on its batch.
    nn.ModuleList([lift.deep, lift.linear]).double()
    return lift.cpu(), fits[lift.blend][1], losses


class _Trainer:
    """A lift in training. Each member leaves out its own fold of the rows."""

    def __init__(self, rows: Rows, sample: Indices, settings: LiftSettings) -> None:
        self.settings, self.n_rows, classes = settings, len(rows), rows.classes[sample]
        random, images = np.random.default_rng(settings.schedule.seed), bool(settings.image_shape)
        self.n_members = 1 if images else _N_MEMBERS
        n_folds = max(len(sample) // 1000, 10) if images else self.n_members
        self.folds = np.lexsort((random.random(len(sample)), classes)).argsort() % n_folds
        # The only row of a class is in no fold, so that every member sees it.
        self.folds[np.bincount(classes)[classes] == 1] = -1

        self.lift = _new_lift(rows, settings, self.n_members).to(rows.device)
        first, size = self.lift.deep.weights[0], settings.schedule.batch_size
        self.change = first.new_zeros(self.n_members, 1, first.shape[1]).requires_grad_()
        self.start = as_tensor(np.repeat([1, _SQUARES_RELEVANCE], rows.width), first)

        self.X = torch.cat(
            [self.lift.softened(rows.take(part)).float() for part in rows.batches(sample)]
        )
        targets = (1 - _SMOOTHING) * np.eye(rows.n_classes) + _SMOOTHING / rows.n_classes
        self.targets, self.classes = as_tensor(targets, first), as_tensor(classes, first)
        self.seen = as_tensor(1.0 * (self.folds != np.arange(self.n_members)[:, None]), first)
        mass = rows.mass[sample]
        balance = np.bincount(rows.classes, rows.mass) ** _BALANCE / np.bincount(classes, mass)
        self.batches = Pool.of_rows(
            mass * balance[classes], min(size, 4 * len(sample)), first, random
        )
        self.noise = Pool.of_noise(
            self.batches.count * (6 if images else rows.width), first, random
        )

    def loss(self, random: np.random.Generator, progress: float) -> Tensor:
        """Return the members' cross-entropy on a noisy or warped batch, with their priors."""
        settings, batch, noise = self.settings, self.batches.take(random), self.noise.take(random)
        x, relevance = self.X.index_select(0, batch), self._relevance()
        if not settings.image_shape:
            x = x.add(noise.view_as(x), alpha=settings.noise)
        elif settings.noise:
            # The images come to rest, so that the last steps see them as they are.
            strength = settings.noise * min(2 * (1 - progress), 1)
            x = warped(x, settings.image_shape, strength * noise.view(-1, 2, 3))
        targets = self.targets.index_select(1, self.classes.index_select(0, batch))
        logs = self.lift.logits(x, relevance).log_softmax(dim=2)
        fit = (logs * (targets * self.seen.index_select(1, batch)[:, None])).double().sum()
        prior = _RIDGE * self.lift.linear.weights[0].square().double().sum()
        if relevance is not None:
            prior = prior + relevance.abs().double().sum()
        return (prior / self.n_rows - fit / len(batch)) / self.n_members

    @torch.no_grad()
    def finished(self) -> Lift:
        """Fold the columns' relevance into the first layer, and freeze the lift."""
        if (relevance := self._relevance()) is not None:
            self.lift.deep.weights[0].mul_(relevance.transpose(1, 2))
        return self.lift.requires_grad_(False)

    def unseen_shares(self, indices: Indices) -> Array:
        """Return what the deep and the linear member that left each row out make of it.

        A third layer is left for the trees.
        """
        shares = np.zeros((3, len(indices), len(self.targets)))
        for part in slices(len(indices), 256):
            batch = indices[part]
            found = as_array(
                self.lift.logits(self.X.index_select(0, as_tensor(batch, self.X)))
                .softmax(dim=2)
                .transpose(2, 3)
            )
            shares[:2, part] = found[:, self.folds[batch], np.arange(len(batch))]
        return shares

    def _relevance(self) -> Tensor | None:
        return None if self.settings.image_shape else self.start + _RELEVANCE_GAIN * self.change


def _new_lift(rows: Rows, settings: LiftSettings, n_members: int) -> Lift:
    generator = torch.Generator().manual_seed(settings.schedule.seed)

    def committee(*sizes: int) -> Committee:
        shapes = zip(sizes[1:], sizes, strict=False)
        weights = [
            torch.stack([random_weights(shape, generator).T for _ in range(n_members)]).contiguous()
            for shape in shapes
        ]
        weights[-1].zero_()
        return Committee(weights, [zeros(n_members, 1, size) for size in sizes[1:]])

    if settings.image_shape:
        stem = _new_stem(settings.image_shape, generator)
        deep = committee(stem(zeros(1, rows.width)).shape[1], 128, rows.n_classes)
    else:
        stem, deep = None, committee(2 * rows.width, _WIDTH, _WIDTH, rows.n_classes)
    softened = _softening(rows, images=stem is not None)
    return Lift(softened, stem, deep, committee(rows.width, rows.n_classes), None, (1.0, 0.0, 0.0))


def _softening(rows: Rows, images: bool) -> Softened:
    """Soften each column beyond three of its deviations, and bring it to a common scale."""
    mean = torch.from_numpy(rows.summary.mean / rows.deviation)
    centre, ones = 0 * mean if rows.standardise else mean, torch.ones_like(mean)
    if images:
        # Convolutions need all pixels on one scale, with their mean image put back.
        centre, reach, gain = centre - (mean - mean.mean()), 100 * ones, ones
    else:
        spread = torch.from_numpy(rows.summary.variances).sqrt() / rows.deviation + 1e-12
        reach = _SOFT_REACH * spread
        left = Softened(0 * ones, reach, ones)(rows.overview).std(dim=0, correction=0)
        # No column counts for more than a typical one, whatever its unit.
        typical = spread[spread > 1e-12].quantile(0.5) if (spread > 1e-12).any() else ones
        gain = (spread / typical).clamp(max=1) / torch.maximum(left, spread / 4)
    parts = centre * rows.unit, reach * rows.unit, gain / rows.unit
    return Softened(*parts)


def _new_stem(image_shape: tuple[int, ...], generator: torch.Generator) -> Convolutions:
    """Add layers until the image is no more than four pixels across."""
    shape, side = (math.prod(image_shape[:-2]), *image_shape[-2:]), max(image_shape[-2:])
    weights: list[Tensor] = []
    channels = shape[0]
    while side > 4:
        stride = Convolutions.stride(len(weights), side)
        size = 5 if stride == 2 and not weights else 3
        wider = min(2 * channels, 64) if weights else 16 * stride
        weights.append(1.4 * random_weights((wider, channels, size, size), generator))
        channels, side = wider, -(-side // stride)
    return Convolutions(shape, weights, [zeros(len(weight)) for weight in weights])
