"""Build the normalising flow, and give it its own training, before there are any archetypes."""

from __future__ import annotations

import copy

import numpy as np
import torch
from torch import nn

from rieaa._inputs.samples import Samples
from rieaa._learning.deformation import DeformationLoss, grid_centring, train_on_deformations
from rieaa._learning.likelihood import train_by_likelihood
from rieaa._learning.settings import FlowSettings
from rieaa._learning.split import Split
from rieaa._learning.training.loop import STEPS_PER_EPOCH, Schedule
from rieaa._learning.training.workspace import Workspace
from rieaa.flows import Flow, mlp_flow, multiscale_flow
from rieaa.flows._base import Chain, Foreign
from rieaa.flows._light import light_flow


def train_flow(
    samples: Samples, split: Split, settings: FlowSettings, seed: int, workspace: Workspace
) -> tuple[Flow, list[float]]:
    """Return the trained flow, and its training loss in each epoch (Section 5.1, step 1)."""
    flow = _new_flow(samples, settings, seed).to(samples.device)
    if settings.learns_from_deformations:
        losses = _own_deformation_training(flow, samples, settings, seed, workspace)
    else:
        losses = train_by_likelihood(flow, samples, split, settings, seed, workspace)
    return flow, losses


def _own_deformation_training(
    flow: Flow, samples: Samples, settings: FlowSettings, seed: int, workspace: Workspace
) -> list[float]:
    assert settings.grid is not None
    schedule = Schedule(
        n_steps=settings.n_epochs * STEPS_PER_EPOCH,
        batch_size=settings.batch_size,
        learning_rate=settings.learning_rate,
        backs_off=settings.backs_off,
        seed=seed,
    )
    stage = workspace.stage("Deformation training", (flow, samples, settings.grid, schedule))
    loss = DeformationLoss(flow, samples, settings.grid, schedule)
    return train_on_deformations(flow, loss, schedule, stage).loss_curve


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
    return _new_multiscale_flow(samples, settings, generator)


def _new_multiscale_flow(
    samples: Samples, settings: FlowSettings, generator: torch.Generator
) -> Flow:
    grid = settings.grid
    assert grid is not None
    architecture = {
        "n_steps": settings.n_coupling_steps,
        "width": settings.hidden_width,
        "n_scales": settings.n_scales,
    }
    centring = grid_centring(samples, grid)
    if settings.learns_from_deformations:
        return Chain([centring, light_flow(grid, generator, **architecture)])
    X = centring(samples.subsample)
    published = multiscale_flow(X, grid, generator, noise=settings.noise_floor, **architecture)
    return Chain([centring, published])
