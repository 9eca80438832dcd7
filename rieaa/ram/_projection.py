"""The projection onto a hull: choose starts, descend, and break ties."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from rieaa._numerics.arrays import UNLIMITED, Array
from rieaa._numerics.simplex import convex_weights
from rieaa._numerics.tensors import as_array, as_tensor, in_batches
from rieaa._runtime.lazy import lazy
from rieaa.ram._checks import check_samples
from rieaa.ram._descent import Descent, SolverSettings
from rieaa.ram._hull import GeodesicHull
from rieaa.ram._pgd import projected_gradient, relaxed_descent
from rieaa.ram._starts import Starts
from rieaa.ram._ties import Preference, break_ties

if TYPE_CHECKING:
    from rieaa.ram._objective import Objective


class Projection:
    """Finds the weights of samples on one hull.

    ``limits`` holds each feature's least and greatest value, as two rows. Points of the hull are
    clipped to them before their error is measured.
    """

    def __init__(self, hull: GeodesicHull, limits: Tensor | None = None) -> None:
        self.hull = hull
        if limits is None:
            limits = as_tensor(np.tile(UNLIMITED, hull.archetypes.shape[1]), hull.archetypes)
        self.limits = limits

    def nearest(
        self,
        X: Tensor,
        observed: Tensor,
        settings: SolverSettings,
        preference: Callable[[], Preference] | None = None,
    ) -> Descent:
        """Return the weights of the hull's nearest point to each sample (Section 4.1, Eq. 24).

        ``observed`` has NaN where a value is missing, and the error is measured on the rest. X has
        those values filled in, and only serves to find starts. ``preference`` breaks ties.
        """
        from rieaa.ram._newton import quasi_newton

        X = check_samples(X, self.hull.archetypes)
        max_iter = settings.max_iter
        if settings.name == "pgd":
            start = relaxed_descent(self.hull, X, max_iter, settings.tol)
            return projected_gradient(self.objective, observed, start, max_iter, settings.tol)
        start, second_start = self._starts.best_two(X, observed)
        descent = quasi_newton(
            self.objective,
            observed,
            start,
            second_start,
            max_iter,
            settings,
        )
        return replace(descent, weights=break_ties(self.hull, descent.weights, preference))

    def relaxed_weights(self, X: Tensor) -> Array:
        """Return the weights that minimise the error after φ (Section 4.2, Eq. 27)."""
        weights = convex_weights(as_array(self.encode(X)), as_array(self.hull.vertices))
        return break_ties(self.hull, weights)

    def encode(self, X: Tensor) -> Tensor:
        """Return φ(x) for each sample."""
        encoded = in_batches(self.hull.diffeomorphism, check_samples(X, self.hull.archetypes))
        if not encoded.isfinite().all():
            raise ValueError("Some samples are so large that the flow overflows on them.")
        return encoded

    @lazy
    def objective(self) -> Objective:
        """The error that ``nearest`` minimises."""
        from rieaa.ram._objective import make_objective

        return make_objective(self.hull, self.limits)

    @lazy
    def _starts(self) -> Starts:
        return Starts(self.objective)
