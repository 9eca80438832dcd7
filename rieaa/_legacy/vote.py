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

# The weight of the class sums' error, over the hull's squared radius. The sums miss the vote by
# about the inverse of this.
_CLASS_SUM_WEIGHT = 1e7
# The weight of nearness to the archetypes, which only breaks ties.
_NEARNESS_WEIGHT = 1e-4
# A sample beyond this many of the hull's radii is drawn in, or it could outweigh its class sums.
_MAX_RADII = 100


@dataclass(frozen=True)
class Forest:
    """Decision trees in depth-first order, each starting at one of ``roots``.

    A row of ``nodes`` holds a feature, and how far ahead the right child is. The left child comes
    next. A leaf holds its class and 0.
    """

    roots: np.ndarray
    nodes: np.ndarray
    thresholds: np.ndarray

    def probabilities(self, X: np.ndarray, n_classes: int) -> Array:
        """Return the fraction of the trees that give each sample each class."""
        X = X.astype(np.float32)
        current = np.tile(self.roots, (len(X), 1))
        while True:
            # A walk only goes ahead, so it ends whatever a file holds.
            to_right_child = self.nodes[current, 1].clip(min=0)
            is_split = to_right_child > 0
            if not is_split.any():
                break
            split_features = np.where(is_split, self.nodes[current, 0], 0)
            values = np.take_along_axis(X, split_features, axis=1)
            goes_left = is_split & (values <= self.thresholds[current])
            current += np.where(goes_left, 1, to_right_child)
        votes = self.nodes[current, 0]
        return np.stack([(votes == label).mean(axis=1) for label in range(n_classes)], axis=1)


class Vote(nn.Module):
    """Maps samples to class probabilities. ``say`` holds the weights of its three parts."""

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
        self.clip = clip
        self.stem = stem
        self.deep = deep
        self.linear = linear
        self.forest = forest
        self.say = tuple(say)

    def forward(self, X: Tensor) -> Array:
        """Return the probabilities."""
        clipped = self.clip(X)
        probabilities = as_array(in_batches(self._vote_without_forest, clipped))
        if self.forest is not None:
            n_classes = probabilities.shape[1]
            probabilities += self.say[2] * self.forest.probabilities(as_array(clipped), n_classes)
        return probabilities

    def _vote_without_forest(self, clipped: Tensor) -> Tensor:
        logits = torch.stack([self.deep(features(clipped, self.stem)), self.linear(clipped)])
        deep, linear = logits.softmax(dim=3).mean(dim=1)
        return self.say[0] * deep + self.say[1] * linear


def weights_with_sums(
    points: Array, vertices: Array, class_sums: Array, membership: Array
) -> Array:
    """Return the weights of the nearest mixtures of vertices that have the given class sums."""
    centre = vertices.mean(axis=0)
    points = points - centre
    vertices = vertices - centre
    squared_norms = np.square(vertices).sum(axis=1)
    squared_radius = squared_norms.max() or 1.0
    products = points @ vertices.T

    linear = products + _NEARNESS_WEIGHT * (2 * products - squared_norms)
    distance_in_radii = 1 + np.abs(products).max(axis=1, keepdims=True) / squared_radius
    linear = linear / np.maximum(distance_in_radii / _MAX_RADII, 1)

    class_weight = _CLASS_SUM_WEIGHT * squared_radius
    hessian = vertices @ vertices.T + class_weight * membership @ membership.T
    return minimise_quadratic(hessian, linear + class_weight * class_sums @ membership.T)
