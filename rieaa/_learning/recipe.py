"""The order of the learning steps."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from statistics import fmean

import numpy as np
import torch
from torch import nn

from rieaa._fitted.model import Model
from rieaa._inputs.limits import resident_rows
from rieaa._inputs.rows import Rows
from rieaa._learning.assembly import FittedHull, assemble
from rieaa._learning.flow import Split, negative_log_likelihood, train_flow
from rieaa._learning.hulls.arms import as_mixtures, straighten
from rieaa._learning.hulls.criterion import Criterion, bending_penalties
from rieaa._learning.hulls.curved import Refinement, refine
from rieaa._learning.hulls.flat import WeightedRows, find_archetypes
from rieaa._learning.hulls.skeleton import Skeleton, fit_skeleton
from rieaa._learning.hulls.vertices import Vertices
from rieaa._learning.labels.calibration import calibrate_without_lift
from rieaa._learning.labels.joint import clearest, train_jointly, with_sources
from rieaa._learning.labels.scores import LiftSettings, learn_scores
from rieaa._learning.settings import Settings
from rieaa._learning.training.workspace import Workspace
from rieaa._numerics.arrays import Indices
from rieaa._numerics.lazy import lazy
from rieaa._numerics.mixtures import Mixtures
from rieaa._numerics.tensors import as_array
from rieaa.flows import Flow
from rieaa.flows._base import Chain

# More validation rows than this add nothing to a mean, and fewer leave a choice to chance.
_MAX_HELD_OUT, _LEAST_HELD_OUT = 2000, 10
# Bounds on the cost of trying a hull, which most fits do three times.
_TRIAL_ROWS, _SKELETON_ROWS, _TRIAL_STEPS = 2000, 4000, 100
# Classical archetypes often have several nearly equal optima. The weights are only steady if
# every seed finds the best, so the final fit multiplies its restarts by this.
_THOROUGH = 5
# On a real table, the lead of one hull over another varies by about a nat between folds.
_CLEAR_LEAD, _MOST_FOLDS = 2.5, 5


@dataclass(frozen=True)
class Outcome:
    """A model, with what its fit can tell about it."""

    model: Model
    hull: str
    scores: dict[str, float]
    vertices: Vertices
    losses: list[float]


class SharedSteps:
    """The part of a fit that does not depend on the number of archetypes.

    Each ``fold`` holds other rows out.
    """

    def __init__(self, rows: Rows, settings: Settings, workspace: Workspace, fold: int = 0) -> None:
        self.rows, self.settings, self.workspace = rows, settings, workspace
        self.order = order = np.random.default_rng(settings.seed).permutation(len(rows))
        share = min(settings.validation_fraction, _MAX_HELD_OUT / len(rows))
        held = np.zeros(len(rows), dtype=bool)
        for group in rows.by_class(order):
            size = int(share * len(group))
            held[np.roll(group, -fold * size)[:size]] = True
        self.split = Split(order[~held[order]], order[held[order]])
        self.validated = held.sum() >= _LEAST_HELD_OUT

    @lazy
    def start(self) -> tuple[Flow, list[float]]:
        """The flow as likelihood training leaves it, with its losses."""
        settings = self.settings
        return train_flow(self.rows, self.split, settings.flow, settings.seed, self.workspace)

    @lazy
    def criterion(self) -> Criterion:
        """The score on the held-out rows, or on all if too few are held out."""
        rows, settings = self.rows, self.settings
        images, known = bool(settings.flow.image_shape), settings.known is not None
        penalties = bending_penalties((len(rows), rows.width), images, known)
        split = self.split if self.validated else Split(self.order, self.order)
        return Criterion(rows, split, penalties)


class Fit:
    """One fit, with a given count for each class. Each hull is built on request."""

    def __init__(self, shared: SharedSteps, settings: Settings) -> None:
        self.shared, self.settings = shared, settings
        self.rows, self.workspace = shared.rows, shared.workspace
        self.split, self.count = shared.split, max(settings.counts)
        self.sample = self._thinned(shared.order, settings.max_samples)
        self._scores: dict[str, float] = {}

    def finish(self) -> Outcome:
        """Choose the hull, fit it to the whole sample, and make a model of it."""
        hulls, rows = self.candidates, self.rows
        scores = self._compared(hulls) if len(hulls) > 1 else {}
        hull = max(scores, key=scores.__getitem__, default=hulls[0])
        fitted = self.train(hull)
        model, vertices = assemble(fitted, rows, self.sample, self.settings)
        if fitted.lift is None and rows.n_classes > 1:
            calibration = calibrate_without_lift(model, vertices.classes, rows)
            model = replace(model, calibration=calibration)
        self.workspace.finish()
        return Outcome(model, hull, scores, vertices, fitted.losses)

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
        comparable = self.shared.validated and self.rows.width > 1
        return hulls if comparable and 1 < self.count <= len(self.split.train) else hulls[:1]

    @lazy
    def trial_sample(self) -> list[Indices]:
        """The training rows on which hulls are tried."""
        return self._thinned(self.split.train, _TRIAL_ROWS)

    @lazy
    def trial(self) -> FittedHull:
        """A briefly refined curved hull. Both bent hulls go on from its flow."""
        settings, sample = self.settings, self.trial_sample
        # Each archetype adds edges to bend; a shorter trial would take digits for flat.
        n_steps = min(settings.refining.n_steps, max(_TRIAL_STEPS, 12 * self.count))
        return self._refined(self._started("curved", sample), sample, n_steps)

    def score(self, hull: str) -> float:
        """Try a hull on a bounded sample, and score it."""
        if hull not in self._scores:
            criterion, sample = self.shared.criterion, self.trial_sample
            if hull == "arms":
                self.score("flat")
                self._scores[hull] = criterion.of_arms(self._skeleton(sample[0]))
            else:
                fitted = self._flat(sample) if hull == "flat" else self.trial
                corners = fitted.vertices.encode(fitted.flow, self.rows)
                limits = as_array(self.rows.units(torch.from_numpy(self.settings.ranges)))
                self._scores[hull] = criterion.of_simplex(hull, fitted.flow, corners, limits)
        return self._scores[hull]

    def train(self, hull: str) -> FittedHull:
        """Fit a hull to the whole sample."""
        if hull == "flat":
            return self._flat(self.sample)
        if hull == "arms":
            return self._arms()
        if self.settings.lift is not None:
            return self._lifted(hull, self.settings.lift)
        fitted = self._started(hull, self.sample)
        return self._refined(fitted, self.sample, self.settings.refining.n_steps)

    def _compared(self, hulls: list[str]) -> dict[str, float]:
        """Score the hulls. While the best two are close, try them with other rows held out."""
        scores, settings = {hull: self.score(hull) for hull in hulls}, self.settings
        second, first = sorted(scores, key=scores.__getitem__)[-2:]
        leads = [scores[first] - scores[second]]
        n_folds = min(len(self.rows) // len(self.split.validation), _MOST_FOLDS)
        while abs(sum(leads)) < _CLEAR_LEAD and len(leads) < n_folds:
            fit = Fit(SharedSteps(self.rows, settings, self.workspace, len(leads)), settings)
            leads.append(fit.score(first) - fit.score(second))
        return scores | {second: scores[first] - fmean(leads)}

    def _flat(self, sample: list[Indices]) -> FittedHull:
        """Run classical archetypal analysis."""
        loss = negative_log_likelihood(self.rows.take(self.split.train[:500]), Chain())
        return FittedHull("flat", Chain(), self._vertices(Chain(), sample), [float(loss)])

    def _arms(self) -> FittedHull:
        """Fit a skeleton, and a flow that straightens it."""
        (sample,) = self.sample
        flow = self.trial.flow
        unbent, losses = self.shared.start
        skeleton, schedule = self._skeleton(sample), self.settings.straightening
        # Each fork adds two stretches to be laid straight.
        schedule = replace(schedule, n_steps=schedule.n_steps * min(skeleton.tree.n_forks, 3))
        ends = straighten(flow, unbent, skeleton, self.rows, sample, schedule, self.workspace)
        tree = skeleton.tree
        if self.settings.known is not None:
            return FittedHull("arms", flow, Vertices.at(self.settings.known), losses, tree)
        tips = as_mixtures(ends, self.rows.encode(flow, sample)).renumbered(sample)
        vertices = Vertices(tips, np.zeros(len(tips.rows), np.intp))
        return FittedHull("arms", flow, vertices, losses, tree)

    def _lifted(self, hull: str, settings: LiftSettings) -> FittedHull:
        """Learn a lift, on as many rows as memory holds, and train the hull together with it."""
        rows, refining = self.rows, self.settings.refining
        groups = rows.thinned(self.shared.order, resident_rows(rows.table.X), 1)
        sample = np.sort(np.concatenate(groups))
        flow = copy.deepcopy(self.shared.start[0])
        scored = learn_scores(rows, sample, settings, self.workspace)
        clear = clearest(scored.lift, rows, self.sample, self.count)
        vertices, n_sources = self._vertices(flow, clear), self.settings.refinement.max_sources
        if refining.n_steps:
            vertices = with_sources(vertices, n_sources, clear, self.settings.seed)
        problem = flow, vertices, rows, sample, self.settings.refinement, refining
        stage = self.workspace.stage("Training", (problem, settings))
        refinement = Refinement(*problem)
        trained = train_jointly(refinement, refining, scored, settings.joint, stage)
        lift, calibration, losses = trained
        return FittedHull(hull, flow, refinement.vertices(), losses, None, lift, calibration)

    def _started(self, hull: str, sample: list[Indices]) -> FittedHull:
        flow, losses = copy.deepcopy(self.shared.start)
        classical = hull == "curved" and not (self.settings.published or self.rows.n_classes > 1)
        return FittedHull(
            hull, flow, self._vertices(Chain() if classical else flow, sample), losses
        )

    def _refined(self, fitted: FittedHull, sample: list[Indices], n_steps: int) -> FittedHull:
        settings = self.settings.refinement, replace(self.settings.refining, n_steps=n_steps)
        problem = fitted.flow, fitted.vertices, self.rows, np.concatenate(sample)
        return replace(fitted, vertices=refine(*problem, *settings, self.workspace))

    def _skeleton(self, sample: Indices) -> Skeleton:
        X = self.rows.values(self.rows.typical(sample, _SKELETON_ROWS))
        return fit_skeleton(X, self.rows.directions, self.count, self.settings.known)

    def _vertices(self, flow: Flow, sample: list[Indices]) -> Vertices:
        rows, settings = self.rows, self.settings
        if settings.known is not None:
            return Vertices.at(settings.known)
        groups = [WeightedRows(rows.encode(flow, group), rows.mass[group]) for group in sample]
        final = sample is self.sample and not (settings.labelled or settings.published)
        n_init = settings.n_init * (_THOROUGH if final else 1)
        found = find_archetypes(
            groups, settings.counts, n_init, settings.seed, self.workspace.n_jobs
        )
        parts = [part.renumbered(group) for part, group in zip(found, sample, strict=True)]
        if not settings.labelled:
            # Even too few distinct rows give as many columns of weights as were asked for.
            parts = [parts[0][np.arange(self.count) % len(parts[0].rows)]]
        classes = np.repeat(np.arange(len(parts)), [len(part.rows) for part in parts])
        return Vertices(Mixtures.stack(parts), classes)

    def _thinned(self, indices: Indices, count: int) -> list[Indices]:
        return self.rows.thinned(indices, min(count, self.settings.max_samples), self.count)
