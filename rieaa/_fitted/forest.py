"""Decision trees as plain arrays, which a file can hold safely."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rieaa._numerics.arrays import Array


@dataclass(frozen=True)
class Forest:
    """Trees in depth-first order, each starting at one of ``roots``.

    A row of ``nodes`` holds a feature and how far ahead the right child is; the left child
    comes next. A leaf holds its class and 0.
    """

    roots: np.ndarray
    nodes: np.ndarray
    thresholds: np.ndarray

    def votes(self, X: np.ndarray, n_classes: int) -> Array:
        """Count the trees that give each row each class."""
        from rieaa._numerics import tree_walk

        votes, rows = np.zeros((len(X), n_classes)), np.array(X, np.float32, order="C")
        tree_walk.vote(rows, self.roots, self.nodes, self.thresholds, votes)
        return votes
