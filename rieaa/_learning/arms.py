"""Data that lie along thin arms: recognise them, and weigh rows on them.

As the contraction of C grows, the hull of the archetypes tends to the segments that join
them to the latent origin. That limit is far easier to fit than the hull itself.
"""

from __future__ import annotations

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from rieaa._learning.archetypes import descend
from rieaa._numerics.arrays import Array
from rieaa._numerics.mixtures import Mixtures
from rieaa._numerics.principal import principal_directions

_MIN_ROWS = 100
_THIN = 0.2
_DETOUR = 2.0
_ONE_SIDED = 0.8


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
    """Add a root to the archetypes, and fit the arms."""
    centre = X.mean(axis=0)
    root = Mixtures.of_single(np.square(X - centre).sum(axis=1).argmin(keepdims=True))
    fitted = fit_arms(X, Mixtures.stack([tips, root]))
    # Straight segments can fit bent arms best with the root at a tip, and that tip inside.
    # The flow could never turn such an arm round.
    reach = np.linalg.norm(fitted.of(X) - centre, axis=1)
    if reach[:-1].min() < 0.7 * reach[-1]:
        return Mixtures.stack([fitted[np.delete(np.arange(len(reach)), reach.argmin())], root])
    return fitted


def fit_arms(X: Array, mixtures: Mixtures) -> Mixtures:
    """Move the tips and the root so that the arms lie close to the rows."""
    return descend(X - X.mean(axis=0), mixtures, 50, 1e-4, arm_weights).mixtures


def doubles_back(arms: Array) -> bool:
    """Tell whether arms, of shape (n_arms, n_points, d) from the root out, retrace their way.

    With too few archetypes a flexible flow can still reach every row: an arm runs out to a
    spare tip and returns, or the root sits at that tip. The error is low, but the
    archetypes are no longer the extremes of the data.
    """
    steps = np.linalg.norm(np.diff(arms, axis=1), axis=2)
    covered = np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0)))
    usual_length = covered[:, -1].mean()
    for arm, distance in zip(arms, covered, strict=True):
        arcs = distance[:, None] - distance
        if ((arcs > 0.3 * usual_length) & (arcs > _DETOUR * cdist(arm, arm))).any():
            return True
    early = np.abs(covered - 0.25 * usual_length).argmin(axis=1)
    headings = arms[np.arange(len(arms)), early] - arms[:, 0]
    headings /= np.maximum(np.linalg.norm(headings, axis=1, keepdims=True), 1e-30)
    return bool(np.linalg.norm(headings.mean(axis=0)) > _ONE_SIDED)
