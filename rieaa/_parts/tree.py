"""How the edges of a principal tree are joined, and the weights of the points along them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rieaa._numerics.arrays import Array, Indices, Mask, normalise


@dataclass(frozen=True)
class Tree:
    """Edge j has the length ``lengths[j]``, and runs from node ``parents[j]`` out to node j.

    The tips are the first nodes, and the forks come after them. The last fork is the root, which
    is the only node without an edge of its own. A point of the tree is given by an edge and a
    *time*, which is 0 at the edge's parent and 1 at its outer node.
    """

    parents: Indices
    lengths: Array

    @property
    def n_tips(self) -> int:
        """The number of nodes that have no children."""
        return int(self.parents.min())

    @property
    def n_forks(self) -> int:
        """The number of other nodes. A star has one."""
        return self._n_nodes - self.n_tips

    def node_weights(self) -> Array:
        """Return the probability that a random walk from each node reaches each tip first.

        The result has the shape (n_nodes, n_tips). A fork's probabilities are the mean of its
        neighbours', weighted by one over the edges' lengths, which is a Laplace equation.
        """
        n_tips = self.n_tips
        nodes = np.eye(self._n_nodes)
        incidence = nodes[:-1] - nodes[self.parents]
        laplacian = incidence.T / self.lengths @ incidence
        at_forks = np.linalg.solve(laplacian[n_tips:, n_tips:], -laplacian[n_tips:, :n_tips])
        return np.vstack([np.eye(n_tips), normalise(at_forks.clip(min=0))])

    def weights(self, edges: Indices, times: Array) -> Array:
        """Return the weights of points, which interpolate those of their edges' two nodes."""
        at_nodes = self.node_weights()
        times = times[..., None]
        return (1 - times) * at_nodes[self.parents[edges]] + times * at_nodes[edges]

    def forks_between(self, first: int, second: int) -> list[int]:
        """List the forks that lie on the path from the edge ``first`` to the edge ``second``."""
        if first == second:
            return []
        from_first = self._path_to_root(first)
        from_second = self._path_to_root(second)
        ancestor = next(node for node in from_first if node in from_second)
        ascent = from_first[: from_first.index(ancestor)]
        descent = from_second[: from_second.index(ancestor)][::-1]
        # The path joins the outer nodes of the edges. It only passes such a node if the other
        # edge lies beyond it.
        path = [*ascent, ancestor, *descent]
        if ancestor != first:
            path = path[1:]
        if ancestor != second:
            path = path[:-1]
        return path

    def seen_from(self, tip: int, edges: Indices, times: Array) -> tuple[Array, Mask]:
        """Describe points by their place relative to a tip.

        Returns
        -------
        distances : ndarray of shape (n_points,)
            The distance from the tip, along the tree.
        beyond : ndarray of shape (n_points, n_tips)
            Marks the tips whose path from ``tip`` passes the point.
        """
        all_edges = np.arange(len(self.parents))
        to_root = np.array(
            [np.isin(all_edges, self._path_to_root(node)) for node in range(self._n_nodes)]
        )
        # An edge lies between two nodes if exactly one of them passes it on its way to the root.
        on_path = to_root != to_root[tip]
        to_nodes = on_path @ self.lengths
        distances = (1 - times) * to_nodes[self.parents[edges]] + times * to_nodes[edges]
        return distances, on_path[: self.n_tips, edges].T

    def seen_from_point(
        self, edge: int, time: float, edges: Indices, times: Array
    ) -> tuple[Array, Mask]:
        """Describe points as ``seen_from`` does, but relative to any point of the tree."""
        # A point is seen as from a tip that lies behind the start, on the side away from it.
        paths = [self._path_to_root(node) for node in range(len(self.parents))]
        is_beneath = np.array([edge in path for path in paths])
        is_outward = np.where(edges == edge, times >= time, is_beneath[edges])
        outer_tip = int(is_beneath[: self.n_tips].argmax())
        inner_tip = int(is_beneath[: self.n_tips].argmin())

        distances = np.empty(len(edges))
        beyond = np.empty((len(edges), self.n_tips), dtype=bool)
        for tip, side in ((inner_tip, is_outward), (outer_tip, ~is_outward)):
            to_start, _ = self.seen_from(tip, np.array([edge]), np.array([time]))
            to_points, beyond[side] = self.seen_from(tip, edges[side], times[side])
            distances[side] = (to_points - to_start).clip(min=0)
        return distances, beyond

    def reordered(self, order: Indices) -> Tree:
        """Return the same tree, in which tip j is this one's tip ``order[j]``."""
        inner_edges = np.arange(len(order), len(self.parents))
        edges = np.concatenate([order, inner_edges])
        return Tree(self.parents[edges], self.lengths[edges])

    @property
    def _n_nodes(self) -> int:
        return len(self.parents) + 1

    def _path_to_root(self, node: int) -> list[int]:
        root = len(self.parents)
        path = [int(node)]
        while path[-1] < root:
            path.append(int(self.parents[path[-1]]))
        return path
