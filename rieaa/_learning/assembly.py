"""Step 3, and the packing of a trained flow and its archetypes into a model."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch

from rieaa._fitted.model import Model
from rieaa._fitted.star_density import StarDensity
from rieaa._inputs.rows import Rows
from rieaa._learning.arms import arm_weights
from rieaa._learning.refinement import Vertices
from rieaa._learning.settings import Settings
from rieaa._learning.star import fit_star, tune_star
from rieaa._numerics.arrays import Array, Indices
from rieaa._numerics.principal import principal_directions
from rieaa._numerics.simplex import convex_weights
from rieaa._numerics.tensors import as_array, as_tensor, in_batches
from rieaa.flows import Flow
from rieaa.flows._base import Chain, Standardise, frozen
from rieaa.radial import RadialMaps, StarChart

# The soft minimum and maximum have no temperature, so the latent unit sets how soft they
# are. At this typical radius they are nearly sharp.
_LATENT_RADIUS = 10.0
# The hulls that use the radial maps; the others keep a round star. Around an arm, the
# hull's width falls as 1 / log(contraction), hence the size of that number.
_CONTRACTIONS = {"star": 10.0, "arms": 1e12}


@dataclass(frozen=True)
class Sketch:
    """A flow and its archetypes, with the rows of each class that they were found among."""

    flow: Flow
    vertices: Vertices
    hull: str
    sample: list[Indices]


@torch.no_grad()
def assemble(sketch: Sketch, rows: Rows, settings: Settings) -> tuple[Model, Vertices]:
    """Fit the star and the density; return the model and its archetypes' sources, in order."""
    coarse = settings.flow.convolutional and sketch.hull != "flat"
    flow = frozen(sketch.flow.cpu(), torch.float32 if coarse else torch.float64).to(rows.device)
    exact = replace(rows, dtype=torch.float64)
    mixtures = sketch.vertices.mixtures
    corners = exact.encode_mixtures(flow, mixtures)
    archetypes = in_batches(flow.inverse, as_tensor(corners, exact.take(mixtures.rows[0]))).cpu()
    latent = exact.encode(flow, np.concatenate(sketch.sample))
    if not (archetypes.isfinite().all() and np.isfinite(latent).all()):
        raise ValueError("The flow gives NaN or infinity on the training rows.")
    flow = flow.cpu()

    rooted = sketch.vertices.rooted
    if settings.rescale_latent or rooted:
        origin = corners[-1].copy() if rooted else latent.mean(axis=0)
        latent -= origin
        unit = float(np.linalg.norm(latent)) / len(latent) ** 0.5 / _LATENT_RADIUS or 1.0
        latent /= unit
        corners = (corners - origin) / unit
        flow = Chain([flow, Standardise(torch.from_numpy(origin), unit)])

    star = fit_star(_branches(sketch, latent, corners, settings.labelled), settings.star)
    if settings.star.n_tuning_steps:
        star = tune_star(star, latent, settings.star.n_tuning_steps)
    density = StarDensity.fit(star, latent)
    contraction = settings.contraction
    if contraction is None:
        contraction = _CONTRACTIONS.get(sketch.hull, 0.0)
    radial = RadialMaps(star if sketch.hull in _CONTRACTIONS else None, float(contraction))
    order = _stable_order(archetypes[: len(corners) - rooted], sketch.vertices.classes, rows)
    model = Model(rows.units, StarChart(flow, radial), archetypes[order], density, rows.mean)
    return model, Vertices(mixtures[order], sketch.vertices.classes[order])


def _branches(sketch: Sketch, latent: Array, corners: Array, labelled: bool) -> Iterator[Array]:
    """Group the rows by class or, without labels, by their largest weight."""
    if labelled:
        branches = np.repeat(np.arange(len(sketch.sample)), list(map(len, sketch.sample)))
    elif sketch.vertices.rooted:
        branches = arm_weights(latent, corners)[:, :-1].argmax(axis=1)
    else:
        branches = convex_weights(latent, corners).argmax(axis=1)
    return (latent[branches == branch] for branch in np.unique(branches))


def _stable_order(archetypes: torch.Tensor, classes: Indices, rows: Rows) -> Indices:
    """Sort by class, then along the data's first principal direction, which no seed moves."""
    direction = principal_directions(rows.overview(), 1)[0][0]
    return np.lexsort((as_array(archetypes @ direction), classes[: len(archetypes)]))
