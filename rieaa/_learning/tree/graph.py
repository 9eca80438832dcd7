"""A first guess at a principal tree: shortest paths between the neighbour graph's far ends."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from rieaa._numerics.arrays import Array, Indices, evenly_spaced, squared_distances

# The graph holds all pairs of its points. Ten neighbours are usual, as in Isomap.
_MOST_POINTS, _N_NEIGHBOURS = 1000, 10


def paths_to_tips(X: np.ndarray, count: int, known: Array | None) -> tuple[Indices, list[Array]]:
    """Return a tree of ``count`` tips, which passes near all rows or leads to known tips.

    It comes as each edge's inner node, numbered as in ``Tree``, and each edge's points.
    """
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
    parents, ways = _joined(graph, tips)
    return parents, [points[way] for way in ways]


def _joined(graph: sparse.csr_matrix, tips: Indices) -> tuple[Indices, list[list[int]]]:
    """Join the tips by shortest paths, each time the one that is farthest from the tree so far."""
    count, away = len(tips), csgraph.dijkstra(graph, False, tips)[:, tips]
    order = [int(away.max(axis=1).argmax())]
    tree, branches = [int(tips[order[0]])], []
    while waiting := [j for j in range(count) if j not in order]:
        away, steps, _ = csgraph.dijkstra(graph, False, tree, True, min_only=True)
        order.append(waiting[away[tips[waiting]].argmax()])
        branches.append(_way(steps, tips[order[-1]])[::-1])
        tree += branches[-1][1:]

    # The root is where the third tip joins the way between the first two, or else its middle.
    trunk = branches[0] if branches else tree
    cut = trunk.index(branches[1][0]) if count > 2 else len(trunk) // 2
    ways = dict(zip(order, [trunk[cut::-1], trunk[cut:], *branches[1:]], strict=False))
    parents = dict.fromkeys(order[:3], -1)
    for fork, tip in enumerate(order[3:], count):
        split = next(j for j in parents if ways[tip][0] in ways[j])
        cut = ways[split].index(ways[tip][0])
        ways[fork], ways[split] = ways[split][: cut + 1], ways[split][cut:]
        parents |= {fork: parents[split], split: fork, tip: fork}
    numbers = range(len(ways))
    return np.array([parents[j] for j in numbers]) % (len(ways) + 1), [ways[j] for j in numbers]


def _denoised(X: np.ndarray) -> Array:
    """Replace a bounded number of rows by the mean of their neighbours."""
    count = min(max(_N_NEIGHBOURS, len(X) // 100), max(len(X) // 20, 1))
    distances = squared_distances(X[evenly_spaced(len(X), _MOST_POINTS)], X)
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
