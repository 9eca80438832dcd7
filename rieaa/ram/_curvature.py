"""Quadratic models of the error as a function of the coefficients c = r(β) · β.

``GeodesicHull`` explains the radial scale r. The Jacobian of c in the weights β is
J = r (I + β sᵀ), where s is the gradient of log r. Every array has one entry for each sample.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rieaa._numerics.arrays import Array

# Powell's damping: one update leaves at least this fraction of the curvature along its step.
_MIN_KEPT_CURVATURE = 0.2


@dataclass
class Point:
    """Some weights, with the error and the radial scale there, and the gradients of both."""

    weights: Array
    errors: Array
    gradient: Array
    radial_scale: Array
    log_scale_gradient: Array

    @property
    def coefficients(self) -> Array:
        """The latent point, as a combination of the vertices."""
        return self.radial_scale * self.weights

    def is_finite(self) -> np.ndarray:
        """Tell for each sample whether its error and gradient could be computed."""
        return np.isfinite(self.errors) & np.isfinite(self.gradient).all(axis=1)

    def step_in_coefficients(self, step: Array) -> Array:
        """Apply J to a step in the weights."""
        change_of_log_scale = dot(self.log_scale_gradient, step)[:, None]
        return self.radial_scale * (step + self.weights * change_of_log_scale)

    def gradient_in_coefficients(self, gradient: Array) -> Array:
        """Apply the inverse of Jᵀ to a gradient in the weights, by the Sherman-Morrison formula."""
        radial_part = dot(self.weights, gradient) / (1 + dot(self.weights, self.log_scale_gradient))
        return (gradient - self.log_scale_gradient * radial_part[:, None]) / self.radial_scale

    def hessian_in_weights(self, hessian: Array) -> Array:
        """Return Jᵀ H J for a Hessian H in the coefficients. It is a rank-two change of r² H."""
        s = self.log_scale_gradient
        partner = matvec(hessian, self.weights)
        partner += dot(partner, self.weights)[:, None] * s / 2
        in_weights = _sum_of_outer_products([partner, s], [s, partner])
        in_weights += hessian
        in_weights *= self.radial_scale[:, :, None] ** 2
        return in_weights

    def extrapolate(
        self, hessian: Array, weights: Array, radial_scale: Array, log_scale_gradient: Array
    ) -> Point:
        """Predict the point at other weights from the quadratic model, given the exact r there."""
        step = radial_scale * weights - self.coefficients
        gradient_here = self.gradient_in_coefficients(self.gradient)
        gradient_there = gradient_here + matvec(hessian, step)
        errors = self.errors + dot(gradient_here + gradient_there, step) / 2
        radial_part = log_scale_gradient * dot(weights, gradient_there)[:, None]
        gradient = radial_scale * (gradient_there + radial_part)
        return Point(weights, errors, gradient, radial_scale, log_scale_gradient)


def bfgs_update(hessian: Array, step: Array, gradient_change: Array) -> None:
    """Update Hessians in place by Powell's damped BFGS, which keeps them positive definite.

    SciPy's ``BFGS`` updates one matrix at a time, whereas this updates all samples' at once.
    """
    expected_change = matvec(hessian, step)
    expected_curvature = dot(expected_change, step)
    observed_curvature = dot(gradient_change, step)
    # This makes the update zero for a sample that has not moved.
    expected_curvature[~(expected_curvature > 0)] = np.inf

    # Where too little curvature was observed, mix the expected change into the observed one.
    damped_curvature = np.maximum(observed_curvature, _MIN_KEPT_CURVATURE * expected_curvature)
    ratio = np.minimum(observed_curvature / expected_curvature, _MIN_KEPT_CURVATURE)
    needs_damping = observed_curvature < damped_curvature
    damping = np.where(needs_damping, (1 - _MIN_KEPT_CURVATURE) / (1 - ratio), 1)
    damped_change = expected_change + damping[:, None] * (gradient_change - expected_change)

    added = damped_change / damped_curvature[:, None]
    removed = expected_change / expected_curvature[:, None]
    hessian += _sum_of_outer_products([added, -removed], [damped_change, expected_change])


def dot(first: Array, second: Array) -> Array:
    """Return the inner product of each sample's two vectors."""
    return np.einsum("nk,nk->n", first, second)


def matvec(matrices: Array, vectors: Array) -> Array:
    """Multiply each sample's matrix by its vector."""
    return (matrices @ vectors[:, :, None])[:, :, 0]


def _sum_of_outer_products(left: list[Array], right: list[Array]) -> Array:
    return np.stack(left, axis=2) @ np.stack(right, axis=1)
