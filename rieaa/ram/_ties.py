"""Unique weights where several mixtures of archetypes give the same point."""

from __future__ import annotations

import numpy as np
import torch

from rieaa._numerics.arrays import Array, normalise
from rieaa._numerics.simplex import minimise_quadratic, response
from rieaa._numerics.tensors import as_array
from rieaa.ram._hull import Hull

_PENALTY, _FAVOUR = 1e-6, 10


def prefer_near_archetypes(hull: Hull, weights: Array, favour: Array | None = None) -> Array:
    """Minimise Σ βⱼ‖p − aⱼ‖² among the weights that decode to the same point p.

    ``favour``, between 0 and 1 for each row and archetype, counts for more than nearness.
    """
    size = weights.shape[1]
    corners = as_array(hull.span_corners)
    directions, extents, _ = np.linalg.svd(corners - corners.mean(axis=0), full_matrices=False)
    directions = directions[:, extents > extents[0] * (1e-6 if hull.coarse else 1e-9)]
    if directions.shape[1] == size - 1:
        return weights

    distances = torch.cdist(
        hull.decode(weights), hull.archetypes, compute_mode="donot_use_mm_for_euclid_dist"
    )
    costs = as_array(distances) ** 2 / (hull.spread or 1.0)
    # Symmetric archetypes tie even in cost; an irregular tilt settles that the same way
    # for every row.
    costs += 1e-4 * np.sqrt(np.arange(size) / size)
    if favour is not None:
        costs = costs / _FAVOUR - favour
    # The penalty picks the face. A second solve on that face takes its pull out again.
    hessian = directions @ directions.T
    linear = weights @ hessian
    nearly = minimise_quadratic(hessian, linear - _PENALTY * costs)
    on_face = nearly + response(hessian, nearly, linear - nearly @ hessian)
    return minimise_quadratic(hessian, linear, normalise(on_face.clip(min=0)))
