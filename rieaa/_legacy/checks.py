"""Check that the parts of the lifts of earlier releases fit together."""

from __future__ import annotations

from typing import Any

import numpy as np

from rieaa._legacy.balls import Balls
from rieaa._legacy.model import OldModel
from rieaa._legacy.vote import Forest, Vote
from rieaa._storage.network_checks import check_ensemble, check_features
from rieaa._storage.requirements import floats, require


def check_old_lift(model: Any, n_classes: int) -> None:
    """Check what an old model classifies by."""
    if isinstance(model, OldModel):
        _check_vote(model, n_classes)
        return
    require(model.constraints is not None, "the constraints")
    if (lift := model.lift) is None:
        return
    require(isinstance(lift, Balls), "the lift")
    floats(lift.radii, (None, 1, 1), "the lift's radii")
    check_ensemble(lift.ensemble, len(lift.radii), check_features(lift, len(model.mean)))


def _check_vote(model: OldModel, n_classes: int) -> None:
    require(model.calibration.kind in ("ram", "relaxed"), "the calibration")
    if (vote := model.lift) is None:
        return
    require(isinstance(vote, Vote) and len(vote.blend) == 3 and min(vote.blend) >= 0, "the lift")
    require(np.isclose(sum(vote.blend[: 2 + (vote.forest is not None)]), 1), "the lift's blend")
    width, n_members = len(model.mean), len(vote.deep.weights[0])
    for ensemble, size in ((vote.deep, check_features(vote, width)), (vote.linear, width)):
        require(check_ensemble(ensemble, n_members, size) == n_classes, "the lift")
    if vote.forest is not None:
        _check_forest(vote.forest, width, n_classes)


def _check_forest(forest: Any, width: int, n_classes: int) -> None:
    """Make sure that every walk ends at a leaf."""
    require(isinstance(forest, Forest), "the trees")
    roots, nodes, count = forest.roots, forest.nodes, len(forest.thresholds)
    types = roots.dtype, nodes.dtype, forest.thresholds.dtype
    require(types == (np.int64, np.int32, np.float32), "the trees")
    require(roots.ndim == forest.thresholds.ndim == 1 and nodes.shape == (count, 2), "the trees")
    require(roots.min() >= 0 and roots.max() < count and nodes.min() >= 0, "the trees")
    require((np.arange(count) + nodes[:, 1] < count).all(), "the trees")
    require((nodes[:, 0] < np.where(nodes[:, 1], width, n_classes)).all(), "the trees")
