"""Step 3, and the packing of a trained flow and its archetypes into a model."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch

from rieaa._density import StarDensity
from rieaa._learning.arms import arm_weights
from rieaa._learning.refinement import Vertices
from rieaa._learning.rows import Rows
from rieaa._learning.settings import Settings
from rieaa._learning.star import fit_star
from rieaa._model import Model
from rieaa._simplex import Array, Indices, convex_weights
from rieaa._tensors import as_array, as_tensor, in_batches
from rieaa.flows import Flow
from rieaa.flows._base import Chain, Standardise, frozen
from rieaa.flows._table import principal_directions
from rieaa.radial import RadialMaps, Star, StarChart

# The soft minimum and maximum have no temperature, so the latent unit sets how soft they
# are. At this typical radius they are nearly sharp.
_LATENT_RADIUS = 10.0
_PUBLISHED_CONTRACTION = 10.0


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
    sources, slots = np.unique(mixtures.rows, return_inverse=True)
    corners = replace(mixtures, rows=slots.reshape(mixtures.rows.shape)).of(exact.encode(flow, sources))
    archetypes = in_batches(flow.inverse, as_tensor(corners, exact.take(sources[:1]))).cpu()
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

    star, density = _fit_stars(sketch, latent, corners, settings)
    contraction = settings.contraction
    if contraction is None:
        contraction = 0.0 if star is None else _PUBLISHED_CONTRACTION
    order = _stable_order(archetypes[: len(corners) - rooted], sketch.vertices.classes, rows)
    chart = StarChart(flow, RadialMaps(star, float(contraction)))
    model = Model(rows.units, chart, archetypes[order], density, rows.mean)
    return model, Vertices(mixtures[order], sketch.vertices.classes[order])


def _fit_stars(
    sketch: Sketch, latent: Array, corners: Array, settings: Settings
) -> tuple[Star | None, StarDensity]:
    """Return the geometry's star, which is None where it is round, and the density."""
    if settings.labelled:
        branches = np.repeat(np.arange(len(sketch.sample)), list(map(len, sketch.sample)))
    elif sketch.hull == "arms":
        branches = arm_weights(latent, corners)[:, :-1].argmax(axis=1)
    else:
        branches = convex_weights(latent, corners).argmax(axis=1)
    star = fit_star((latent[branches == branch] for branch in np.unique(branches)), settings.star)
    density = StarDensity.fit(star, latent)
    if sketch.hull == "arms":
        # A star around the arms themselves, without the rows' noise, keeps the hull thin.
        along = np.linspace(0, 1, 21)[:, None]
        return fit_star((along * tip for tip in corners[:-1]), settings.star), density
    return star if sketch.hull == "star" else None, density


def _stable_order(archetypes: torch.Tensor, classes: Indices, rows: Rows) -> Indices:
    """Sort by class, then along the data's first principal direction, which no seed moves."""
    direction = principal_directions(rows.overview(), 1)[0][0]
    return np.lexsort((as_array(archetypes @ direction), classes[: len(archetypes)]))
