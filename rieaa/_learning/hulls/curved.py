"""Train the flow and the archetypes so that rows and hull lie near each other.

A row is encoded by the flow, weighed on the latent archetypes, and decoded by the inverse
flow. Points on the hull's edges are decoded too, and drawn to the rows around them. The
archetypes stay mixtures of encoded rows throughout.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from rieaa._inputs.rows import Rows
from rieaa._learning.hulls.vertices import Vertices
from rieaa._learning.training.adam import Adam
from rieaa._learning.training.augmentation import warped
from rieaa._learning.training.batches import Pool
from rieaa._learning.training.loop import Schedule, run_steps
from rieaa._learning.training.weights import inner_products, simplex_weights
from rieaa._learning.training.workspace import Workspace
from rieaa._numerics.arrays import Indices, normalise, spaced
from rieaa._numerics.images import ImageShape
from rieaa._numerics.mixtures import Mixtures
from rieaa._numerics.tensors import as_array, as_tensor
from rieaa.flows import Flow
from rieaa.flows._base import is_trainable

# Shares must move faster than network weights to go anywhere in a few hundred steps.
_LOGIT_GAIN = 3.0
# Each step encodes this many rows for each archetype.
MOST_SOURCES = 9
# Decoding ends at the columns' limits. This share of an excess still counts, to keep a gradient.
_LEAK = 0.2
# The mean of a few neighbours has less noise than one row, and is not yet a blur.
_MOST_REFERENCES, _N_NEIGHBOURS = 4096, 4


@dataclass(frozen=True)
class RefinementSettings:
    """What refinement asks of the flow."""

    jitter: float
    image_shape: ImageShape | None
    warp: float
    pull: float
    blend: float
    distortion_penalty: float
    class_separation: float
    limited: bool


def refine(
    flow: Flow,
    vertices: Vertices,
    rows: Rows,
    sample: Indices,
    settings: RefinementSettings,
    schedule: Schedule,
    workspace: Workspace,
) -> tuple[Vertices, list[float]]:
    """Train the flow in place on the rows at ``sample``; return the new vertices and the losses."""
    if not schedule.n_steps or not is_trainable(flow):
        return vertices, []
    stage = workspace.stage("Refinement", (flow, vertices, rows, sample, settings, schedule))
    if vertices.after_flow:
        vertices = replace(vertices, mixtures=vertices.mixtures.largest(MOST_SOURCES))
    objective = Refinement(flow, vertices, rows, sample, settings, schedule)
    history = run_steps(stage, Adam(objective.parameters()), objective, schedule)
    return objective.vertices(), history.losses


@dataclass(frozen=True)
class Batch:
    """Noisy rows and the archetypes, before and after the flow.

    ``mixed_sources`` are the archetypes' sources mixed as data, and ``own`` marks each row's class.
    """

    rows: Tensor
    latent: Tensor
    mixed_sources: Tensor
    corners: Tensor
    distances: Tensor
    own: Tensor


class Refinement:
    """The loss of one batch: error, straying, distortion and, with labels, misclassification."""

    def __init__(
        self,
        flow: Flow,
        vertices: Vertices,
        rows: Rows,
        sample: Indices,
        settings: RefinementSettings,
        schedule: Schedule,
    ) -> None:
        self.flow, self.rows, self.sample, self.settings = flow, rows, sample, settings
        self.X, random = rows.take(sample), np.random.default_rng([schedule.seed, 2])
        size = min(schedule.batch_size, len(sample))
        self.batches = Pool.of_rows(rows.mass[sample], size, self.X, random)
        self.noise = Pool.of_noise(size * rows.width, self.X, random)
        self.warps = Pool.of_noise(6 * size, self.X, random)
        edges = _on_edges(vertices.classes, max(2**14, size), random)
        self.edges = Pool(edges, size // 2 + 1, self.X)
        self.row_classes = as_tensor(rows.classes[sample], self.X)
        references = spaced(len(sample), _MOST_REFERENCES)
        self.references = self.X.index_select(0, as_tensor(references, self.X))
        one_hot = np.eye(rows.n_classes)
        self.membership = as_tensor(one_hot[vertices.classes], self.X)
        self.reference_classes = as_tensor(one_hot[:, rows.classes[sample[references]]], self.X)
        self.low, self.high = (as_tensor(end, self.X) for end in rows.ranges)
        self.directions = as_tensor(rows.directions.T, self.X)
        self.centre = self.references.mean(dim=0)
        self.reference_scores = (self.references - self.centre) @ self.directions
        self.reference_sizes = self.reference_scores.square().sum(dim=1)

        self.start, mixtures = vertices, vertices.mixtures
        used = mixtures.shares > 0
        self.sources = vertices.sources(rows)
        # Products with fixed matrices, as adding by index is not repeatable on a GPU.
        self.slots = as_tensor(np.flatnonzero(used), self.X)
        self.owners = as_tensor(np.eye(len(used))[:, np.nonzero(used)[0]], self.X)
        self.logits = as_tensor(np.log(mixtures.shares + 1e-30) / _LOGIT_GAIN, self.X)
        self.logits.requires_grad_()
        with torch.no_grad():
            # Distortion is measured against the scale at which the flow starts.
            picks = as_tensor(spaced(len(sample), 256), self.X)
            batch = self._encoded(self.X.index_select(0, picks), picks)
            self.latent_unit = float(batch.latent.var(dim=0, correction=0).mean()) or 1.0
            expansion = self._log_expansion(batch)
            self.usual_expansion = float((expansion * batch.own).sum() / batch.own.sum())

    def parameters(self) -> list[Tensor]:
        """Return what is trained: the flow, and the shares of the archetypes' sources."""
        return [*self.flow.parameters(), self.logits]

    def vertices(self) -> Vertices:
        """Return the archetypes as they are now."""
        shares = normalise(as_array(self._shares()))
        return replace(self.start, mixtures=Mixtures(self.start.mixtures.rows, shares))

    def __call__(self, random: np.random.Generator, step: int) -> Tensor:
        batch = self.draw(self.batches.take(random), random)
        products = inner_products(batch.latent, batch.corners)
        weights = simplex_weights(products[None])[0]
        return self.loss(batch, weights, weights, random)

    def draw(self, picks: Tensor, random: np.random.Generator) -> Batch:
        """Move these rows a little, and encode them."""
        x, settings = self.X.index_select(0, picks), self.settings
        if settings.warp and settings.image_shape:
            changes = settings.warp * self.warps.take(random).view(-1, 2, 3)
            x = warped(x, settings.image_shape, changes)
        x = x.add(self.noise.take(random).view_as(x), alpha=settings.jitter * self.rows.unit)
        return self._encoded(x, picks)

    def loss(
        self, batch: Batch, weights: Tensor, nearest: Tensor, random: np.random.Generator
    ) -> Tensor:
        """Judge the points of ``weights``, and the classes of the ``nearest`` latent mixtures."""
        settings, size, edges = self.settings, len(weights), self.edges.take(random)
        decoded = self.flow.inverse(torch.cat([weights.to(edges.dtype), edges]) @ batch.corners)
        around = self._rows_around(decoded[size:].detach(), edges)
        if settings.limited:
            decoded = torch.lerp(decoded.clamp(self.low, self.high), decoded, _LEAK)
        misses = (decoded - torch.cat([batch.rows, around])).square().mean(dim=1).double()
        loss = (misses[:size].mean() + settings.pull * misses[size:].mean()) / self.rows.unit**2
        if self.rows.n_classes == 1:
            plain = (
                (weights.to(edges.dtype) @ batch.mixed_sources - batch.rows)
                .square()
                .double()
                .mean()
            )
            return loss + settings.blend * plain / self.rows.unit**2
        expansion = self._log_expansion(batch) - self.usual_expansion
        distortion = (expansion.square() * batch.own).sum() / batch.own.sum()
        loss = loss + settings.distortion_penalty * distortion
        if not settings.class_separation:
            return loss
        misclassification = (1 - (nearest * batch.own).sum(dim=1)).square().mean()
        return loss + settings.class_separation * misclassification

    def _rows_around(self, points: Tensor, weights: Tensor) -> Tensor:
        """Return the mean of the rows near each point, among the classes of its archetypes.

        That rule keeps the edges from drifting to wherever rows lie densest.
        """
        places = (points - self.centre) @ self.directions
        distances = torch.addmm(self.reference_sizes, places, self.reference_scores.T, alpha=-2)
        if self.rows.n_classes > 1:
            foreign = 1 - (weights @ self.membership).sign()
            distances.addmm_(foreign, self.reference_classes, alpha=1e30)
        count = min(_N_NEIGHBOURS, len(self.references))
        nearest = distances.topk(count, largest=False, sorted=False).indices
        neighbours = self.references.index_select(0, nearest.flatten())
        return neighbours.unflatten(0, (-1, count)).mean(dim=1)

    def _shares(self) -> Tensor:
        return functional.softmax(_LOGIT_GAIN * self.logits, dim=1)

    def _encoded(self, x: Tensor, picks: Tensor) -> Batch:
        mixing = self.owners * self._shares().flatten().index_select(0, self.slots)
        mixed_sources, after = mixing @ self.sources, self.start.after_flow
        latent = self.flow(torch.cat([x, self.sources if after else mixed_sources]))
        corners = mixing @ latent[len(x) :] if after else latent[len(x) :]
        distances = _mean_squared_distances(x, mixed_sources.detach()) / self.rows.unit**2
        own = self.membership.T.index_select(0, self.row_classes.index_select(0, picks)).double()
        return Batch(x, latent[: len(x)], mixed_sources, corners, distances, own)

    def _log_expansion(self, batch: Batch) -> Tensor:
        latent_distances = _mean_squared_distances(batch.latent, batch.corners) / self.latent_unit
        return ((latent_distances + 0.01) / (batch.distances + 0.01)).log().double() / 2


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


def _mean_squared_distances(first: Tensor, second: Tensor) -> Tensor:
    centre = second.detach().mean(dim=0)
    first, second = first - centre, second - centre
    sizes = first.square().sum(dim=1, keepdim=True) + second.square().sum(dim=1)
    return torch.addmm(sizes, first, second.T, alpha=-2).clamp_min(0) / first.shape[1]
