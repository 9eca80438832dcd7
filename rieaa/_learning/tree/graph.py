"""A first guess at a principal tree: shortest paths between the far ends of a neighbour graph.

A *point* is a vertex of the graph, and a *route* is a list of points along its links.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from rieaa._numerics.arrays import Array, Indices, evenly_spaced, squared_distances

# The distances between all pairs of points are held, so the cost grows with the square of this.
_MAX_POINTS = 1000
# Fewer neighbours break an arm apart, and more link one arm to another.
_N_NEIGHBOURS = 10
# A point is the mean of about one in this many samples, and never of more than one in that many.
# Larger neighbourhoods remove more noise, but shorten the arms.
_USUAL_N_NEIGHBOURHOODS = 100
_MIN_N_NEIGHBOURHOODS = 20
# This is added to each link, because SciPy takes a length of zero for no link.
_MIN_LINK_LENGTH = 1e-6

# The root moves with the tips, so both are chosen this many times.
_N_ROOT_UPDATES = 2
# The best place of a tip depends on the others, so each is moved this many times for one root.
_N_TIP_UPDATES = 2

# Stands for the root's number, until the edges have been counted.
_ROOT = -1


def paths_to_tips(X: np.ndarray, n_tips: int, known_tips: Array) -> tuple[Indices, list[Array]]:
    """Find a tree that passes near all samples, and whose first tips are the ``known_tips``.

    Returns
    -------
    parents : ndarray of shape (n_edges,)
        The inner node of each edge, numbered as in ``Tree``.
    paths : list of ndarray of shape (n_points, n_features)
        The points along each edge, from its inner node outwards.
    """
    points = _local_means(X)
    squared = squared_distances(points, points)
    graph = _neighbour_graph(np.sqrt(squared))
    fixed = squared_distances(known_tips, points).argmin(axis=1)
    tips = _choose_tips(graph, squared, n_tips, fixed)
    parents, routes = _split_into_edges(*_connect_tips(graph, tips))
    return parents, [points[route] for route in routes]


def _local_means(X: np.ndarray) -> Array:
    """Return the graph's points: some of the samples, each averaged with its neighbours."""
    n_averaged = _neighbourhood_size(len(X))
    distances = squared_distances(X[evenly_spaced(len(X), _MAX_POINTS)], X)
    nearest = np.argpartition(distances, n_averaged - 1, axis=1)[:, :n_averaged]
    return X[np.sort(nearest)].mean(axis=1, dtype=np.float64)


def _neighbourhood_size(n_samples: int) -> int:
    """Return how many samples are averaged: enough to remove noise, but a small part of an arm."""
    wanted = max(n_samples // _USUAL_N_NEIGHBOURHOODS, _N_NEIGHBOURS)
    allowed = max(n_samples // _MIN_N_NEIGHBOURHOODS, 1)
    return min(wanted, allowed)


def _neighbour_graph(distances: Array) -> sparse.csr_matrix:
    """Link each point to its neighbours, and join separate clusters by their shortest links.

    Unlike scikit-learn's ``kneighbors_graph``, this keeps all the neighbours that tie, and always
    gives a connected graph.
    """
    lengths = distances + _MIN_LINK_LENGTH
    n_neighbours = min(_N_NEIGHBOURS, len(distances) - 1)
    to_last_neighbour = np.partition(lengths, n_neighbours, axis=1)[:, [n_neighbours]]
    linked = lengths <= to_last_neighbour

    n_clusters, clusters = csgraph.connected_components(sparse.csr_matrix(linked), directed=False)
    reached = clusters == clusters[0]
    for _ in range(n_clusters - 1):
        inside = np.flatnonzero(reached)
        outside = np.flatnonzero(~reached)
        gaps = lengths[inside][:, outside]
        start, end = np.unravel_index(gaps.argmin(), gaps.shape)
        linked[inside[start], outside[end]] = True
        reached |= clusters == clusters[outside[end]]
    return sparse.csr_matrix(lengths * linked)


def _choose_tips(graph: sparse.csr_matrix, squared: Array, n_tips: int, fixed: Indices) -> Indices:
    """Choose tips whose routes to a root pass near all points, given their squared distances.

    The ``fixed`` points come first. They take the places of the tips that are then needed least, so
    the other tips stay where they would be without them.
    """
    most_remote = int(squared.sum(axis=1).argmax())
    tips = _far_ends(graph, most_remote, n_tips)
    # With the eighth power of the distance, missing a small, far group costs more than missing
    # the sides of a wide arm.
    costs = np.square(np.square(squared))
    for _ in range(_N_ROOT_UPDATES):
        root = _frechet_mean(graph, tips)
        route_costs = _route_costs(graph, root, costs)
        tips = _move_tips(tips, route_costs)
    for _ in fixed:
        tips = _drop_least_needed(tips, fixed, route_costs)
    return np.concatenate([fixed, tips])


def _far_ends(graph: sparse.csr_matrix, first_tip: int, n_tips: int) -> Indices:
    """Grow a tree, each time to the point that is farthest from it, and return its tips."""
    tips = [first_tip]
    on_tree = [first_tip]
    while len(tips) < n_tips:
        distances, predecessors = _search_from(graph, on_tree)
        tips.append(int(distances.argmax()))
        on_tree += _route_back(predecessors, tips[-1])
    return np.array(tips)


def _frechet_mean(graph: sparse.csr_matrix, tips: Indices) -> int:
    """Return the point with the least sum of squared distances to the tips, along the graph."""
    distances = csgraph.dijkstra(graph, directed=False, indices=tips)
    return int(np.square(distances).sum(axis=0).argmin())


def _route_costs(graph: sparse.csr_matrix, root: int, costs: Array) -> Array:
    """Return the least of ``costs[p, j]`` over the points p from the root to i, for all i and j."""
    depths, predecessors = csgraph.dijkstra(
        graph, directed=False, indices=root, return_predecessors=True
    )
    route_costs = costs.copy()
    for point in depths.argsort(kind="stable")[1:]:
        np.minimum(route_costs[point], route_costs[predecessors[point]], out=route_costs[point])
    return route_costs


def _move_tips(tips: Indices, route_costs: Array) -> Indices:
    """Move each tip to where its route best serves the points that the other routes miss."""
    tips = tips.copy()
    for _ in range(_N_TIP_UPDATES):
        for tip in reversed(range(len(tips))):
            without_tip = route_costs[np.delete(tips, tip)].min(axis=0, initial=np.inf)
            tips[tip] = np.minimum(route_costs, without_tip).sum(axis=1).argmin()
    return tips


def _drop_least_needed(tips: Indices, fixed: Indices, route_costs: Array) -> Indices:
    """Drop the tip without which the other routes, and those to fixed points, cost least."""
    choices = [np.delete(tips, tip) for tip in range(len(tips))]
    return min(choices, key=lambda kept: route_costs[np.r_[fixed, kept]].min(axis=0).sum())


def _connect_tips(graph: sparse.csr_matrix, tips: Indices) -> tuple[list[int], list[list[int]]]:
    """Join the tips by shortest routes, each time the one that is farthest from the tree so far.

    Return the tips' numbers in that order, and each one's route out from the tree that it joined.
    The first route is a single point.
    """
    between_tips = csgraph.dijkstra(graph, directed=False, indices=tips)[:, tips]
    first = int(between_tips.max(axis=1).argmax())
    order = [first]
    routes = [[int(tips[first])]]
    on_tree = [int(tips[first])]
    while len(order) < len(tips):
        waiting = [tip for tip in range(len(tips)) if tip not in order]
        distances, predecessors = _search_from(graph, on_tree)
        farthest = waiting[distances[tips[waiting]].argmax()]
        route = _route_back(predecessors, tips[farthest])[::-1]
        order.append(farthest)
        routes.append(route)
        on_tree += route[1:]
    return order, routes


def _split_into_edges(order: list[int], routes: list[list[int]]) -> tuple[Indices, list[list[int]]]:
    """Cut the routes where others join them, and return each edge's parent and route."""
    n_tips = len(order)
    if n_tips == 1:
        return np.array([1]), routes

    # The trunk joins the first two tips. The root is where the third joins it, or else its middle.
    trunk = routes[1]
    cut = trunk.index(routes[2][0]) if n_tips > 2 else len(trunk) // 2
    edges = dict(zip(order, [trunk[cut::-1], trunk[cut:], *routes[2:]], strict=True))
    parents = dict.fromkeys(order[:3], _ROOT)

    # Each later tip adds a fork, which takes over the inner part of the edge that the tip joins.
    for fork, tip in enumerate(order[3:], start=n_tips):
        junction = edges[tip][0]
        joined = next(edge for edge in parents if junction in edges[edge])
        cut = edges[joined].index(junction)
        edges[fork] = edges[joined][: cut + 1]
        edges[joined] = edges[joined][cut:]
        parents[fork] = parents[joined]
        parents[joined] = fork
        parents[tip] = fork

    n_edges = len(edges)
    parent_array = np.array([parents[edge] for edge in range(n_edges)])
    parent_array[parent_array == _ROOT] = n_edges
    return parent_array, [edges[edge] for edge in range(n_edges)]


def _search_from(graph: sparse.csr_matrix, sources: list[int]) -> tuple[Array, Indices]:
    """Return each point's distance from the nearest source, and its predecessor on that route."""
    distances, predecessors, _ = csgraph.dijkstra(
        graph, directed=False, indices=sources, return_predecessors=True, min_only=True
    )
    return distances, predecessors


def _route_back(predecessors: Indices, end: int) -> list[int]:
    """List the points from an end back to where the search began."""
    route = [end]
    while predecessors[route[-1]] >= 0:
        route.append(predecessors[route[-1]])
    return route
