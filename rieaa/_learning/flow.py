"""Build the normalising flow, and give it its own training, before there are any archetypes."""

from __future__ import annotations

import copy

import numpy as np
import torch
from torch import nn

from rieaa._inputs.samples import Samples
from rieaa._learning.deformation import DeformationLoss
from rieaa._learning.likelihood import train_by_likelihood
from rieaa._learning.settings import FlowSettings
from rieaa._learning.split import Split
from rieaa._learning.training.adam import Adam
from rieaa._learning.training.loop import STEPS_PER_EPOCH, Schedule, run_steps
from rieaa._learning.training.workspace import Workspace
from rieaa._numerics.images import ImageShape
from rieaa._numerics.tensors import as_tensor
from rieaa.flows import Flow, mlp_flow, multiscale_flow
from rieaa.flows._base import Chain, Foreign, Standardise
from rieaa.flows._light import light_flow
from rieaa.flows._parity import mixed_precision

# Adam's usual memory of the squared gradients, 1,000 steps, would outlast deformation training.
_DEFORMATION_BETA2 = 0.99


def train_flow(
    samples: Samples, split: Split, settings: FlowSettings, seed: int, workspace: Workspace
) -> tuple[Flow, list[float]]:
    """Return the trained flow, and its training loss in each epoch (Section 5.1, step 1)."""
    flow = _new_flow(samples, settings, seed).to(samples.device)
    if settings.learns_from_deformations:
        losses = _train_on_deformations(flow, samples, settings, seed, workspace)
    else:
        losses = train_by_likelihood(flow, samples, split, settings, seed, workspace)
    return flow, losses


def _train_on_deformations(
    flow: Flow, samples: Samples, settings: FlowSettings, seed: int, workspace: Workspace
) -> list[float]:
    assert settings.image_shape is not None
    schedule = Schedule(
        n_steps=settings.n_epochs * STEPS_PER_EPOCH,
        batch_size=settings.batch_size,
        learning_rate=settings.learning_rate,
        backs_off=settings.backs_off,
        seed=seed,
    )
    stage = workspace.stage("Deformation training", (flow, samples, settings.image_shape, schedule))
    loss = DeformationLoss(flow, samples, settings.image_shape, schedule)
    optimiser = Adam(flow.parameters(), beta2=_DEFORMATION_BETA2)
    with mixed_precision(flow):
        history = run_steps(stage, optimiser, loss, schedule)
    return history.loss_curve


def _new_flow(samples: Samples, settings: FlowSettings, seed: int) -> Flow:
    if isinstance(settings.kind, nn.Module):
        first_sample = samples.take(np.arange(1))[0].cpu()
        return Foreign(copy.deepcopy(settings.kind), first_sample).to(samples.dtype).eval()
    if settings.kind == "identity":
        return Chain()
    generator = torch.Generator().manual_seed(seed)
    if settings.kind == "mlp":
        return mlp_flow(
            samples.subsample,
            generator,
            noise=settings.noise_floor,
            n_steps=settings.n_coupling_steps,
            width=settings.hidden_width,
        )
    return _new_image_flow(samples, settings, generator)


def _new_image_flow(samples: Samples, settings: FlowSettings, generator: torch.Generator) -> Flow:
    shape = settings.image_shape
    assert shape is not None
    architecture = {
        "n_steps": settings.n_coupling_steps,
        "width": settings.hidden_width,
        "n_scales": settings.n_scales,
    }
    centring = _centring_by_channel(samples, shape)
    if settings.learns_from_deformations:
        return Chain([centring, light_flow(shape, generator, **architecture)])
    X = centring(samples.subsample)
    published = multiscale_flow(X, shape, generator, noise=settings.noise_floor, **architecture)
    return Chain([centring, published])


def _centring_by_channel(samples: Samples, shape: ImageShape) -> Standardise:
    """Return the layer that adds the mean image back, and subtracts only each channel's mean.

    Convolutions are the same at every pixel, so they need it to tell ink from background.
    """
    mean_image = shape.to_images(samples.summary.mean / samples.std)
    channel_means = mean_image.mean(axis=(2, 3), keepdims=True)
    (offsets,) = shape.to_flat(channel_means - mean_image)
    return Standardise(as_tensor(offsets, samples.subsample), 1.0)
