"""Unique weights where several mixtures of archetypes give the same point.

That happens when the archetypes are affinely dependent, such as four of them in a plane.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from rieaa._numerics.arrays import Array
from rieaa._numerics.simplex import minimise_quadratic
from rieaa._numerics.tensors import as_array
from rieaa.ram._hull import GeodesicHull

# The weight of the tie-breaking cost, beside that of keeping the point. More would move the point,
# and less would be lost in rounding.
_COST_WEIGHT = 1e-5
# The weight of nearness to the archetypes, beside that of a preference.
_NEARNESS_WEIGHT = 0.1
# Symmetric archetypes tie even in cost. An irregular tilt of this size settles that, in the same
# way for every sample.
_TILT = 1e-4
# A singular value of the centred vertices below this fraction of the largest counts as zero.
_RANK_TOL_IN_FLOAT64 = 1e-9
_RANK_TOL_IN_FLOAT32 = 1e-6


class Preference(NamedTuple):
    """A cost ½ βᵀ H β − bᵀ β of a size near 1, with one H for all samples and one b for each."""

    hessian: Array
    linear: Array


def break_ties(
    hull: GeodesicHull, weights: Array, preference: Callable[[], Preference] | None = None
) -> Array:
    """Among the weights that decode to the same point p, return those of least Σ βⱼ‖p − aⱼ‖².

    A ``preference`` counts for more than that nearness. It is only called if there can be ties.
    """
    n_archetypes = weights.shape[1]
    effective = _effective_directions(hull)
    if effective.shape[1] == n_archetypes - 1:
        return weights

    # Under this matrix, a change of the weights costs nothing if it leaves the point where it is.
    keep_point = effective @ effective.T
    hessian = keep_point
    costs = _distance_costs(hull, weights)
    if preference is not None:
        preferred = preference()
        hessian = keep_point + _COST_WEIGHT * preferred.hessian
        costs = _NEARNESS_WEIGHT * costs - preferred.linear

    # The method of multipliers: the second solve undoes the costs' small pull on the point.
    linear = weights @ keep_point - _COST_WEIGHT * costs
    first = minimise_quadratic(hessian, linear)
    return minimise_quadratic(hessian, linear + (weights - first) @ keep_point, first)


def _effective_directions(hull: GeodesicHull) -> Array:
    """Return an orthonormal basis, as columns, of the changes of weights that move the point."""
    vertices = as_array(hull.span_vertices)
    centred = vertices - vertices.mean(axis=0)
    directions, singular_values, _ = np.linalg.svd(centred, full_matrices=False)
    tol = _RANK_TOL_IN_FLOAT32 if hull.in_float32 else _RANK_TOL_IN_FLOAT64
    return directions[:, singular_values > singular_values[0] * tol]


def _distance_costs(hull: GeodesicHull, weights: Array) -> Array:
    """Return the cost of each archetype for each sample: its squared distance from the point."""
    n_archetypes = weights.shape[1]
    points = as_array(hull.decode(weights))
    costs = cdist(points, as_array(hull.archetypes), "sqeuclidean") / (hull.spread or 1.0)
    return costs + _TILT * np.sqrt(np.arange(n_archetypes) / n_archetypes)
