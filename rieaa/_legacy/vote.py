"""The class head of version 0.2.0: a vote of networks, linear models and trees on the class."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from rieaa._fitted.class_head import Convolutions, Ensemble, SoftClip, features
from rieaa._numerics.arrays import Array
from rieaa._numerics.simplex import minimise_quadratic
from rieaa._numerics.tensors import as_array, in_batches

# Squared, the class coordinates are this much longer than the hull is wide. Class sums miss them
# by the inverse.
_CLASS_WEIGHT = 1e7
_TIE_BREAK, _FAR = 1e-4, 100


@dataclass(frozen=True)
class Forest:
    """Trees in depth-first order, each starting at one of ``roots``.

    A row of ``nodes`` holds a feature and how far ahead the right child is; the left child
    comes next. A leaf holds its class and 0.
    """

    roots: np.ndarray
    nodes: np.ndarray
    thresholds: np.ndarray

    def shares(self, X: np.ndarray, n_classes: int) -> Array:
        """Return the share of the trees that give each row each class."""
        X, at = X.astype(np.float32), np.tile(self.roots, (len(X), 1))
        # A walk only goes ahead, so it ends whatever a file holds.
        while (ahead := self.nodes[at, 1].clip(min=0)).any():
            values = np.take_along_axis(X, self.nodes[at, 0] * (ahead > 0), axis=1)
            at += np.where(values <= self.thresholds[at], ahead > 0, ahead)
        return np.stack([(self.nodes[at, 0] == c).mean(axis=1) for c in range(n_classes)], axis=1)


class Vote(nn.Module):
    """Maps a row to one share for each class."""

    def __init__(
        self,
        clip: SoftClip,
        stem: Convolutions | None,
        deep: Ensemble,
        linear: Ensemble,
        forest: Forest | None,
        say: Sequence[float],
    ) -> None:
        super().__init__()
        self.clip, self.stem = clip, stem
        self.deep, self.linear, self.forest, self.say = deep, linear, forest, tuple(say)

    def forward(self, rows: Tensor) -> Array:
        """Return the shares of rows."""
        x = self.clip(rows)
        shares = as_array(in_batches(self._networks, x))
        if self.forest is not None:
            shares += self.say[2] * self.forest.shares(as_array(x), shares.shape[1])
        return shares

    def _networks(self, x: Tensor) -> Tensor:
        logits = torch.stack([self.deep(features(x, self.stem)), self.linear(x)])
        deep, linear = logits.softmax(dim=3).mean(dim=1)
        return self.say[0] * deep + self.say[1] * linear


def weights_with_sums(points: Array, corners: Array, shares: Array, membership: Array) -> Array:
    """Return the relaxed weights whose class sums are the given shares."""
    centre = corners.mean(axis=0)
    points, corners = points - centre, corners - centre
    sizes, products = np.square(corners).sum(axis=1), points @ corners.T
    # A very far row is drawn in, or it could outweigh its shares.
    length = 1 + np.abs(products).max(axis=1, keepdims=True) / (sizes.max() or 1.0)
    unit = _CLASS_WEIGHT * (sizes.max() or 1.0)
    linear = products + _TIE_BREAK * (2 * products - sizes)
    hessian = corners @ corners.T + unit * membership @ membership.T
    linear = linear / np.maximum(length / _FAR, 1) + unit * shares @ membership.T
    return minimise_quadratic(hessian, linear)
