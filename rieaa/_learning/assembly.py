"""Turn a trained flow and its archetypes into a model, with its radial maps and density."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from rieaa._fitted.constraints import Constraints
from rieaa._fitted.gaussians import Gaussians
from rieaa._fitted.model import Model
from rieaa._fitted.star_density import StarDensity
from rieaa._learning.density import fit_gaussians
from rieaa._learning.hulls.star import fit_star
from rieaa._learning.labels.calibration import calibrate_without_head
from rieaa._learning.problem import Problem
from rieaa._learning.steps import FittedHull
from rieaa._numerics.arrays import Array, Indices, evenly_spaced
from rieaa._numerics.factors import Factors
from rieaa._numerics.principal import principal_components
from rieaa._numerics.simplex import convex_weights
from rieaa._numerics.tensors import as_array, in_batches
from rieaa.flows._base import Chain, Standardise, frozen
from rieaa.radial import RadialMaps, StarChart

# The soft minimum and maximum have no temperature, so the latent unit sets how soft they
# are. At this typical radius they are nearly sharp.
_LATENT_RADIUS = 10.0
_DENSITY_ROWS, _IMAGE_RANK = 4096, 96


@dataclass(frozen=True)
class Embedding:
    """A hull whose flow is frozen, its archetypes as data, and some rows in its latent space."""

    hull: FittedHull
    archetypes: Tensor
    rows: Array
    sample_weight: Array
    branches: Indices


# A model, and its hull with the archetypes in the model's order.
Outcome = tuple[Model, FittedHull]


def finish(problem: Problem, hull: FittedHull) -> Outcome:
    """Give a hull its density, and its radial maps if it uses them."""
    settings, latent = problem.settings, embed(problem, hull)
    # Rays from one origin cannot follow a tree that forks again.
    forked = hull.curves is not None and hull.curves.tree.n_forks > 1
    rays = hull.kind in ("star", "arms") and not forked
    star = None
    if rays or settings.star_density:
        star = fit_star(latent.rows, latent.branches, settings.star)
    radial = RadialMaps(star if rays else None, 0.0 if forked else settings.contractions[hull.kind])
    if star is not None and settings.star_density:
        return assemble(problem, latent, radial, StarDensity.fit(star, latent.rows))
    density = fit_gaussians(latent.rows, latent.sample_weight, latent.branches)
    return assemble(problem, latent, radial, density)


@torch.no_grad()
def embed(problem: Problem, hull: FittedHull) -> Embedding:
    """Decode the archetypes, and give latent rows their branches (Section 5.1, Eqs. 40 and 41)."""
    settings, rows, curves = problem.settings, problem.rows, hull.curves
    coarse = settings.flow.convolutional and hull.kind != "flat"
    flow = frozen(hull.flow.cpu(), torch.float32 if coarse else torch.float64).to(rows.device)
    exact = replace(rows, dtype=torch.float64)
    corners = hull.vertices.encode(flow, exact)
    if hull.vertices.after_flow:
        archetypes = in_batches(flow.inverse, torch.from_numpy(corners).to(rows.device)).cpu()
    else:
        archetypes = hull.vertices.mixed(hull.vertices.sources(exact)).cpu()
    if settings.limits is not None:
        # An archetype is decoded like any point, so that it is exactly a corner of its hull.
        archetypes = archetypes.clamp(*rows.units(torch.from_numpy(settings.limits)))
        corners = as_array(in_batches(flow, archetypes.to(rows.device)))
    chosen, sample_weight = _density_rows(problem)
    latent = exact.encode(flow, chosen)
    if not (archetypes.isfinite().all() and np.isfinite(latent).all()):
        raise ValueError("The flow gives NaN or infinity on the training rows.")
    flow = flow.cpu()

    if settings.standardise_latent or curves is not None:
        origin = latent.mean(axis=0) if curves is None else curves.tree.node_weights()[-1] @ corners
        latent -= origin
        unit = float(np.linalg.norm(latent)) / len(latent) ** 0.5 / _LATENT_RADIUS or 1.0
        latent /= unit
        corners = (corners - origin) / unit
        flow = Chain([flow, Standardise(torch.from_numpy(origin), unit)])

    if settings.labelled:
        branches = rows.classes[chosen]
    elif curves is None:
        branches = convex_weights(latent, corners).argmax(axis=1)
    else:
        branches = curves.nearest(rows.values(chosen))[0]
    return Embedding(replace(hull, flow=flow), archetypes, latent, sample_weight, branches)


def _density_rows(problem: Problem) -> tuple[Indices, Array]:
    """Pick rows with their weights. The star's ellipsoids take none, so there rows are repeated."""
    sample = np.concatenate(problem.sample)
    if not problem.settings.star_density:
        return problem.rows.subsample_with_weights(sample, _DENSITY_ROWS)
    chosen = problem.rows.repeat_by_weight(sample, max(len(sample), _DENSITY_ROWS))
    return chosen, np.ones(len(chosen))


def assemble(
    problem: Problem, latent: Embedding, radial: RadialMaps, density: Gaussians | StarDensity
) -> Outcome:
    """Put the archetypes in order, and pack the model with what it needs to impute."""
    rows, ranges, hull = problem.rows, problem.settings.ranges, latent.hull
    archetypes, vertices = latent.archetypes, hull.vertices
    tree = None if hull.curves is None else hull.curves.tree
    if vertices.known is None:
        # By class, then along the data's first principal direction, which no seed moves.
        order = np.lexsort((as_array(archetypes) @ rows.components[0], vertices.classes))
        archetypes = archetypes[order]
        vertices = replace(vertices, mixtures=vertices.mixtures[order])
        tree = None if tree is None else tree.with_tips_in(order)
    observed = replace(rows.table, fills=None).read(
        evenly_spaced(len(rows), max(2**19 // rows.n_features, 64))
    )
    # A sharp projection misses more of its image, which leaves more to the covariance.
    X, sharp = rows.subsample.numpy(), problem.settings.flow.deforms
    directions = (
        principal_components(X, _IMAGE_RANK, n_iter=1).components if sharp else rows.components
    )
    model = Model(
        rows.units,
        StarChart(hull.flow, radial),
        archetypes,
        density,
        rows.summary.mean,
        limits=problem.settings.limits,
        factors=Factors.of(X, directions, ranges, rows.std),
        head=hull.head,
        calibration=hull.calibration,
        constraints=Constraints.of(observed, ranges),
        tree=tree,
    )
    if hull.head is None and rows.n_classes > 1:
        model = replace(model, calibration=calibrate_without_head(model, vertices.classes, rows))
    return model, replace(hull, vertices=vertices)
