"""A first guess at arms: shortest paths in the neighbour graph, from a root to its far ends."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from rieaa._numerics.arrays import Array, Indices, spaced, squared_distances

# The graph holds all pairs of its points. Ten neighbours are usual, as in Isomap.
_MOST_POINTS, _N_NEIGHBOURS = 1000, 10


def paths_to_tips(X: np.ndarray, count: int, known: Array | None) -> list[Array]:
    """Return ``count`` paths from one root, which pass near all rows or lead to known tips."""
    points = _denoised(X)
    squares = squared_distances(points, points)
    graph = _neighbour_graph(np.sqrt(squares))
    if known is None:
        tips = _far_ends(graph, int(squares.sum(axis=1).argmax()), count)
        # The eighth power of the distance counts a small group far off the paths above a wide arm.
        costs = np.square(np.square(squares))
        for _ in range(2):
            tips = _covering(tips, *_tree_from_root(graph, tips), costs.copy())
    else:
        tips = squared_distances(known, points).argmin(axis=1)
    parents = _tree_from_root(graph, tips)[1]
    return [points[_way(parents, tip)[::-1]] for tip in tips]


def _denoised(X: np.ndarray) -> Array:
    """Replace a bounded number of rows by the mean of their neighbours."""
    count = min(max(_N_NEIGHBOURS, len(X) // 100), max(len(X) // 20, 1))
    distances = squared_distances(X[spaced(len(X), _MOST_POINTS)], X)
    nearest = np.argpartition(distances, count - 1, axis=1)[:, :count]
    return X[np.sort(nearest)].mean(axis=1, dtype=np.float64)


def _neighbour_graph(distances: Array) -> sparse.csr_matrix:
    """Join near points, and join separate clusters by their shortest links."""
    # To scipy, a length of zero is no edge.
    lengths, count = distances + 1e-6, min(_N_NEIGHBOURS, len(distances) - 1)
    joined = lengths <= np.partition(lengths, count, axis=1)[:, [count]]
    n_clusters, clusters = csgraph.connected_components(sparse.csr_matrix(joined), directed=False)
    reached = clusters == clusters[0]
    for _ in range(n_clusters - 1):
        inside, outside = np.flatnonzero(reached), np.flatnonzero(~reached)
        here, there = divmod(int(lengths[inside][:, outside].argmin()), len(outside))
        joined[inside[here], outside[there]] = True
        reached |= clusters == clusters[outside[there]]
    return sparse.csr_matrix(lengths * joined)


def _far_ends(graph: sparse.csr_matrix, first: int, count: int) -> Indices:
    """Grow a tree, each time to the point that is farthest from it."""
    tips, tree = [first], [first]
    while len(tips) < count:
        away, parents, _ = csgraph.dijkstra(graph, False, tree, True, min_only=True)
        tips.append(int(away.argmax()))
        tree += _way(parents, tips[-1])
    return np.array(tips)


def _tree_from_root(graph: sparse.csr_matrix, tips: Indices) -> tuple[Array, Indices]:
    """Return each point's distance and parent, seen from the tips' Fréchet mean."""
    root = np.square(csgraph.dijkstra(graph, False, tips)).sum(axis=0).argmin()
    return csgraph.dijkstra(graph, False, root, True)


def _covering(tips: Indices, depths: Array, parents: Indices, costs: Array) -> Indices:
    """Move each tip to where its path best serves the points that the other paths miss."""
    for point in depths.argsort(kind="stable")[1:]:
        np.minimum(costs[point], costs[parents[point]], out=costs[point])
    for j in 2 * [*reversed(range(len(tips)))]:
        missed = costs[np.delete(tips, j)].min(axis=0, initial=np.inf)
        tips[j] = np.minimum(costs, missed).sum(axis=1).argmin()
    return tips


def _way(parents: Indices, end: int) -> list[int]:
    """List the points from an end back to where the search began."""
    way = [end]
    while parents[way[-1]] >= 0:
        way.append(parents[way[-1]])
    return way
