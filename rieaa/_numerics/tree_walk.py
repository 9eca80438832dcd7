"""The compiled walk of rows down decision trees."""

from __future__ import annotations

import numpy as np

from rieaa._numerics.compiling import compiled


@compiled
def vote(
    X: np.ndarray, roots: np.ndarray, nodes: np.ndarray, thresholds: np.ndarray, votes: np.ndarray
) -> None:
    """Add each tree's class for each row to ``votes``. See ``Forest`` for the arrays."""
    for root in roots:
        for row in range(len(X)):
            node = root
            while nodes[node, 1]:
                below = X[row, nodes[node, 0]] <= thresholds[node]
                node += 1 if below else nodes[node, 1]
            votes[row, nodes[node, 0]] += 1
