"""Choose among the flat hull, the curved hull and arms, by trying each on held-out rows."""

from __future__ import annotations

import math
from statistics import fmean

import numpy as np
import torch
from torch import nn

from rieaa._learning import steps
from rieaa._learning.hulls.criterion import Evidence
from rieaa._learning.problem import Fold, Problem
from rieaa._numerics.lazy import lazy
from rieaa._numerics.tensors import as_array

# Bounds on the cost of trying a hull, which most fits do three times.
_TRIAL_ROWS, _TRIAL_STEPS = 2000, 100
# A lead must hold by this many of its standard errors.
_CONFIDENCE = 2
# Folds are added until the best hull's lead over the next, summed over them, is this many nats.
_CLEAR_LEAD = 0.6
# A bound on the cost: no fold is added once this many rows have been held out.
_ENOUGH_ROWS, _MOST_FOLDS = 500, 5


class Trials:
    """The hulls of one problem, each fitted to a bounded sample and tried on request."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        size = min(_TRIAL_ROWS, problem.settings.max_samples)
        self.sample = problem.rows.stratified_subsample(
            problem.fold.split.train, size, problem.count
        )
        self._evidence: dict[str, Evidence] = {}

    @lazy
    def candidates(self) -> list[str]:
        """The hulls that the fit may end with; the first is the fallback."""
        problem, settings = self.problem, self.problem.settings
        if settings.hull != "auto":
            return [settings.hull]
        hulls = ["curved"] if isinstance(settings.flow.kind, nn.Module) else ["flat", "curved"]
        hulls += [] if settings.labelled else ["arms"]
        comparable = problem.fold.validated and problem.rows.n_features > 1
        enough_rows = 1 < problem.count <= len(problem.fold.split.train)
        return hulls if comparable and enough_rows else hulls[:1]

    @lazy
    def curved(self) -> steps.FittedHull:
        """A briefly refined curved hull. Arms go on from its flow."""
        problem, settings = self.problem, self.problem.settings
        # Each archetype adds edges to bend; a shorter trial would take digits for flat.
        n_steps = min(settings.refining.n_steps, max(_TRIAL_STEPS, 12 * problem.count))
        start = steps.starting_hull(problem, "curved", self.sample, settings.n_init)
        return steps.refined(problem, start, self.sample, n_steps)

    def evidence(self, kind: str) -> Evidence:
        """Return what the held-out rows say about a hull."""
        if kind not in self._evidence:
            self._evidence[kind] = self._try(kind)
        return self._evidence[kind]

    def _try(self, kind: str) -> Evidence:
        problem, rows, settings = self.problem, self.problem.rows, self.problem.settings
        if kind == "arms":
            return problem.fold.criterion.of_arms(steps.principal_tree(problem, self.sample[0]))
        flat = kind == "flat"
        hull = steps.flat_hull(problem, self.sample, settings.n_init) if flat else self.curved
        corners = hull.vertices.encode(hull.flow, rows)
        limits = as_array(rows.units(torch.from_numpy(settings.ranges)))
        return problem.fold.criterion.of_simplex(kind, hull.flow, corners, limits)


def choose_hull(trials: Trials) -> tuple[str, dict[str, float]]:
    """Return the best hull and all scores. While the best two are close, try other folds."""
    problem, hulls = trials.problem, trials.candidates
    if len(hulls) == 1:
        return hulls[0], {}
    folds = [trials]
    size = len(problem.fold.split.validation)
    n_folds = min(len(problem.rows) // size, math.ceil(_ENOUGH_ROWS / size), _MOST_FOLDS)
    while True:
        scores = {hull: _score(hull, hulls[0], folds) for hull in hulls}
        second, first = sorted(scores, key=scores.__getitem__)[-2:]
        if len(folds) * (scores[first] - scores[second]) >= _CLEAR_LEAD or len(folds) >= n_folds:
            return first, scores
        fold = Fold(problem.rows, problem.settings, problem.workspace, len(folds))
        folds.append(Trials(Problem(fold, problem.counts)))


def _score(hull: str, fallback: str, folds: list[Trials]) -> float:
    """Return a hull's held-out likelihood, less what it must lead the fallback by."""
    found = [fold.evidence(hull) for fold in folds]
    logs = np.concatenate([evidence.logs for evidence in found])
    leads = logs - np.concatenate([fold.evidence(fallback).logs for fold in folds])
    doubt = _CONFIDENCE * leads.std() / len(leads) ** 0.5
    # A tip that does not stand out is a branch that is not there, unless the count is too high
    # for any hull. A simplex is never charged, as a spare corner does it no harm.
    excess = fmean(fold.evidence(hull).price - fold.evidence(fallback).price for fold in folds)
    return float(logs.mean() - found[0].margin - doubt - max(excess, 0) * (hull == "arms"))
