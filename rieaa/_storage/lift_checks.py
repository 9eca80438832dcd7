"""Check that the parts of a stored lift fit together."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch

from rieaa._fitted.forest import Forest
from rieaa._fitted.lift import Committee, Lift
from rieaa._storage.requirements import floats, is_count, require


def check_lift(lift: Any, width: int, n_classes: int) -> None:
    """Check a lift from rows of a width to a number of classes."""
    require(isinstance(lift, Lift) and len(lift.blend) == 3 and min(lift.blend) >= 0, "the lift")
    require(np.isclose(sum(lift.blend[: 2 + (lift.forest is not None)]), 1), "the lift's blend")
    if lift.forest is not None:
        _check_forest(lift.forest, width, n_classes)
    for values in (lift.softened.centre, lift.softened.reach, lift.softened.gain):
        floats(values, (width,), "the lift's scaling")
    require((lift.softened.reach > 0).all(), "the lift's scaling")
    n_features = 2 * width
    if lift.stem is not None:
        channels, *sides = shape = lift.stem.shape
        require(
            len(shape) == 3 and all(map(is_count, shape)) and math.prod(shape) == width,
            "the lift's images",
        )
        for depth, (weight, bias) in enumerate(
            zip(lift.stem.weights, lift.stem.biases, strict=True)
        ):
            size, stride = weight.shape[-1] | 1, lift.stem.stride(depth, max(shape[1:]))
            floats(weight, (None, channels, size, size), "the lift's kernels", dtype=torch.float32)
            channels, sides = len(weight), [-(-side // stride) for side in sides]
            floats(bias, (channels,), "the lift's biases", dtype=torch.float32)
        n_features = channels * math.prod(sides)
    n_members = len(lift.deep.weights[0])
    for committee, size in ((lift.deep, n_features), (lift.linear, width)):
        for weight, bias in zip(committee.weights, committee.biases, strict=True):
            floats(weight, (n_members, size, None), "the lift's weights")
            size = weight.shape[2]
            floats(bias, (n_members, 1, size), "the lift's biases")
        require(
            isinstance(committee, Committee) and len(committee.weights) and size == n_classes,
            "the lift",
        )


def _check_forest(forest: Any, width: int, n_classes: int) -> None:
    """Make sure that every walk ends at a leaf. The compiled code checks no index."""
    require(isinstance(forest, Forest), "the trees")
    roots, nodes, count = forest.roots, forest.nodes, len(forest.thresholds)
    require(
        (roots.dtype, nodes.dtype, forest.thresholds.dtype) == (np.int64, np.int32, np.float32),
        "the trees",
    )
    require(roots.ndim == forest.thresholds.ndim == 1 and nodes.shape == (count, 2), "the trees")
    require(roots.min() >= 0 and roots.max() < count and nodes.min() >= 0, "the trees")
    require((np.arange(count) + nodes[:, 1] < count).all(), "the trees")
    require((nodes[:, 0] < np.where(nodes[:, 1], width, n_classes)).all(), "the trees")
