"""Start the flow, and give it its own training: by likelihood, or on deformed images."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from rieaa._inputs.samples import Samples
from rieaa._learning.deformation import Deformation
from rieaa._learning.training.adam import Adam
from rieaa._learning.training.batches import Pool
from rieaa._learning.training.loop import (
    STEPS_PER_EPOCH,
    Schedule,
    Stopping,
    annealing,
    run_epochs,
    run_steps,
)
from rieaa._learning.training.workspace import Workspace
from rieaa._numerics.arrays import Indices
from rieaa._numerics.images import ImageShape
from rieaa._numerics.tensors import as_tensor
from rieaa.flows import Flow, mlp_flow, multiscale_flow
from rieaa.flows._base import Chain, Foreign, LearnedAffine, Standardise, is_trainable
from rieaa.flows._light import light_flow
from rieaa.flows._parity import mixed_precision

_MAX_ROWS_PER_CENTRE = 256
# The published flow learns two scales a layer, in ActNorm and in the 1×1 convolution. Ours has
# one, which keeps pace with both at this multiple of the rate.
_SCALES_GAIN = 1.6

# Rows, their weights, and their classes as one-hot rows.
_Batch = tuple[Tensor, Tensor, Tensor]


@dataclass(frozen=True)
class FlowSettings:
    """Nothing here depends on the number of archetypes, so its result can be cached."""

    kind: str | nn.Module
    convolutional: bool
    deforms: bool
    image_shape: ImageShape | None
    n_steps: int
    width: int
    n_scales: int
    n_epochs: int
    batch_size: int
    learning_rate: float
    anneal: bool
    backs_off: bool
    patience: int
    noise_floor: float
    class_separation: float


@dataclass(frozen=True)
class Split:
    """Row numbers, in random order."""

    train: Indices
    validation: Indices


def train_flow(
    rows: Samples, split: Split, settings: FlowSettings, seed: int, workspace: Workspace
) -> tuple[Flow, list[float]]:
    """Return the trained flow, and its training loss in each epoch (Section 5.1, step 1)."""
    flow = _new_flow(rows, settings, seed).to(rows.device)
    if not settings.deforms:
        return flow, _train_by_likelihood(flow, rows, split, settings, seed, workspace)
    assert settings.image_shape is not None
    n_steps, rate = settings.n_epochs * STEPS_PER_EPOCH, settings.learning_rate
    schedule = Schedule(n_steps, settings.batch_size, rate, settings.backs_off, seed)
    inputs = flow, rows, settings.image_shape, schedule
    stage, objective = workspace.stage("Deformation training", inputs), Deformation(*inputs)
    with mixed_precision(flow):
        history = run_steps(stage, Adam(flow.parameters(), beta2=0.99), objective, schedule)
    return flow, history.losses or history.monitored


def _train_by_likelihood(
    flow: Flow, rows: Samples, split: Split, settings: FlowSettings, seed: int, workspace: Workspace
) -> list[float]:
    """Make the rows likely under a unit Gaussian, or one for each class (Section 5.1, Eq. 37)."""
    separated = settings.class_separation and settings.n_epochs
    centres = _class_centres(flow, rows, split) if separated else None

    like = rows.take(split.train[:1])
    noise = Pool.of_noise(
        2 * settings.batch_size * rows.n_features, like, np.random.default_rng(seed)
    )

    def loss_of(batch: _Batch, random: np.random.Generator) -> Tensor:
        x, sample_weight, own = batch
        if settings.noise_floor:
            draws = noise.take(random)[: x.numel()].view_as(x)
            x = x.add(draws, alpha=settings.noise_floor * rows.std_in_flow_units)
        latent = flow(x)
        if centres is None:
            return negative_log_likelihood(latent, flow, sample_weight)
        cross_entropy = -(_closeness(latent, centres).log_softmax(dim=1) * own).sum(dim=1)
        fit = negative_log_likelihood(latent - own @ centres, flow, sample_weight)
        return fit + settings.class_separation * (sample_weight * cross_entropy).double().mean()

    @torch.no_grad()
    def validation_loss() -> float:
        watched = split.validation if len(split.validation) else split.train[:1000]
        random = np.random.default_rng(seed)
        batches = _batches(rows, watched, settings.batch_size)
        total = sum(len(batch[0]) * loss_of(batch, random) for batch in batches)
        return float(total) / len(watched)

    if not settings.n_epochs or not is_trainable(flow):
        return [validation_loss()]
    scales, others = _scales_and_others(flow, settings)
    optimiser = Adam(scales, others + ([] if centres is None else [centres]))
    n_batches = max(len(split.train) // settings.batch_size, 1)

    def train(epoch: int, rate_factor: float) -> float:
        random = np.random.default_rng([seed, epoch])
        total: Tensor | float = 0.0
        batches = _batches(rows, random.permutation(split.train), settings.batch_size)
        for step, batch in enumerate(batches):
            rate = rate_factor * settings.learning_rate
            if settings.anneal:
                rate *= annealing(epoch * n_batches + step, settings.n_epochs * n_batches)
            with mixed_precision(flow):
                loss = loss_of(batch, random)
            optimiser.step(loss, _SCALES_GAIN * rate, rate)
            total = total + loss.detach()
        return float(total) / n_batches

    stage = workspace.stage("Flow training", (rows, split, settings, seed))
    stopping = Stopping(settings.n_epochs, settings.patience, settings.backs_off)
    history = run_epochs(stage, stopping, optimiser, train, validation_loss)
    return history.losses or history.monitored


def _batches(rows: Samples, indices: Indices, size: int) -> Iterator[_Batch]:
    """Yield even batches of less than twice a size."""
    for batch in np.array_split(indices, max(len(indices) // size, 1)):
        x, own = rows.take(batch), rows.classes[batch, None] == np.arange(rows.n_classes)
        extras = as_tensor(np.c_[rows.sample_weight[batch], own], x)
        yield x, extras[:, 0], extras[:, 1:]


def negative_log_likelihood(
    latent: Tensor, flow: Flow, sample_weight: Tensor | float = 1.0
) -> Tensor:
    """Return the mean loss per feature, without the Gaussian's constant (Section 5.1, Eq. 37)."""
    squares = sample_weight * latent.square().mean(dim=1)
    # Losses are totalled in float64, which torch's lazy device needs for scalars.
    return squares.double().mean() / 2 - flow.log_abs_det() / latent.shape[1]


def _closeness(latent: Tensor, centres: Tensor) -> Tensor:
    """Return −½‖z − c‖², up to a term that all centres share."""
    return latent @ centres.T - centres.square().sum(dim=1) / 2


def _class_centres(flow: Flow, rows: Samples, split: Split) -> Tensor:
    groups = rows.by_class(split.train)
    means = [rows.encode(flow, group[:_MAX_ROWS_PER_CENTRE]).mean(axis=0) for group in groups]
    return as_tensor(np.stack(means), rows.take(split.train[:1])).requires_grad_()


def _new_flow(rows: Samples, settings: FlowSettings, seed: int) -> Flow:
    if isinstance(settings.kind, nn.Module):
        probe = rows.take(np.arange(1))[0].cpu()
        return Foreign(copy.deepcopy(settings.kind), probe).to(rows.dtype).eval()
    if settings.kind == "identity":
        return Chain()
    X, generator = rows.subsample, torch.Generator().manual_seed(seed)
    size = {"n_steps": settings.n_steps, "width": settings.width}
    if settings.kind == "mlp":
        return mlp_flow(X, generator, noise=settings.noise_floor, **size)
    size["n_scales"] = settings.n_scales
    # Convolutions are the same at every pixel, so they need the mean image put back to tell
    # ink from background. Only each channel's mean stays subtracted.
    shape, noise = settings.image_shape, settings.noise_floor
    assert shape is not None
    means = shape.planes(rows.summary.mean / rows.std)
    (offsets,) = shape.rows(means.mean(axis=(2, 3), keepdims=True) - means)
    by_channel = Standardise(as_tensor(offsets, X), 1.0)
    if settings.deforms:
        return Chain([by_channel, light_flow(shape, generator, **size)])
    published = multiscale_flow(by_channel(X), shape, generator, noise=noise, **size)
    return Chain([by_channel, published])


def _scales_and_others(flow: Flow, settings: FlowSettings) -> tuple[list[Tensor], list[Tensor]]:
    """Set apart the image flow's scales, which learn faster than its other parameters."""
    layers = flow.modules() if settings.kind == "multiscale" else ()
    scales: list[Tensor] = [layer.log_scale for layer in layers if isinstance(layer, LearnedAffine)]
    return scales, [part for part in flow.parameters() if all(part is not s for s in scales)]
