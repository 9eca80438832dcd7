"""The projection whose error is measured in the features and the class coordinates together."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from rieaa._numerics.arrays import Array
from rieaa._numerics.simplex import minimise_quadratic
from rieaa._numerics.tensors import as_array
from rieaa._runtime.lazy import lazy
from rieaa.ram._descent import DEFAULT_TOL, Descent, SolverSettings
from rieaa.ram._pgd import projected_gradient
from rieaa.ram._projection import Projection
from rieaa.ram._ties import Preference

if TYPE_CHECKING:
    from rieaa.ram._decoder import Encoder
    from rieaa.ram._objective import Objective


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
        self._class_centre = as_array(archetype_coordinates).mean(axis=0)
        self._class_vertices = as_array(archetype_coordinates) - self._class_centre

        # The relaxed problem is least squares in one joint space, whose Gram matrix is fixed.
        self._centre = as_array(hull.vertices).mean(axis=0)
        centred = as_array(hull.vertices) - self._centre
        self._scaled_vertices = float(spread_ratio(hull.archetypes, hull.vertices)) ** 2 * centred
        self._class_gram = self._class_vertices @ self._class_vertices.T
        self._gram = self._scaled_vertices @ centred.T + self._class_gram

    def nearest(
        self, X: Tensor, observed: Tensor, class_coordinates: Tensor, settings: SolverSettings
    ) -> Descent:
        """Descend from the relaxed weights.

        ``observed`` holds the samples with NaN where a value is missing, and the error is measured
        on it. X has those values filled in, and only serves to find the start.
        """
        from rieaa.ram._newton import quasi_newton

        centred, products = self._centre_and_multiply(class_coordinates)
        if settings.name != "pgd" and settings.tol >= DEFAULT_TOL and self._encoder is not None:
            start = self._rough_start(self._encoder, X, products)
        else:
            start = self._relaxed(X, products)
        targets = self._objective.labelled_targets(observed, centred, products)
        max_iter = settings.max_iter
        if settings.name == "pgd":
            return projected_gradient(self._objective, targets, start, max_iter, settings.tol)
        return quasi_newton(
            self._objective, targets, start, None, max_iter, settings.tol, settings.points_only
        )

    def relaxed_weights(self, X: Tensor, class_coordinates: Tensor) -> Array:
        """Measure the first term after φ instead, which makes the problem convex, and solve it."""
        _, products = self._centre_and_multiply(class_coordinates)
        return self._relaxed(X, products)

    def preference(self, class_coordinates: Tensor) -> Preference:
        """Return the error in the class coordinates alone, as a quadratic in the weights.

        ``weights="ram"`` minimises only the error in the features. It uses this to choose among
        weights that give the same point.
        """
        _, products = self._centre_and_multiply(class_coordinates)
        spread = self._class_gram.diagonal().mean() or 1.0
        return Preference(self._class_gram / spread, products / spread)

    @lazy
    def _objective(self) -> Objective:
        from rieaa.ram._objective import make_objective

        projection = self._projection
        return make_objective(projection.hull, projection.limits, self._class_vertices)

    def _centre_and_multiply(self, class_coordinates: Tensor) -> tuple[Array, Array]:
        """Return the centred class coordinates, and their products with the archetypes'."""
        centred = as_array(class_coordinates) - self._class_centre
        return centred, centred @ self._class_vertices.T

    def _relaxed(self, X: Tensor, class_products: Array) -> Array:
        centred = as_array(self._projection.encode(X)) - self._centre
        return minimise_quadratic(self._gram, centred @ self._scaled_vertices.T + class_products)

    def _rough_start(self, encoder: Encoder, X: Tensor, class_products: Array) -> Array:
        """Return the relaxed weights through the faster float32 encoder, where that is enough."""
        products = encoder.products(X.numpy())
        needs_float64 = ~np.isfinite(products).all(axis=1)
        products[needs_float64] = 0
        start = minimise_quadratic(self._gram, products + class_products)
        if self._objective.leaves_ties:
            # Inside the hull many weights are equally good, and rounding would choose among them.
            needs_float64 |= np.count_nonzero(start, axis=1) >= self._objective.max_face_size
        if needs_float64.any():
            redone = np.flatnonzero(needs_float64)
            start[redone] = self._relaxed(X[torch.from_numpy(redone)], class_products[redone])
        return start

    @lazy
    def _encoder(self) -> Encoder | None:
        from rieaa.ram._decoder import Encoder

        if self._objective.faster_objective is None:
            return None
        return Encoder(self._projection.hull.flow, self._centre, self._scaled_vertices)
