"""The order of the learning steps."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import nn

from rieaa._fitted.model import Model
from rieaa._inputs.limits import resident_rows
from rieaa._inputs.rows import Rows
from rieaa._learning.assembly import Sketch, assemble
from rieaa._learning.flow import Split, negative_log_likelihood, train_flow
from rieaa._learning.hulls.arms import as_mixtures, straighten
from rieaa._learning.hulls.criterion import Criterion
from rieaa._learning.hulls.curved import Refinement, refine
from rieaa._learning.hulls.flat import Cloud, find_archetypes
from rieaa._learning.hulls.skeleton import Skeleton, fit_skeleton
from rieaa._learning.hulls.vertices import Vertices
from rieaa._learning.labels.calibration import calibrate_without_lift
from rieaa._learning.labels.joint import LiftSettings, train_jointly, with_sources
from rieaa._learning.settings import Settings
from rieaa._learning.training.workspace import Workspace
from rieaa._numerics.arrays import Array, Indices
from rieaa._numerics.lazy import lazy
from rieaa._numerics.mixtures import Mixtures
from rieaa._numerics.simplex import convex_weights
from rieaa._numerics.tensors import as_array, as_tensor, gradients, in_batches
from rieaa.flows import Flow
from rieaa.flows._base import Chain

_MAX_HELD_OUT, _LEAST_HELD_OUT = 2000, 10
_TRIAL_ROWS, _SKELETON_ROWS, _TRIAL_STEPS = 2000, 4000, 100


@dataclass(frozen=True)
class Outcome:
    """A model, with what its fit can tell about it."""

    model: Model
    hull: str
    scores: dict[str, float]
    vertices: Vertices
    losses: list[float]


def learn(rows: Rows, settings: Settings, workspace: Workspace) -> Outcome:
    """Fit a model."""
    fit = _Fit(rows, settings, workspace)
    with gradients():
        scores = fit.score_hulls()
        hull = max(scores, key=scores.__getitem__) if scores else fit.candidates[0]
        sketch = fit.sketch(hull)
        model, vertices = assemble(sketch, rows, fit.sample, settings)
        if sketch.lift is None and rows.n_classes > 1:
            calibration = calibrate_without_lift(model, vertices.classes, rows)
            model = replace(model, calibration=calibration)
    workspace.finish()
    return Outcome(model, hull, scores, vertices, sketch.losses)


class _Fit:
    """One fit, with its split of the rows. Each hull is built on request."""

    def __init__(self, rows: Rows, settings: Settings, workspace: Workspace) -> None:
        self.rows, self.settings, self.workspace = rows, settings, workspace
        self.order = order = np.random.default_rng(settings.seed).permutation(len(rows))
        share = min(settings.validation_fraction, _MAX_HELD_OUT / len(rows))
        held = np.zeros(len(rows), dtype=bool)
        for group in rows.by_class(order):
            held[group[: int(share * len(group))]] = True
        self.split = Split(order[~held[order]], order[held[order]])
        self.sample = self._thinned(order, settings.max_samples)

    @lazy
    def candidates(self) -> list[str]:
        """The hulls that this fit may end with; the first is the fallback."""
        settings, kind = self.settings, self.settings.flow.kind
        if settings.hull != "auto":
            return [settings.hull]
        if kind == "identity":
            return ["flat"]
        if self.rows.n_classes > 1:
            return ["curved"]
        hulls = ["curved"] if isinstance(kind, nn.Module) else ["flat", "curved"]
        hulls += [] if settings.labelled else ["arms"]
        judged = len(self.split.held_out) >= _LEAST_HELD_OUT and self.rows.width > 1
        return hulls if judged and 1 < settings.n_archetypes <= len(self.split.train) else hulls[:1]

    @lazy
    def trial_sample(self) -> list[Indices]:
        """The training rows on which hulls are tried."""
        return self._thinned(self.split.train, _TRIAL_ROWS)

    @lazy
    def trial(self) -> Sketch:
        """A briefly refined curved hull. Both bent hulls go on from its flow."""
        settings, sample = self.settings, self.trial_sample
        n_steps = min(settings.refining.n_steps, max(_TRIAL_STEPS, 12 * settings.n_archetypes))
        return self._refined(self._started("curved", sample), sample, n_steps)

    def score_hulls(self) -> dict[str, float]:
        """Try each candidate on a bounded sample, and score it on the held-out rows."""
        if len(self.candidates) == 1:
            return {}
        criterion = Criterion(self.rows, self.split, self.settings)
        sample, scores = self.trial_sample, {}
        if "flat" in self.candidates:
            scores["flat"] = self._score(criterion, self._flat(sample), sample[0])
        scores["curved"] = self._score(criterion, self.trial, sample[0])
        if "arms" in self.candidates:
            scores["arms"] = criterion.of_skeleton(self._skeleton(sample[0]))
        return scores

    def sketch(self, hull: str) -> Sketch:
        """Fit a hull to the whole sample."""
        if hull == "flat":
            return self._flat(self.sample)
        if hull == "arms":
            return self._arms()
        sketch = self.trial if len(self.candidates) > 1 else self._started(hull, self.sample)
        if self.settings.lift is not None:
            return self._lifted(sketch, self.settings.lift)
        return self._refined(sketch, self.sample, self.settings.refining.n_steps)

    def _flat(self, sample: list[Indices]) -> Sketch:
        """Run classical archetypal analysis."""
        loss = negative_log_likelihood(self.rows.take(self.split.train[:500]), Chain())
        return Sketch("flat", Chain(), self._vertices(Chain(), sample), [float(loss)])

    def _arms(self) -> Sketch:
        """Fit a skeleton, and a flow that straightens it."""
        (sample,) = self.sample
        flow = self.trial.flow
        unbent, losses = self._start
        skeleton, schedule = self._skeleton(sample), self.settings.straightening
        ends = straighten(flow, unbent, skeleton, self.rows, sample, schedule, self.workspace)
        if self.settings.known is not None:
            return Sketch("arms", flow, Vertices.at(self.settings.known), losses, ends[-1])
        tips = as_mixtures(ends[:-1], self.rows.encode(flow, sample)).renumbered(sample)
        return Sketch(
            "arms", flow, Vertices(tips, np.zeros(len(tips.rows), np.intp)), losses, ends[-1]
        )

    def _lifted(self, sketch: Sketch, settings: LiftSettings) -> Sketch:
        """Train the hull together with a lift, on as many rows as memory holds."""
        rows, refining = self.rows, self.settings.refining
        sample = np.sort(np.concatenate(rows.thinned(self.order, resident_rows(rows.table.X), 1)))
        vertices, n_sources = sketch.vertices, self.settings.refinement.max_sources
        if refining.n_steps:
            vertices = with_sources(vertices, n_sources, rows, self.settings.seed)
        problem = sketch.flow, vertices, rows, sample, self.settings.refinement, refining
        stage = self.workspace.stage("Training", (problem, settings))
        refinement = Refinement(*problem)
        lift, calibration, losses = train_jointly(refinement, refining, settings, stage)
        return Sketch(
            sketch.hull, sketch.flow, refinement.vertices(), losses, None, lift, calibration
        )

    @lazy
    def _start(self) -> tuple[Flow, list[float]]:
        return train_flow(
            self.rows, self.split, self.settings.flow, self.settings.seed, self.workspace
        )

    def _started(self, hull: str, sample: list[Indices]) -> Sketch:
        flow, losses = copy.deepcopy(self._start)
        return Sketch(hull, flow, self._vertices(flow, sample), losses)

    def _refined(self, sketch: Sketch, sample: list[Indices], n_steps: int) -> Sketch:
        settings = self.settings.refinement, replace(self.settings.refining, n_steps=n_steps)
        problem = sketch.flow, sketch.vertices, self.rows, np.concatenate(sample)
        return replace(sketch, vertices=refine(*problem, *settings, self.workspace))

    def _skeleton(self, sample: Indices) -> Skeleton:
        X = self.rows.values(self.rows.typical(sample, _SKELETON_ROWS))
        return fit_skeleton(
            X, self.rows.directions, self.settings.n_archetypes, self.settings.known
        )

    def _vertices(self, flow: Flow, sample: list[Indices]) -> Vertices:
        rows, settings = self.rows, self.settings
        if settings.known is not None:
            return Vertices.at(settings.known)
        clouds = [Cloud(rows.encode(flow, group), rows.mass[group]) for group in sample]
        found = find_archetypes(
            clouds, settings.n_archetypes, settings.n_init, settings.seed, self.workspace.n_jobs
        )
        parts = [part.renumbered(group) for part, group in zip(found, sample, strict=True)]
        if not settings.labelled:
            # Even too few distinct rows give as many columns of weights as were asked for.
            parts = [parts[0][np.arange(settings.n_archetypes) % len(parts[0].rows)]]
        classes = np.repeat(np.arange(len(parts)), [len(part.rows) for part in parts])
        return Vertices(Mixtures.stack(parts), classes)

    @torch.no_grad()
    def _score(self, criterion: Criterion, sketch: Sketch, sample: Indices) -> float:
        rows, like = self.rows, self.rows.take(sample[:1])
        corners = sketch.vertices.encode(sketch.flow, rows)
        weights = convex_weights(rows.encode(sketch.flow, rows.typical(sample, 500)), corners)

        def decode(drawn: Array) -> Array:
            if sketch.hull == "flat":
                return drawn @ criterion.reduced(corners)
            latent = as_tensor(drawn, like) @ as_tensor(corners, like)
            return criterion.reduced(as_array(in_batches(sketch.flow.inverse, latent)))

        return criterion.of_simplex(sketch.hull, decode, weights.mean(axis=0))

    def _thinned(self, indices: Indices, count: int) -> list[Indices]:
        return self.rows.thinned(
            indices, min(count, self.settings.max_samples), self.settings.n_archetypes
        )
