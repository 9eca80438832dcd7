"""Unique weights where several mixtures of archetypes give the same point."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist

from rieaa._numerics.arrays import Array
from rieaa._numerics.simplex import minimise_quadratic
from rieaa._numerics.tensors import as_array
from rieaa.ram._hull import Hull

_PENALTY, _NEARNESS = 1e-5, 0.1
# The H and the b of a cost ½ βᵀ H β − bᵀ β of a size near 1, with one b for each row.
Preference = tuple[Array, Array]


def prefer_near_archetypes(
    hull: Hull, weights: Array, preference: Callable[[], Preference] | None = None
) -> Array:
    """Minimise Σ βⱼ‖p − aⱼ‖² among the weights that decode to the same point p.

    A ``preference``, which is only asked for if there are ties, counts for more than nearness.
    """
    size = weights.shape[1]
    corners = as_array(hull.span_corners)
    directions, extents, _ = np.linalg.svd(corners - corners.mean(axis=0), full_matrices=False)
    directions = directions[:, extents > extents[0] * (1e-6 if hull.coarse else 1e-9)]
    if directions.shape[1] == size - 1:
        return weights

    squares = cdist(as_array(hull.decode(weights)), as_array(hull.archetypes), "sqeuclidean")
    costs = squares / (hull.spread or 1.0)
    # Symmetric archetypes tie even in cost; an irregular tilt settles that the same way
    # for every row.
    costs += 1e-4 * np.sqrt(np.arange(size) / size)
    hessian = penalised = directions @ directions.T
    if preference is not None:
        curvature, favour = preference()
        penalised, costs = hessian + _PENALTY * curvature, _NEARNESS * costs - favour
    # The method of multipliers: the second solve takes the penalty's pull on p out again.
    linear = weights @ hessian - _PENALTY * costs
    nearly = minimise_quadratic(penalised, linear)
    return minimise_quadratic(penalised, linear + (weights - nearly) @ hessian, nearly)
