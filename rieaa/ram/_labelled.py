"""The projection whose error is measured in the columns and the class coordinates together."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from rieaa._numerics.arrays import Array
from rieaa._numerics.lazy import lazy
from rieaa._numerics.simplex import minimise_quadratic
from rieaa._numerics.tensors import as_array, in_batches
from rieaa.ram._hull import Descent, Hull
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

    def __init__(self, mapping: RiemannianArchetypalMapping, class_coordinates: Tensor) -> None:
        self.mapping, self.centre = mapping, class_coordinates.mean(dim=0)
        self.class_coordinates = class_coordinates - self.centre

    def relaxed_weights(self, X: Tensor, class_coordinates: Tensor) -> Array:
        """Measure the first term in the chart instead, which makes the problem convex."""
        return self._nearest_in_chart(
            as_array(self.mapping._in_chart(X)), as_array(class_coordinates)
        )

    def descend(self, X: Tensor, missing: Tensor | None, class_coordinates: Tensor) -> Descent:
        """Descend from the relaxed weights, with missing values left out of the first term."""
        start, stopping = (
            self._start(X, class_coordinates),
            (self.mapping.max_iter, self.mapping.tol),
        )
        X = X if missing is None else X.masked_fill(missing, torch.nan)
        observed = torch.cat([X, class_coordinates - self.centre], dim=1)
        if self.mapping.solver == "pgd":
            return projected_gradient(self._hull, observed, start, *stopping)
        return quasi_newton(self._hull, observed, start, None, *stopping)

    def preference(self, class_coordinates: Tensor) -> Preference:
        """Return the second term alone, to choose among weights that give the same point."""
        corners = as_array(self.class_coordinates)
        spread = np.square(corners).sum(axis=1).mean() or 1.0
        products = (
            np.vstack([corners, as_array(class_coordinates - self.centre)]) @ corners.T / spread
        )
        return Preference(*np.split(products, [len(corners)]))

    def _start(self, X: Tensor, class_coordinates: Tensor) -> Array:
        """Return the relaxed weights, in float32's precision where that is quicker."""
        hull = self._hull.quick()
        if hull.decoder is None or not hull.radial.is_identity:
            return self.relaxed_weights(X, class_coordinates)
        in_chart = in_batches(hull.decoder.encode, X, hull.batch_size).numpy()
        # Float64 may still hold a row that overflows here.
        if not np.isfinite(in_chart).all():
            return self.relaxed_weights(X, class_coordinates)
        return self._nearest_in_chart(in_chart, class_coordinates.numpy())

    def _nearest_in_chart(self, in_chart: Array, class_coordinates: Array) -> Array:
        centre, spokes, gram = self._relaxed
        return minimise_quadratic(
            gram, (np.hstack([in_chart, class_coordinates]) - centre) @ spokes.T
        )

    @lazy
    def _relaxed(self) -> tuple[Array, Array, Array]:
        """The corners' centre; their offsets, weighted for the error; and its Hessian."""
        corners = self.mapping._hull.corners
        centre, scale = corners.mean(dim=0), chart_scale(self.mapping.archetypes, corners)
        offsets, spokes = (
            as_array(torch.cat([(corners - centre) * gain, self.class_coordinates], dim=1))
            for gain in (1.0, scale.square())
        )
        return as_array(torch.cat([centre, self.centre])), spokes, spokes @ offsets.T

    @lazy
    def _hull(self) -> Hull:
        return self.mapping._hull.with_class_coordinates(self.class_coordinates)
