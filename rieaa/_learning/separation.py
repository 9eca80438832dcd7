"""Whether each archetype is separated from the rest of its hull by more than the noise.

A hull with too many archetypes can be as likely as the right one. Its spare archetypes give
themselves away by lying within the noise of the others.
"""

from __future__ import annotations

import math

import numpy as np

from rieaa._numerics.arrays import Array, squared_distances
from rieaa._numerics.simplex import convex_weights

# An archetype is separated if it lies this many standard deviations further from the rest of the
# hull than noise takes a typical sample. More drops small groups, and less keeps spare archetypes.
_REQUIRED_STANDARD_DEVIATIONS = 3.5
# The noise is measured between each sample and this many of its neighbours.
_N_NEIGHBOURS = 5


def separation_metric(X: Array, min_variance: float) -> Array:
    """Return the linear map after which an archetype is separated at a distance of 1.

    The noise is that between neighbouring samples. It may be correlated, and depends on no hull.
    """
    distances = squared_distances(X, X)
    np.fill_diagonal(distances, np.inf)
    n_neighbours = min(_N_NEIGHBOURS, len(X) - 1)
    neighbours = distances.argpartition(n_neighbours, axis=1)[:, :n_neighbours]
    differences = (X[:, None] - X[neighbours]).reshape(-1, X.shape[1])
    # A difference holds the noise of two samples.
    covariance = differences.T @ differences / max(2 * len(differences), 1)
    variances, axes = np.linalg.eigh(covariance)
    floored = np.maximum(variances, min_variance)
    typical_noise = math.sqrt(max((variances / floored).sum(), 0))
    return axes / np.sqrt(floored) / (typical_noise + _REQUIRED_STANDARD_DEVIATIONS)


def vertex_separations(vertices: Array) -> Array:
    """Return each vertex's distance from the simplex of the others. A lone one is separated."""
    if len(vertices) == 1:
        return np.ones(1)
    distances = []
    for index, vertex in enumerate(vertices):
        others = np.delete(vertices, index, axis=0)
        nearest = convex_weights(vertex[None], others) @ others
        distances.append(np.linalg.norm(vertex - nearest))
    return np.array(distances)


def tip_separations(knots: Array, n_tips: int) -> Array:
    """Return each tip's distance from the other edges of a tree. A lone one is separated.

    ``knots`` has the shape (n_edges, n_knots, n_dimensions), and the first edges end at the tips.
    """
    if n_tips == 1:
        return np.ones(1)
    n_edges, n_knots, n_dimensions = knots.shape
    tips = knots[:n_tips, -1]
    squares = squared_distances(tips, knots.reshape(-1, n_dimensions))
    edge_of_knot = np.arange(n_edges).repeat(n_knots)
    is_own_edge = np.arange(n_tips)[:, None] == edge_of_knot
    return np.sqrt(np.where(is_own_edge, np.inf, squares).min(axis=1))
