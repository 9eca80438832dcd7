"""The projection whose error is measured in the columns and the class coordinates together."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor, nn

from rieaa._numerics.arrays import Array
from rieaa._numerics.simplex import minimise_quadratic
from rieaa._numerics.tensors import as_array, in_batches
from rieaa.ram._hull import Descent
from rieaa.ram._mapping import RiemannianArchetypalMapping
from rieaa.ram._newton import quasi_newton
from rieaa.ram._pgd import projected_gradient
from rieaa.ram._ties import Preference


def chart_scale(archetypes: Tensor, corners: Tensor) -> Tensor:
    """Return the factor that gives the corners in the chart the spread of the archetypes."""
    # Torch's own variance is many times slower down a few long rows.
    spreads = [(points - points.mean(dim=0)).square().sum() for points in (archetypes, corners)]
    return ((spreads[0] + 1e-20) / (spreads[1] + 1e-20)).sqrt()


class LabelledMapping:
    """Minimises ‖x − φ⁻¹(Σ βⱼ φ(aⱼ))‖² + ‖g(x) − Σ βⱼ g(aⱼ)‖², for the class coordinates g."""

    def __init__(self, mapping: RiemannianArchetypalMapping, head: nn.Module) -> None:
        class_coordinates = in_batches(head, mapping.archetypes)
        self.mapping, self.class_coordinates = mapping, class_coordinates
        self.centre, corners = class_coordinates.mean(dim=0), mapping._hull.corners
        self.hull = mapping._hull.with_class_coordinates(as_array(class_coordinates - self.centre))
        self.scale = chart_scale(mapping.archetypes, corners)
        both = as_array(torch.cat([self.scale * corners, class_coordinates], dim=1))
        self.origin, self.spokes = both.mean(axis=0), both - both.mean(axis=0)
        self.gram = self.spokes @ self.spokes.T

    def relaxed_weights(self, X: Tensor, class_coordinates: Tensor) -> Array:
        """Measure the first term in the chart instead, which makes the problem convex."""
        points = torch.cat([self.scale * self.mapping._in_chart(X), class_coordinates], dim=1)
        return minimise_quadratic(self.gram, (as_array(points) - self.origin) @ self.spokes.T)

    def descend(self, X: Tensor, observed: Tensor, class_coordinates: Tensor) -> Descent:
        """Descend from the relaxed weights of X. The first term skips NaN in ``observed``."""
        mapping, start = self.mapping, self.relaxed_weights(X, class_coordinates)
        observed = torch.cat([observed, class_coordinates - self.centre], dim=1)
        if mapping.solver == "pgd":
            return projected_gradient(self.hull, observed, start, mapping.max_iter, mapping.tol)
        return quasi_newton(self.hull, observed, start, None, mapping.max_iter, mapping.tol)

    def preference(self, class_coordinates: Tensor) -> Preference:
        """Return the second term alone, to choose among weights that give the same point."""
        corners, points = self.hull.class_coordinates, as_array(class_coordinates - self.centre)
        spread = np.square(corners).sum(axis=1).mean() or 1.0
        return corners @ corners.T / spread, points @ corners.T / spread
