"""Bend the hull: train the flow so that rows and hull lie near each other.

A row is encoded by the flow, weighed on the latent archetypes, and decoded by the inverse
flow. Points on the hull's edges are decoded too, and drawn to the rows around them. The
archetypes keep their sources and their shares.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rieaa._inputs.samples import Samples
from rieaa._learning.hulls.vertices import Vertices
from rieaa._learning.training.augmentation import warped
from rieaa._learning.training.batches import Pool
from rieaa._learning.training.loop import Schedule
from rieaa._learning.training.weights import inner_products, simplex_weights
from rieaa._numerics.arrays import Indices, evenly_spaced, normalise
from rieaa._numerics.images import ImageShape
from rieaa._numerics.tensors import as_tensor
from rieaa.flows import Flow

# The mean of a few neighbours has less noise than one row, and is not yet a blur.
_MOST_REFERENCES, _N_NEIGHBOURS = 4096, 4
# The weight of the edges' distance from the rows, beside that of the rows' from the hull.
_PULL = 0.2


@dataclass(frozen=True)
class RefinementSettings:
    """The rows' noise and ``warp``, and the weights of the loss terms that a user can set."""

    jitter: float
    image_shape: ImageShape | None
    warp: float
    blend: float
    class_separation: float


class Batch(NamedTuple):
    """Some rows by their numbers, before and after the flow; and the archetypes after it."""

    picks: Tensor
    rows: Tensor
    latent: Tensor
    corners: Tensor


class Refinement:
    """The loss of one batch: the rows' error, the edges' straying, and the plain blend's error."""

    def __init__(
        self,
        flow: Flow,
        vertices: Vertices,
        rows: Samples,
        sample: Indices,
        settings: RefinementSettings,
        schedule: Schedule,
    ) -> None:
        self.flow, self.vertices, self.rows, self.settings = flow, vertices, rows, settings
        self.X, random = rows.take(sample), np.random.default_rng([schedule.seed, 2])
        size = min(schedule.batch_size, len(sample))
        self.batches = Pool.of_samples(rows.sample_weight[sample], size, self.X, random)
        self.noise = Pool.of_noise(size * rows.n_features, self.X, random)
        self.warps = Pool.of_noise(6 * size, self.X, random)
        edges = _on_edges(vertices.classes, max(2**14, size), random)
        self.edges = Pool(edges, size // 2 + 1, self.X)
        self.row_classes = as_tensor(rows.classes[sample], self.X)
        self.membership = as_tensor(np.eye(rows.n_classes)[vertices.classes], self.X).double()
        self.references = rows.take(sample[evenly_spaced(len(sample), _MOST_REFERENCES)])
        self.directions = as_tensor(rows.components.T, self.X)
        self.centre = self.references.mean(dim=0)
        self.reference_scores = (self.references - self.centre) @ self.directions
        self.reference_sizes = self.reference_scores.square().sum(dim=1)
        self.sources = vertices.sources(rows)
        self.mixing = as_tensor(vertices.mixing, self.X)
        self.mixed = self.mixing @ self.sources

    def __call__(self, random: np.random.Generator, step: int) -> Tensor:
        batch = self.draw(random)
        weights = simplex_weights(inner_products(batch.latent, batch.corners)[None])[0]
        return self.loss(batch, weights, weights, random)

    def draw(self, random: np.random.Generator) -> Batch:
        """Move some rows a little, and encode them along with the archetypes."""
        picks, settings, after = self.batches.take(random), self.settings, self.vertices.after_flow
        x = self.X.index_select(0, picks)
        if settings.warp and settings.image_shape:
            changes = settings.warp * self.warps.take(random).view(-1, 2, 3)
            x = warped(x, settings.image_shape, changes)
        x = x.add(
            self.noise.take(random).view_as(x), alpha=settings.jitter * self.rows.std_in_flow_units
        )
        encoded = self.flow(torch.cat([x, self.sources if after else self.mixed]))
        latent, corners = encoded.tensor_split([len(x)])
        return Batch(picks, x, latent, self.mixing @ corners if after else corners)

    def loss(
        self, batch: Batch, weights: Tensor, nearest: Tensor, random: np.random.Generator
    ) -> Tensor:
        """Judge the points of ``weights``, and the classes of the ``nearest`` latent mixtures."""
        settings, edges = self.settings, self.edges.take(random)
        mixtures = weights.to(edges.dtype)
        decoded = self.flow.inverse(torch.cat([mixtures, edges]) @ batch.corners)
        projections, on_edges = decoded.tensor_split([len(weights)])
        error = _mean_square(projections - batch.rows)
        straying = _mean_square(on_edges - self._rows_around(on_edges.detach()))
        blend_error = _mean_square(mixtures @ self.mixed - batch.rows)
        loss = (
            error + _PULL * straying + settings.blend * blend_error
        ) / self.rows.std_in_flow_units**2
        if not settings.class_separation:
            return loss
        own = self.membership.T.index_select(0, self.row_classes.index_select(0, batch.picks))
        return loss + settings.class_separation * _mean_square(1 - (nearest * own).sum(dim=1))

    def _rows_around(self, points: Tensor) -> Tensor:
        """Return the mean of the rows near each point."""
        places = (points - self.centre) @ self.directions
        distances = torch.addmm(self.reference_sizes, places, self.reference_scores.T, alpha=-2)
        count = min(_N_NEIGHBOURS, len(self.references))
        nearest = distances.topk(count, largest=False, sorted=False).indices
        neighbours = self.references.index_select(0, nearest.flatten())
        return neighbours.unflatten(0, (-1, count)).mean(dim=1)


def _mean_square(misses: Tensor) -> Tensor:
    return misses.square().mean().double()


def _on_edges(classes: Indices, count: int, random: np.random.Generator) -> np.ndarray:
    """Draw the weights of points between two archetypes, mostly near the middle.

    Pairs within a class are drawn as often as pairs between classes, though they are fewer.
    """
    first, second = np.triu_indices(len(classes), min(len(classes) - 1, 1))
    within = 1 * (classes[first] == classes[second])
    pairs = random.choice(len(first), count, p=normalise(1 / np.bincount(within)[within]))
    each, times = np.arange(count), random.beta(2, 2, count)
    weights = np.zeros((count, len(classes)), dtype=np.float32)
    weights[each, first[pairs]] = times
    weights[each, second[pairs]] += 1 - times
    return weights
