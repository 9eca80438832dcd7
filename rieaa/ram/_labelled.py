"""The projection whose error is measured in the features and the class coordinates together."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from rieaa._numerics.arrays import Array, squared_distances
from rieaa._numerics.simplex import minimise_quadratic
from rieaa._numerics.tensors import as_array, as_tensor
from rieaa._runtime.lazy import lazy
from rieaa.ram._descent import Descent, SolverSettings
from rieaa.ram._pgd import projected_gradient
from rieaa.ram._projection import Projection
from rieaa.ram._ties import Preference

if TYPE_CHECKING:
    from rieaa.ram._objective import Objective


class JointSpace:
    """Latent and class coordinates side by side. Relaxed weights are least squares in this space.

    The latent ones are scaled so that the vertices φ(aⱼ) have the same spread as the archetypes aⱼ.
    A distance after φ then counts against the class coordinates as one in the data does.
    """

    def __init__(self, archetypes: Tensor, vertices: Tensor) -> None:
        self._scale = (_sum_of_squares(archetypes) / _sum_of_squares(vertices.detach())).sqrt()

    def __call__(self, latent: Tensor, class_coordinates: Tensor) -> Tensor:
        """Return the points of this space."""
        return torch.cat([self._scale * latent, class_coordinates], dim=1)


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
        self._class_centre = as_array(archetype_coordinates).mean(axis=0)
        self._class_vertices = as_array(archetype_coordinates) - self._class_centre
        self._class_gram = self._class_vertices @ self._class_vertices.T

        self._joint_space = JointSpace(hull.archetypes, hull.vertices)
        vertices = as_array(self._joint_space(hull.vertices, archetype_coordinates))
        self._centre = vertices.mean(axis=0)
        self._vertices = vertices - self._centre
        self._gram = self._vertices @ self._vertices.T

    def nearest(
        self, X: Tensor, observed: Tensor, class_coordinates: Tensor, settings: SolverSettings
    ) -> Descent:
        """Descend from the relaxed weights.

        ``observed`` holds the samples with NaN where a value is missing, and the error is measured
        on it. X has those values filled in, and only serves to find the start.
        """
        from rieaa.ram._newton import quasi_newton

        start = self.relaxed_weights(X, class_coordinates)
        centred = as_array(class_coordinates) - self._class_centre
        targets = as_tensor(np.hstack([as_array(observed), centred]), observed)
        max_iter = settings.max_iter
        if settings.name == "pgd":
            return projected_gradient(self._objective, targets, start, max_iter, settings.tol)
        return quasi_newton(self._objective, targets, start, None, max_iter, settings)

    def relaxed_weights(self, X: Tensor, class_coordinates: Tensor) -> Array:
        """Measure the first term after φ instead, which makes the problem convex, and solve it."""
        points = as_array(self._joint_space(self._projection.encode(X), class_coordinates))
        return minimise_quadratic(self._gram, (points - self._centre) @ self._vertices.T)

    def sure_majorities(self, X: Tensor, class_coordinates: Tensor, membership: Array) -> Array:
        """Return a mask of the classes that must get over half of each sample's weight.

        The best weights have no larger error than the nearest archetype alone. That bounds how far
        their class coordinates can be from the sample's, with no need for the solver. On
        tables, ``predict`` then takes about 0.6 of the time.
        """
        archetypes = self._projection.hull.archetypes
        samples = as_array(torch.cat([X, class_coordinates], dim=1))
        corners = as_array(torch.cat([archetypes, self.archetype_coordinates], dim=1))
        max_errors = np.sqrt(squared_distances(samples, corners).min(axis=1, keepdims=True))

        coordinates = as_array(self.archetype_coordinates)
        highest_of_others = coordinates.max(axis=0, where=membership == 0, initial=-np.inf)
        highest_without_majority = (coordinates.max(axis=0) + highest_of_others) / 2
        return as_array(class_coordinates) - max_errors > highest_without_majority

    def preference(self, class_coordinates: Tensor) -> Preference:
        """Return the error in the class coordinates alone, as a quadratic in the weights.

        ``weights="ram"`` minimises only the error in the features. It uses this to choose among
        weights that give the same point.
        """
        products = (as_array(class_coordinates) - self._class_centre) @ self._class_vertices.T
        spread = self._class_gram.diagonal().mean() or 1.0
        return Preference(self._class_gram / spread, products / spread)

    @lazy
    def _objective(self) -> Objective:
        from rieaa.ram._objective import make_objective

        projection = self._projection
        return make_objective(projection.hull, projection.limits, self._class_vertices)
