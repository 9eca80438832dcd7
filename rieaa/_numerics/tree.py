"""How the edges of a principal tree are joined, and the weights of the points along them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rieaa._numerics.arrays import Array, Indices, normalise


@dataclass(frozen=True)
class Tree:
    """Edge j has the length ``lengths[j]``, and runs from node ``parents[j]`` out to node j.

    The tips are the first nodes and the forks come after them. The last fork is the root.
    """

    parents: Indices
    lengths: Array

    @property
    def n_tips(self) -> int:
        """The number of nodes from which nothing goes on."""
        return int(self.parents.min())

    @property
    def n_forks(self) -> int:
        """The number of other nodes. A star has one."""
        return len(self.parents) + 1 - self.n_tips

    def node_weights(self) -> Array:
        """Return, for each node, the chances that a random walk reaches each tip first.

        A fork's are the mean of its neighbours', weighted by one over the edges' lengths.
        """
        nodes, count = np.eye(len(self.parents) + 1), self.n_tips
        steps = nodes[:-1] - nodes[self.parents]
        laplacian = steps.T / self.lengths @ steps
        forks = np.linalg.solve(laplacian[count:, count:], -laplacian[count:, :count])
        return np.vstack([np.eye(count), normalise(forks.clip(min=0))])

    def weights(self, edges: Indices, times: Array) -> Array:
        """Return the weights at these shares of the way out along these edges."""
        nodes, ahead = self.node_weights(), times[..., None]
        return (1 - ahead) * nodes[self.parents[edges]] + ahead * nodes[edges]

    def forks_between(self, first: int, second: int) -> list[int]:
        """List the forks on the way from one edge to another."""
        if first == second:
            return []
        up, down = self._to_root(first), self._to_root(second)
        meeting = next(node for node in up if node in down)
        way = up[: up.index(meeting)] + down[: down.index(meeting) + 1][::-1]
        # An edge's outer node is only passed on the way to what lies beyond it.
        return way[int(meeting != first) : len(way) - int(meeting != second)]

    def seen_from(self, tip: int, edges: Indices, times: Array) -> tuple[Array, np.ndarray]:
        """Return the distance from a tip to points along edges, and mark the tips beyond each."""
        # An edge lies above a node if it is on the node's way to the root.
        nodes = range(len(self.parents) + 1)
        above = np.array([np.isin(nodes[:-1], self._to_root(node)) for node in nodes])
        distances = (above != above[tip]) @ self.lengths
        along = (1 - times) * distances[self.parents[edges]] + times * distances[edges]
        return along, (above != above[tip])[: self.n_tips, edges].T

    def with_tips_in(self, order: Indices) -> Tree:
        """Renumber the tips."""
        edges = np.r_[order, len(order) : len(self.parents)]
        return Tree(self.parents[edges], self.lengths[edges])

    def _to_root(self, node: int) -> list[int]:
        way = [int(node)]
        while way[-1] < len(self.parents):
            way.append(int(self.parents[way[-1]]))
        return way
