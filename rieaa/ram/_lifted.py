"""The projection whose error is measured in the data's columns and in the lift together."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from rieaa._numerics.arrays import Array
from rieaa._numerics.lazy import lazy
from rieaa._numerics.tensors import as_array
from rieaa.ram._hull import Descent, Hull
from rieaa.ram._mapping import RiemannianArchetypalMapping
from rieaa.ram._newton import quasi_newton
from rieaa.ram._pgd import projected_gradient
from rieaa.ram._starts import linear_weights
from rieaa.ram._ties import Preference


def chart_scale(archetypes: Tensor, corners: Tensor) -> Tensor:
    """Return the factor that gives the corners in the chart the spread of the archetypes."""
    # Torch's own variance is many times slower down a few long rows.
    spreads = [(points - points.mean(dim=0)).square().sum() for points in (archetypes, corners)]
    return ((spreads[0] + 1e-20) / (spreads[1] + 1e-20)).sqrt()


class LiftedMapping:
    """Minimises ‖x − φ⁻¹(Σ βⱼ φ(aⱼ))‖² + ‖g(x) − Σ βⱼ g(aⱼ)‖², given the ``lifts`` g(aⱼ)."""

    def __init__(self, mapping: RiemannianArchetypalMapping, lifts: Tensor) -> None:
        self.mapping, self.centre = mapping, lifts.mean(dim=0)
        self.lifts = lifts - self.centre

    def relaxed_weights(self, X: Tensor, lifts: Tensor) -> Array:
        """Measure the first term in the chart instead, which makes the problem convex."""
        corners = self.mapping._hull.corners
        scale = chart_scale(self.mapping.archetypes, corners)
        return linear_weights(
            torch.cat([scale * self.mapping._in_chart(X), lifts - self.centre], dim=1),
            torch.cat([scale * corners, self.lifts], dim=1),
        )

    def descend(self, X: Tensor, gaps: Tensor | None, lifts: Tensor) -> Descent:
        """Descend from the relaxed weights, with the gaps of X left out of the first term."""
        start, stopping = self.relaxed_weights(X, lifts), (self.mapping.max_iter, self.mapping.tol)
        X = X if gaps is None else X.masked_fill(gaps, torch.nan)
        observed = torch.cat([X, lifts - self.centre], dim=1)
        if self.mapping.solver == "pgd":
            return projected_gradient(self._hull, observed, start, *stopping)
        return quasi_newton(self._hull, observed, start, None, *stopping)

    def preference(self, lifts: Tensor) -> Preference:
        """Return the second term alone, to choose among weights that give the same point."""
        corners = as_array(self.lifts)
        spread = np.square(corners).sum(axis=1).mean() or 1.0
        products = np.vstack([corners, as_array(lifts - self.centre)]) @ corners.T / spread
        return Preference(*np.split(products, [len(corners)]))

    @lazy
    def _hull(self) -> Hull:
        return self.mapping._hull.lifted(self.lifts)
