"""The projection whose error is measured in the features and the class coordinates together."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from rieaa._numerics.arrays import Array
from rieaa._numerics.lazy import lazy
from rieaa._numerics.simplex import minimise_quadratic
from rieaa._numerics.tensors import as_array
from rieaa.ram._descent import Descent, SolverSettings
from rieaa.ram._newton import quasi_newton
from rieaa.ram._objective import Objective, make_objective
from rieaa.ram._pgd import projected_gradient
from rieaa.ram._projection import Projection
from rieaa.ram._ties import Preference


def spread_ratio(archetypes: Tensor, vertices: Tensor) -> Tensor:
    """Return the factor that gives the vertices φ(aⱼ) the same spread as the archetypes aⱼ.

    With it, a distance after φ can be weighed against the class coordinates as one in the data is.
    """
    return (_sum_of_squares(archetypes) / _sum_of_squares(vertices)).sqrt()


def _sum_of_squares(points: Tensor) -> Tensor:
    # torch's own variance is many times slower on a few long rows. The constant keeps the ratio
    # defined for a single archetype.
    return (points - points.mean(dim=0)).square().sum() + 1e-20


class LabelledProjection:
    """Finds the β that minimises ‖x − φ⁻¹(Σ βⱼ φ(aⱼ))‖² + ‖g(x) − Σ βⱼ g(aⱼ)‖².

    g is the class head. ``archetype_coordinates`` holds the g(aⱼ), and the methods take the
    samples' g(x) as ``class_coordinates``.
    """

    def __init__(self, projection: Projection, archetype_coordinates: Tensor) -> None:
        hull = projection.hull
        self.archetype_coordinates = archetype_coordinates
        self._projection = projection
        self._class_centre = archetype_coordinates.mean(dim=0)
        self._centred_coordinates = as_array(archetype_coordinates - self._class_centre)

        # The relaxed problem is least squares in one joint space, whose Gram matrix is fixed.
        self._scale = spread_ratio(hull.archetypes, hull.vertices)
        joint_vertices = self._in_joint_space(hull.vertices, archetype_coordinates)
        self._joint_centre = joint_vertices.mean(axis=0)
        self._joint_vertices = joint_vertices - self._joint_centre
        self._gram = self._joint_vertices @ self._joint_vertices.T

    def nearest(
        self, X: Tensor, observed: Tensor, class_coordinates: Tensor, settings: SolverSettings
    ) -> Descent:
        """Descend from the relaxed weights.

        ``observed`` holds the samples with NaN where a value is missing, and the error is measured
        on it. X has those values filled in, and only serves to find the start.
        """
        start = self.relaxed_weights(X, class_coordinates)
        targets = torch.cat([observed, class_coordinates - self._class_centre], dim=1)
        max_iter = settings.max_iter
        if settings.name == "pgd":
            return projected_gradient(self._objective, targets, start, max_iter, settings.tol)
        return quasi_newton(self._objective, targets, start, None, max_iter, settings.tol)

    def relaxed_weights(self, X: Tensor, class_coordinates: Tensor) -> Array:
        """Measure the first term after φ instead, which makes the problem convex, and solve it."""
        points = self._in_joint_space(self._projection.encode(X), class_coordinates)
        linear = (points - self._joint_centre) @ self._joint_vertices.T
        return minimise_quadratic(self._gram, linear)

    def preference(self, class_coordinates: Tensor) -> Preference:
        """Return the error in the class coordinates alone, as a quadratic in the weights.

        ``weights="ram"`` minimises only the error in the features. It uses this to choose among
        weights that give the same point.
        """
        vertices = self._centred_coordinates
        points = as_array(class_coordinates - self._class_centre)
        spread = np.square(vertices).sum(axis=1).mean() or 1.0
        return Preference(vertices @ vertices.T / spread, points @ vertices.T / spread)

    @lazy
    def _objective(self) -> Objective:
        projection = self._projection
        return make_objective(projection.hull, projection.limits, self._centred_coordinates)

    def _in_joint_space(self, encoded: Tensor, class_coordinates: Tensor) -> Array:
        return as_array(torch.cat([self._scale * encoded, class_coordinates], dim=1))
