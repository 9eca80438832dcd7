"""Train the flow and the archetypes so that rows and hull lie near each other.

A row is encoded by the flow, weighed on the latent archetypes, and decoded by the inverse
flow. Points on the hull's edges are decoded too, and drawn to the rows around them. The
archetypes stay mixtures of encoded rows throughout.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from rieaa._inputs.rows import Rows
from rieaa._learning.hulls.vertices import Vertices
from rieaa._learning.training.adam import Adam
from rieaa._learning.training.augmentation import shifted
from rieaa._learning.training.batches import Pool
from rieaa._learning.training.loop import Schedule, run_steps
from rieaa._learning.training.workspace import Workspace
from rieaa._numerics.arrays import Array, Indices, normalise, spaced
from rieaa._numerics.mixtures import Mixtures
from rieaa._numerics.simplex import minimise_quadratic, response
from rieaa._numerics.tensors import as_array, as_tensor
from rieaa.flows import Flow
from rieaa.flows._base import is_trainable

# Shares must move faster than network weights to go anywhere in a few hundred steps.
_LOGIT_GAIN = 3.0
# A slight preference for near archetypes, as in the final projection.
_TIE_BREAK = 1e-3
_TOWARDS_BLEND = 0.15
_MOST_ANCHORS, _N_NEIGHBOURS = 4096, 4


@dataclass(frozen=True)
class RefinementSettings:
    """What refinement asks of the flow."""

    jitter: float
    image_shape: tuple[int, ...]
    image_shift: int
    pull: float
    distortion_penalty: float
    class_separation: float
    max_sources: int


def refine(
    flow: Flow,
    vertices: Vertices,
    rows: Rows,
    sample: Indices,
    settings: RefinementSettings,
    schedule: Schedule,
    workspace: Workspace,
) -> Vertices:
    """Train the flow in place on the rows at ``sample``, and return the new vertices."""
    if not schedule.n_steps or not is_trainable(flow):
        return vertices
    stage = workspace.stage("Refinement", (flow, vertices, rows, sample, settings, schedule))
    vertices = replace(vertices, mixtures=vertices.mixtures.largest(settings.max_sources))
    objective = Objective(flow, vertices, rows, sample, settings, schedule)
    run_steps(stage, schedule, Adam([*flow.parameters(), objective.logits]), objective).report()
    shares = normalise(as_array(objective.shares()))
    return replace(vertices, mixtures=Mixtures(vertices.mixtures.rows, shares))


class Objective:
    """The loss of one batch: error, straying, distortion and, with labels, confusion."""

    def __init__(
        self,
        flow: Flow,
        vertices: Vertices,
        rows: Rows,
        sample: Indices,
        settings: RefinementSettings,
        schedule: Schedule,
    ) -> None:
        self.flow, self.rows, self.settings = flow, rows, settings
        self.X, random = rows.take(sample), np.random.default_rng([schedule.seed, 2])
        size, reach = min(schedule.batch_size, len(sample)), settings.image_shift
        self.batches = Pool.of_rows(rows.mass[sample], size, self.X, random)
        self.noise = Pool.of_noise(size * rows.width, self.X, random)
        self.moves = Pool(random.integers(-reach, reach + 1, (16 * size, 2)), size, self.X)
        self.edges = Pool(
            _on_edges(len(vertices.classes), 128 * size, random), size // 2 + 1, self.X
        )
        self.row_classes = as_tensor(rows.classes[sample], self.X)
        self.classes = as_tensor(vertices.classes, self.X)
        anchors = spaced(len(sample), _MOST_ANCHORS)
        self.anchors = self.X.index_select(0, as_tensor(anchors, self.X))
        self.kinship = as_tensor(
            1.0 * (vertices.classes[:, None] == rows.classes[sample[anchors]]), self.X
        )
        self.directions = as_tensor(rows.directions.T, self.X)
        self.centre = self.anchors.mean(dim=0)
        self.anchor_places = (self.anchors - self.centre) @ self.directions
        self.anchor_sizes = self.anchor_places.square().sum(dim=1)

        mixtures = vertices.mixtures
        used = mixtures.shares > 0
        self.sources = vertices.sources(rows)
        # Products with fixed matrices, as adding by index is not repeatable on a GPU.
        self.slots = as_tensor(np.flatnonzero(used), self.X)
        self.owners = as_tensor(
            1.0 * (np.nonzero(used)[0] == np.arange(len(used))[:, None]), self.X
        )
        self.logits = as_tensor(np.log(mixtures.shares + 1e-30) / _LOGIT_GAIN, self.X)
        self.logits.requires_grad_()
        with torch.no_grad():
            # Distortion is measured against the scale at which the flow starts.
            batch = as_tensor(spaced(len(sample), 256), self.X)
            x, own, mixing = self.X.index_select(0, batch), self._own(batch), self._mixing()
            latent, corners = self._encode(x, mixing)
            self.latent_unit = float(latent.var(dim=0, correction=0).mean()) or 1.0
            stretch = self._log_stretch(latent, corners, self._distances(x, mixing @ self.sources))
            self.usual_stretch = float((stretch * own).sum() / own.sum())

    def shares(self) -> Tensor:
        """Return the current share of each source row."""
        return functional.softmax(_LOGIT_GAIN * self.logits, dim=1)

    def __call__(self, random: np.random.Generator, progress: float) -> Tensor:
        settings, batch = self.settings, self.batches.take(random)
        x, size = self.X.index_select(0, batch), len(batch)
        if settings.image_shift:
            x = shifted(x, settings.image_shape, self.moves.take(random))
        x = x.add(self.noise.take(random).view_as(x), alpha=settings.jitter * self.rows.unit)
        own, mixing = self._own(batch), self._mixing()
        blends, edges = mixing.detach() @ self.sources, self.edges.take(random)
        distances = self._distances(x, blends)
        latent, corners = self._encode(x, mixing)
        weights = self._weigh(latent, corners, distances)

        decoded = self.flow.inverse(torch.cat([weights, edges]) @ corners)
        wanted = torch.cat([x, self._rows_around(decoded[size:].detach(), edges, blends)])
        misses = (decoded - wanted).square().mean(dim=1).double() / self.rows.unit**2
        stretch = self._log_stretch(latent, corners, distances) - self.usual_stretch
        distortion = (stretch.square() * own).sum() / own.sum()
        loss = misses[:size].mean() + settings.pull * misses[size:].mean()
        loss = loss + settings.distortion_penalty * distortion
        if not settings.class_separation:
            return loss
        confusion = (1 - (weights.double() * own).sum(dim=1)).square().mean()
        return loss + settings.class_separation * confusion

    def _rows_around(self, points: Tensor, weights: Tensor, blends: Tensor) -> Tensor:
        """Return the mean of the rows near each point, among the classes of its archetypes.

        The search starts part of the way to the straight blend. Otherwise all edges would
        drift to wherever rows lie densest.
        """
        places = (
            torch.lerp(points, weights @ blends, _TOWARDS_BLEND) - self.centre
        ) @ self.directions
        distances = torch.addmm(self.anchor_sizes, places, self.anchor_places.T, alpha=-2)
        if self.rows.n_classes > 1:
            distances = distances.masked_fill(weights @ self.kinship == 0, torch.inf)
        count = min(_N_NEIGHBOURS, len(self.anchors))
        nearest = distances.topk(count, largest=False, sorted=False).indices
        return self.anchors.index_select(0, nearest.flatten()).unflatten(0, (-1, count)).mean(dim=1)

    def _mixing(self) -> Tensor:
        return self.owners * self.shares().flatten().index_select(0, self.slots)

    def _encode(self, x: Tensor, mixing: Tensor) -> tuple[Tensor, Tensor]:
        latent = self.flow(torch.cat([x, self.sources]))
        return latent[: len(x)], mixing @ latent[len(x) :]

    def _own(self, batch: Tensor) -> Tensor:
        return (self.row_classes.index_select(0, batch)[:, None] == self.classes).double()

    def _distances(self, x: Tensor, blends: Tensor) -> Tensor:
        return _mean_squared_gaps(x, blends) / self.rows.unit**2

    def _log_stretch(self, latent: Tensor, corners: Tensor, distances: Tensor) -> Tensor:
        latent_distances = _mean_squared_gaps(latent, corners) / self.latent_unit
        return ((latent_distances + 0.01) / (distances + 0.01)).log().double() / 2

    def _weigh(self, latent: Tensor, corners: Tensor, distances: Tensor) -> Tensor:
        centre = corners.detach().mean(dim=0)
        latent, corners = latent - centre, corners - centre
        with torch.no_grad():
            products = torch.cat([corners, latent]).double() @ corners.double().T
            on_host = _finite(torch.cat([products, distances.double()]))
        hessian, linear, costs = np.split(on_host, [len(corners), len(products)])
        weights = minimise_quadratic(
            hessian, linear - _TIE_BREAK * hessian.diagonal().mean() * costs
        )
        solved = as_tensor(weights, latent)
        return _Minimiser.apply((latent - solved @ corners) @ corners.T, solved, weights, hessian)


class _Minimiser(torch.autograd.Function):
    """Weights solved on the host, differentiated through their optimality conditions."""

    @staticmethod
    def forward(
        context: Any, downhill: Tensor, solved: Tensor, weights: Array, hessian: Array
    ) -> Tensor:
        context.problem = hessian, weights
        return solved.clone()

    @staticmethod
    def backward(context: Any, *outer: Tensor) -> tuple[Tensor, None, None, None]:
        hessian, weights = context.problem
        # Near-duplicate corners would give gradients without bound.
        damped = hessian + (1e-4 * hessian.diagonal().mean() + 1e-12) * np.eye(len(hessian))
        return as_tensor(response(damped, weights, _finite(outer[0])), outer[0]), None, None, None


def _on_edges(n_archetypes: int, count: int, random: np.random.Generator) -> np.ndarray:
    """Draw the weights of points between two archetypes, mostly near the middle."""
    each, times = np.arange(count), random.beta(2, 2, count)
    first, onward = random.integers(
        [[0], [1]], [[n_archetypes], [max(n_archetypes, 2)]], (2, count)
    )
    weights = np.zeros((count, n_archetypes), dtype=np.float32)
    weights[each, first] = times
    weights[each, (first + onward) % n_archetypes] += 1 - times
    return weights


def _mean_squared_gaps(first: Tensor, second: Tensor) -> Tensor:
    centre = second.detach().mean(dim=0)
    first, second = first - centre, second - centre
    sizes = first.square().sum(dim=1, keepdim=True) + second.square().sum(dim=1)
    return torch.addmm(sizes, first, second.T, alpha=-2).clamp_min(0) / first.shape[1]


def _finite(values: Tensor) -> Array:
    array = as_array(values)
    if not np.isfinite(array).all():
        raise FloatingPointError
    return array
