"""Freeze a trained flow, and place the archetypes and some samples in its latent space."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from rieaa._inputs.samples import Samples
from rieaa._learning.archetypes import Archetypes
from rieaa._learning.draft import Draft
from rieaa._learning.ellipsoids import StarSettings, fit_star
from rieaa._learning.problem import Problem
from rieaa._numerics.arrays import Array, Indices
from rieaa._numerics.simplex import convex_weights
from rieaa._numerics.tensors import as_array, in_batches
from rieaa._runtime.lazy import lazy
from rieaa.flows import Flow
from rieaa.flows._base import Chain, Standardise, frozen
from rieaa.radial import Star

# The star's soft minimum and maximum have no temperature, so the latent unit sets how soft they
# are. When the samples have this root mean square norm, they are nearly sharp.
_LATENT_RADIUS = 10.0
# The density is fitted to about this many samples, which bounds its cost.
_N_DENSITY_SAMPLES = 4096


@dataclass(frozen=True)
class Embedding:
    """A draft whose flow is final, with what the density and the star are fitted to."""

    draft: Draft
    # The archetypes as points, in the flow's units.
    archetypes: Tensor
    # Some samples after the flow, with their weights and the branch that each belongs to.
    latent: Array
    sample_weight: Array
    branches: Indices
    star_settings: StarSettings

    @lazy
    def star(self) -> Star:
        """The ellipsoids around each branch."""
        return fit_star(self.latent, self.branches, self.star_settings)


@torch.no_grad()
def embed(
    problem: Problem,
    draft: Draft,
    origin_weights: Array | None = None,
    branches_of: Callable[[Array], Indices] | None = None,
) -> Embedding:
    """Decode the archetypes, and give each latent sample a branch (Section 5.1, Eqs. 40 and 41).

    A sample's branch is its class, or else the archetype of its largest latent weight. A hull can
    choose otherwise with ``branches_of``, which is given the samples before the flow. It can also
    move the latent origin to the mixture of the archetypes that has ``origin_weights``.
    """
    settings = problem.settings
    samples = replace(problem.samples, dtype=torch.float64)
    flow = _frozen_flow(problem, draft.flow).to(samples.device)
    archetypes, vertices = _final_archetypes(draft.archetypes, flow, samples, settings.limits)
    chosen, sample_weight = _density_samples(problem)
    latent = samples.encode(flow, chosen)
    if not (archetypes.isfinite().all() and np.isfinite(latent).all()):
        raise ValueError("The flow gives NaN or infinity on the training samples.")
    flow = flow.cpu()

    if settings.standardises_latent_space or origin_weights is not None:
        origin = latent.mean(axis=0) if origin_weights is None else origin_weights @ vertices
        latent -= origin
        scale = float(np.linalg.norm(latent)) / len(latent) ** 0.5 / _LATENT_RADIUS or 1.0
        latent /= scale
        vertices = (vertices - origin) / scale
        flow = Chain([flow, Standardise(torch.from_numpy(origin), scale)])

    if branches_of is not None:
        branches = branches_of(samples.values(chosen))
    elif settings.labelled:
        branches = samples.classes[chosen]
    else:
        branches = convex_weights(latent, vertices).argmax(axis=1)
    final_draft = replace(draft, flow=flow)
    return Embedding(final_draft, archetypes, latent, sample_weight, branches, settings.star)


def _frozen_flow(problem: Problem, flow: Flow) -> Flow:
    """Freeze a flow in float64. The convolutions of images would be too slow, and keep float32."""
    settings = problem.settings.flow
    is_identity = isinstance(flow, Chain) and not flow.layers
    is_for_series = settings.grid is not None and settings.grid.is_series
    # The default flow for series convolves by matrix products, which are quick in float64 too.
    uses_products = is_for_series and settings.learns_from_deformations
    is_slow = settings.is_convolutional and not is_identity and not uses_products
    return frozen(flow.cpu(), torch.float32 if is_slow else torch.float64)


def _final_archetypes(
    archetypes: Archetypes, flow: Flow, samples: Samples, limits: Array | None
) -> tuple[Tensor, Array]:
    """Return the archetypes before the flow and after it."""
    vertices = archetypes.encode(flow, samples)
    if archetypes.in_latent_space:
        points = in_batches(flow.inverse, torch.from_numpy(vertices).to(samples.device)).cpu()
        # The way through the flow and back has rounded them.
        points[: len(archetypes.known)] = torch.from_numpy(archetypes.known)
    else:
        points = archetypes.mix(archetypes.sources(samples)).cpu()
    if limits is not None:
        # An archetype is clipped like any decoded point, so that it is exactly a vertex.
        low, high = samples.units(torch.from_numpy(limits))
        points = points.clamp(low, high)
        vertices = as_array(in_batches(flow, points.to(samples.device)))
    return points, vertices


def _density_samples(problem: Problem) -> tuple[Indices, Array]:
    """Return the indices of the samples to fit the density to, and their weights."""
    available = np.concatenate(problem.subsample)
    if not problem.settings.uses_star_density:
        return problem.samples.subsample_with_weights(available, _N_DENSITY_SAMPLES)
    # The star's ellipsoids take no weights, so heavier samples are repeated instead.
    chosen = problem.samples.repeat_by_weight(available, max(len(available), _N_DENSITY_SAMPLES))
    return chosen, np.ones(len(chosen))
