"""Apply a model of a version before 0.4.0 to samples, as that version did."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rieaa._fitted.chunk import Chunk, Result
from rieaa._fitted.runner import ModelRunner
from rieaa._fitted.weights import NearestPointWeights, WeightKind
from rieaa._hulls import HULLS, Hull
from rieaa._legacy.arms import Rays
from rieaa._legacy.balls import BallsModel, BallsRunner
from rieaa._legacy.model import OldModel
from rieaa._legacy.vote import weights_with_sums
from rieaa._numerics.arrays import Array
from rieaa._numerics.tensors import as_array
from rieaa._projector import Projector, make_projector
from rieaa.ram._ties import Preference


@make_projector.register
def _projector_of_balls(
    model: BallsModel,
    runner: ModelRunner,
    hull_name: str,
    weights: str,
    membership: Array,
    n_jobs: int | None,
) -> Projector:
    hull = _old_hull(hull_name)
    runner = BallsRunner(model, runner.device, runner.solver, membership)
    return Projector(hull, hull.weight_kind(weights, runner), membership, n_jobs)


@make_projector.register
def _projector_of_vote(
    model: OldModel,
    runner: ModelRunner,
    hull_name: str,
    weights: str,
    membership: Array,
    n_jobs: int | None,
) -> Projector:
    hull = _old_hull(hull_name)
    runner = _VoteRunner(model, runner.device, runner.solver, membership)
    classifies_by = weights
    if weights == "auto" and hull_name != "arms":
        classifies_by = model.calibration.kind
    kind = _old_weight_kind(hull, weights, runner)
    classifying_kind = _old_weight_kind(hull, classifies_by, runner)
    return _OldProjector(hull, kind, membership, n_jobs, classifying_kind)


def _old_hull(name: str) -> Hull:
    return Rays() if name == "arms" else HULLS[name]


def _old_weight_kind(hull: Hull, name: str, runner: _VoteRunner) -> WeightKind:
    if runner.has_class_head and name == "auto":
        return NearestPointWeights(runner)
    if runner.has_class_head and name == "relaxed":
        return _VoteWeights(runner)
    return hull.weight_kind(name, runner)


@dataclass(frozen=True)
class _VoteRunner(ModelRunner):
    """The class head of version 0.2.0 gives probabilities, and no class coordinates."""

    membership: Array

    def probabilities(self, chunk: Chunk) -> Array:
        """Return the result of the vote."""
        return self.model.head_on(self.device)(chunk.completed)

    def class_preference(self, chunk: Chunk) -> Preference:
        """Prefer the archetypes of the probable classes."""
        n_archetypes = len(self.membership)
        hessian = np.zeros((n_archetypes, n_archetypes))
        return Preference(hessian, self.probabilities(chunk) @ self.membership.T)


class _VoteWeights(WeightKind):
    """The relaxed weights whose class sums are the result of the vote."""

    runner: _VoteRunner

    def find(self, chunk: Chunk) -> Result:
        projection = self.runner.projection
        points = as_array(projection.encode(chunk.completed))
        vertices = as_array(projection.hull.vertices)
        class_sums = self.runner.probabilities(chunk)
        return Result(weights_with_sums(points, vertices, class_sums, self.runner.membership))

    def class_sums(self, chunk: Chunk) -> Result:
        """Return the sums without finding the weights."""
        return Result(self.runner.probabilities(chunk))


@dataclass(frozen=True)
class _OldProjector(Projector):
    """Before version 0.3.0, predictions could come from other weights than ``transform`` gave."""

    classifying_kind: WeightKind

    def class_weights(self, X: Any) -> Array:
        kind = self.classifying_kind
        if isinstance(kind, _VoteWeights):
            n_classes = self.membership.shape[1]
            return replace(self, n_jobs=1)._map_samples(kind.class_sums, X, n_classes)
        return Projector(self.hull, kind, self.membership, self.n_jobs).class_weights(X)
