"""Pack a trained flow and its archetypes into a model, with its radial maps and density."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch

from rieaa._fitted.constraints import Constraints
from rieaa._fitted.gaussians import Gaussians
from rieaa._fitted.lift import Calibration, Lift
from rieaa._fitted.model import Model
from rieaa._fitted.star_density import StarDensity
from rieaa._inputs.rows import Rows
from rieaa._learning.density import fit_gaussians
from rieaa._learning.hulls.arms import nearest_stretches
from rieaa._learning.hulls.star import fit_star, tune_star
from rieaa._learning.hulls.vertices import Vertices
from rieaa._learning.settings import Settings
from rieaa._numerics.arrays import Array, Indices, spaced
from rieaa._numerics.factors import Factors
from rieaa._numerics.simplex import convex_weights
from rieaa._numerics.tensors import as_array, in_batches
from rieaa._numerics.tree import Tree
from rieaa.flows import Flow
from rieaa.flows._base import Chain, Standardise, frozen
from rieaa.radial import RadialMaps, StarChart

# The soft minimum and maximum have no temperature, so the latent unit sets how soft they
# are. At this typical radius they are nearly sharp.
_LATENT_RADIUS = 10.0
# The hulls that use the radial maps; the others keep a round star. Around an arm, the
# hull's width falls as 1 / log(contraction), hence the size of that number.
_CONTRACTIONS = {"star": 10.0, "arms": 1e12}
_DENSITY_ROWS = 4096


@dataclass(frozen=True)
class FittedHull:
    """A flow and its archetypes, before they are a model. Arms have a ``tree``."""

    hull: str
    flow: Flow
    vertices: Vertices
    losses: list[float]
    tree: Tree | None = None
    lift: Lift | None = None
    calibration: Calibration = Calibration()


@torch.no_grad()
def assemble(
    fitted: FittedHull, rows: Rows, sample: list[Indices], settings: Settings
) -> tuple[Model, Vertices]:
    """Return the model and its archetypes' sources, in order. ``sample`` has rows by class."""
    coarse = settings.flow.convolutional and fitted.hull != "flat"
    flow = frozen(fitted.flow.cpu(), torch.float32 if coarse else torch.float64).to(rows.device)
    exact = replace(rows, dtype=torch.float64)
    vertices, tree, ranges = fitted.vertices, fitted.tree, settings.ranges
    corners = vertices.encode(flow, exact)
    archetypes = in_batches(flow.inverse, torch.from_numpy(corners).to(rows.device)).cpu()
    starred = settings.published or fitted.hull == "star"
    if vertices.known is not None:
        archetypes = torch.from_numpy(vertices.known)
    if not starred:
        # An archetype is decoded like any point, so that it is exactly a corner of its hull.
        archetypes = archetypes.clamp(*rows.units(torch.from_numpy(ranges)))
        corners = as_array(in_batches(flow, archetypes.to(rows.device)))
    if starred:
        chosen = rows.repeated(np.concatenate(sample), max(sum(map(len, sample)), _DENSITY_ROWS))
        mass = np.ones(len(chosen))
    else:
        chosen, mass = rows.weighted(np.concatenate(sample), _DENSITY_ROWS)
    latent = exact.encode(flow, chosen)
    if not (archetypes.isfinite().all() and np.isfinite(latent).all()):
        raise ValueError("The flow gives NaN or infinity on the training rows.")
    flow = flow.cpu()

    if not settings.published or tree is not None:
        origin = latent.mean(axis=0) if tree is None else tree.joint_weights()[-1] @ corners
        latent -= origin
        unit = float(np.linalg.norm(latent)) / len(latent) ** 0.5 / _LATENT_RADIUS or 1.0
        latent /= unit
        corners = (corners - origin) / unit
        flow = Chain([flow, Standardise(torch.from_numpy(origin), unit)])

    if settings.labelled:
        branches = rows.classes[chosen]
    elif tree is None:
        branches = convex_weights(latent, corners).argmax(axis=1)
    else:
        branches = nearest_stretches(latent, tree.joint_weights() @ corners, tree.parents)
    radial, density = _radial_maps_and_density(fitted.hull, latent, mass, branches, settings)
    if tree is not None and tree.n_forks > 1:
        radial = RadialMaps(None, 0.0)
    if vertices.known is None:
        # By class, then along the data's first principal direction, which no seed moves.
        order = np.lexsort((as_array(archetypes) @ rows.directions[0], vertices.classes))
        archetypes = archetypes[order]
        vertices = Vertices(vertices.mixtures[order], vertices.classes[order])
        tree = None if tree is None else tree.with_tips_in(order)
    factors = Factors.of(rows.overview.numpy(), rows.directions, ranges, rows.deviation)
    observed = replace(rows.table, fills=None).read(spaced(len(rows), max(2**19 // rows.width, 64)))
    model = Model(
        rows.units,
        StarChart(flow, radial),
        archetypes,
        density,
        rows.summary.mean,
        limits=None if starred else ranges,
        factors=factors,
        lift=fitted.lift,
        calibration=fitted.calibration,
        constraints=Constraints.of(observed, ranges),
        tree=tree,
    )
    return model, vertices


def _radial_maps_and_density(
    hull: str, latent: Array, mass: Array, branches: Indices, settings: Settings
) -> tuple[RadialMaps, StarDensity | Gaussians]:
    usual = _CONTRACTIONS.get(hull, 0.0)
    contraction = float(usual if settings.contraction is None else settings.contraction)
    if hull not in _CONTRACTIONS and not settings.published:
        return RadialMaps(None, contraction), fit_gaussians(latent, mass, branches)
    star = fit_star((latent[branches == branch] for branch in np.unique(branches)), settings.star)
    if settings.star.n_tuning_steps:
        star = tune_star(star, latent, settings.star.n_tuning_steps)
    radial = RadialMaps(star if hull in _CONTRACTIONS else None, contraction)
    if hull == "star" or settings.published:
        return radial, StarDensity.fit(star, latent)
    return radial, fit_gaussians(latent, mass, branches)
