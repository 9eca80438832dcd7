"""Data that lie along thin arms: recognise them, and weigh rows on them.

As a star grows thin, the hull of its archetypes tends to the segments that join them to the
origin. That limit is far easier to fit than the star itself.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from rieaa._learning.archetypes import Mixtures, descend
from rieaa._simplex import Array
from rieaa.flows._table import principal_directions

_MIN_ROWS = 100
_THIN = 0.3


def looks_like_arms(X: Tensor) -> bool:
    """Tell whether most neighbourhoods stretch along one direction, and only one."""
    return len(X) >= _MIN_ROWS and X.shape[1] > 1 and local_width(X) < _THIN


def local_width(X: Tensor) -> float:
    """Return the median ratio of the second variance to the first, among near rows.

    A neighbourhood holds an eighth of the rows, so it is long beside the noise.
    """
    X = X.double() @ principal_directions(X, 16)[0].T
    centres = X[:: max(len(X) // 128, 1)]
    near = X[torch.cdist(centres, X).topk(len(X) // 8, largest=False).indices]
    variances = torch.linalg.svdvals(near - near.mean(dim=1, keepdim=True)).square()
    return float((variances[:, 1] / variances[:, 0]).nan_to_num(1.0).median())


def arm_weights(X: Array, vertices: Array, start: Array | None = None) -> Array:
    """Place each row on its nearest segment between the last vertex, the root, and a tip."""
    arms = vertices[:-1] - vertices[-1]
    lengths = np.maximum((arms**2).sum(axis=1), 1e-30)
    overlaps = (X - vertices[-1]) @ arms.T
    positions = (overlaps / lengths).clip(0, 1)
    nearest = (positions * (2 * overlaps - positions * lengths)).argmax(axis=1)
    each = np.arange(len(X))
    weights = np.zeros((len(X), len(vertices)))
    weights[each, nearest] = positions[each, nearest]
    weights[:, -1] = 1 - weights[each, nearest]
    return weights


def with_root(X: Array, tips: Mixtures) -> Mixtures:
    """Add a root to the archetypes, and move all of them to fit the arms."""
    X = X - X.mean(axis=0)
    root = Mixtures.of_single((X**2).sum(axis=1).argmin(keepdims=True))
    return descend(X, Mixtures.stack([tips, root]), 50, 1e-4, arm_weights).mixtures
