"""The order of the learning steps, and the choice between a flat and a curved hull."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import nn

from rieaa._fitted.model import Model
from rieaa._inputs.rows import Rows
from rieaa._learning.archetypes import find_archetypes
from rieaa._learning.arms import arm_weights, doubles_back, fit_arms, looks_like_arms, with_root
from rieaa._learning.assembly import Sketch, assemble
from rieaa._learning.epochs import Stage
from rieaa._learning.likelihood import Split, negative_log_likelihood, train_flow
from rieaa._learning.refinement import STEPS_PER_EPOCH, Vertices, refine
from rieaa._learning.settings import RefinementSettings, Settings
from rieaa._learning.workspace import Workspace
from rieaa._numerics.arrays import Array, Indices
from rieaa._numerics.mixtures import Mixtures
from rieaa._numerics.simplex import convex_weights
from rieaa._numerics.tensors import as_array, gradients, in_batches
from rieaa.flows import Flow
from rieaa.flows._base import Chain, is_trainable
from rieaa.ram import RiemannianArchetypalMapping

_MAX_HELD_OUT = 2000
# Curvature pays if it removes 30% of the flat hull's held-out error, and this
# share of the variance besides.
_ERROR_RATIO = 0.7
_LEAST_GAIN = 0.002
# Arms keep less of the noise than a flat hull, so they may have up to twice its error if
# they remove 10% of that of straight arms.
_NOISE_ALLOWANCE = 2.0
_ARMS_RATIO = 0.9
_LEAST_JUDGES, _MOST_JUDGES = 10, 500
_ROWS_FOR_FLAT_LOSS = 500


@dataclass(frozen=True)
class Outcome:
    """A model, with what its fit can tell about it."""

    model: Model
    hull: str
    vertices: Vertices
    losses: list[float]


def learn(rows: Rows, settings: Settings, workspace: Workspace) -> Outcome:
    """Fit a model."""
    with gradients():
        outcome = _Fit(rows, settings, workspace).run()
    workspace.finish()
    return outcome


def _trace_arms(model: Model) -> Array:
    """Return points along each geodesic from the star's centre to an archetype."""
    tips = model.chart.flow(model.archetypes)
    latent = torch.linspace(0, 1, 100, dtype=tips.dtype)[:, None] * tips[:, None]
    points = in_batches(model.chart.flow.inverse, latent.flatten(0, 1))
    return as_array(points).reshape(latent.shape)


def _clearly_lower(errors: Array, bars: Array) -> bool:
    """Tell whether errors lie under their bars by the least gain and two standard errors."""
    gains = bars - errors
    return bool(gains.mean() - 2 * gains.std() / math.sqrt(len(gains)) > _LEAST_GAIN)


class _Fit:
    """One fit, with its split of the rows. Flat and bent hulls are built on request."""

    def __init__(self, rows: Rows, settings: Settings, workspace: Workspace) -> None:
        self.rows, self.settings, self.workspace = rows, settings, workspace
        self.order = np.random.default_rng(settings.seed).permutation(len(rows))
        share = min(settings.validation_fraction, _MAX_HELD_OUT / len(rows))
        held = np.zeros(len(rows), dtype=bool)
        for group in rows.by_class(self.order):
            held[group[: int(share * len(group))]] = True
        self.split = Split(self.order[~held[self.order]], self.order[held[self.order]])

    def run(self) -> Outcome:
        hull, kind = self.settings.hull, self.settings.flow.kind
        if hull == "flat" or (hull == "auto" and kind == "identity"):
            return self._flat(self.order)
        if hull != "auto":
            return self._bent(hull, self.order)
        if self.rows.n_classes > 1:
            return self._bent("curved", self.order)
        hull = "arms" if looks_like_arms(self.rows.overview()) else "curved"
        if isinstance(kind, nn.Module):
            return self._bent(hull, self.order)
        return self._bent_if_it_pays(hull) or self._flat(self.order)

    def _bent_if_it_pays(self, hull: str) -> Outcome | None:
        too_few = len(self.split.train) < self.settings.n_archetypes
        if too_few or len(self.split.held_out) < _LEAST_JUDGES or self.settings.n_archetypes == 1:
            return None
        flat_errors = self._straight_errors(rooted=False)
        if _ERROR_RATIO * flat_errors.mean() <= _LEAST_GAIN:
            return None
        bent = self._bent(hull, self.split.train)
        if hull == "arms" and doubles_back(_trace_arms(bent.model)):
            return None
        errors = self._held_out_errors(bent.model)
        if _clearly_lower(errors, _ERROR_RATIO * flat_errors):
            return bent
        if hull != "arms" or errors.mean() > _NOISE_ALLOWANCE * flat_errors.mean():
            return None
        # With archetypes to spare, a flat hull wraps round bent arms, and scores well by
        # keeping their noise. Straight arms are then the fair rival.
        bars = _ARMS_RATIO * self._straight_errors(rooted=True)
        return bent if _clearly_lower(errors, bars) else None

    def _held_out_errors(self, model: Model) -> Array:
        """Return squared errors as shares of the variance."""
        X = self.rows.take(self.split.held_out[:_MOST_JUDGES]).double()
        geometry = model.inner_geometry(self.rows.device)
        mapping = RiemannianArchetypalMapping(geometry, model.archetypes.to(X), tol=1e-3)
        return as_array((mapping.solve(X, warn=False).projections - X).square().mean(dim=1))

    def _straight_errors(self, rooted: bool) -> Array:
        """Return the held-out errors of a flat hull, or of straight arms from a root."""
        mixtures = self._find_vertices(Chain(), self._sample(self.split.train), rooted).mixtures
        vertices = self.rows.encode_mixtures(Chain(), mixtures)
        X = self.rows.encode(Chain(), self.split.held_out[:_MOST_JUDGES])
        weights = arm_weights(X, vertices) if rooted else convex_weights(X, vertices)
        return np.square(X - weights @ vertices).mean(axis=1)

    def _flat(self, indices: Indices) -> Outcome:
        """Run classical archetypal analysis."""
        sample = self._sample(indices)
        vertices = self._find_vertices(Chain(), sample, rooted=False)
        model, vertices = assemble(
            Sketch(Chain(), vertices, "flat", sample), self.rows, self.settings
        )
        loss = negative_log_likelihood(self.rows.take(indices[:_ROWS_FOR_FLAT_LOSS]), Chain())
        return Outcome(model, "flat", vertices, [float(loss)])

    def _bent(self, hull: str, indices: Indices) -> Outcome:
        rows, settings = self.rows, self.settings
        flow, losses = train_flow(rows, self.split, settings.flow, settings.seed, self.workspace)
        sample = self._sample(indices)
        vertices = self._find_vertices(flow, sample, rooted=hull == "arms")
        if settings.refinement.n_steps and is_trainable(flow):
            if vertices.rooted:
                vertices = self._refine_arms(flow, vertices, indices, sample[0])
            else:
                vertices = self._refine(flow, vertices, indices, settings.refinement)
        model, vertices = assemble(Sketch(flow, vertices, hull, sample), rows, settings)
        return Outcome(model, hull, vertices, losses)

    def _refine(
        self, flow: Flow, vertices: Vertices, indices: Indices, settings: RefinementSettings
    ) -> Vertices:
        n_epochs = math.ceil(settings.n_steps / STEPS_PER_EPOCH)
        inputs = flow, vertices, self.rows, indices, settings, self.settings.seed
        stage = Stage(
            "Refinement", n_epochs, None, self.workspace.checkpoint(inputs), self.workspace.verbose
        )
        return refine(*inputs, stage)

    def _refine_arms(
        self, flow: Flow, vertices: Vertices, indices: Indices, sample: Indices
    ) -> Vertices:
        """Refine twice: only once the arms are straight is it plain which rows end them."""
        given = self.settings.refinement
        # An arm has no room to overfit, so it needs little holding back.
        first = replace(
            given,
            n_steps=math.ceil(given.n_steps / 2),
            batch_size=2 * given.batch_size,
            jitter=0.0,
            distortion_penalty=given.distortion_penalty / 10,
        )
        mixtures = self._refine(flow, vertices, indices, first).mixtures
        within = replace(mixtures, rows=np.searchsorted(sample, mixtures.rows))
        mixtures = fit_arms(self.rows.encode(flow, sample), within).renumbered(sample)
        second = replace(first, learning_rate=first.learning_rate / 2)
        return self._refine(flow, replace(vertices, mixtures=mixtures), indices, second)

    def _sample(self, indices: Indices) -> list[Indices]:
        """Thin each class by the same factor, but leave small classes whole."""
        share = self.settings.max_samples / len(indices)
        least = max(
            self.settings.n_archetypes, self.settings.max_samples // (4 * self.rows.n_classes)
        )
        groups = self.rows.by_class(indices)
        return [np.sort(group[: max(round(share * len(group)), least)]) for group in groups]

    def _find_vertices(self, flow: Flow, sample: list[Indices], rooted: bool) -> Vertices:
        settings = self.settings
        latent = [self.rows.encode(flow, group) for group in sample]
        found = find_archetypes(
            latent, settings.n_archetypes, settings.n_init, settings.seed, self.workspace.n_jobs
        )
        if rooted:
            found = [with_root(latent[0], found[0])]
        parts = [part.renumbered(group) for part, group in zip(found, sample, strict=True)]
        classes = np.repeat(np.arange(len(parts)), [len(part.rows) for part in parts])
        return Vertices(Mixtures.stack(parts), classes, rooted)
