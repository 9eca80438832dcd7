"""Quadratic models of the error in the coefficients c = r(β)·β of the corners.

Arrays hold one entry per row. ``slope`` is the gradient of log r, so the Jacobian of c is
J = r (I + β slopeᵀ).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rieaa._numerics.arrays import Array


@dataclass
class Point:
    """Weights, with the error and the radial scale r there, and their gradients in the weights."""

    weights: Array
    errors: Array
    gradient: Array
    radial_scale: Array
    slope: Array

    @property
    def coefficients(self) -> Array:
        """The latent point, as a combination of the corners."""
        return self.radial_scale * self.weights

    def step_in_coefficients(self, step: Array) -> Array:
        """Apply J to a step in the weights."""
        return self.radial_scale * (step + self.weights * dot(self.slope, step)[:, None])

    def gradient_in_coefficients(self, gradient: Array) -> Array:
        """Apply the inverse of Jᵀ to a gradient in the weights."""
        along = dot(self.weights, gradient) / (1 + dot(self.weights, self.slope))
        return (gradient - self.slope * along[:, None]) / self.radial_scale

    def hessian_in_weights(self, curvature: Array) -> Array:
        """Return JᵀMJ, as a rank-two change of M."""
        pulled = apply(curvature, self.weights)
        pulled += dot(pulled, self.weights)[:, None] * self.slope / 2
        hessian = _outer_sum((pulled, self.slope), (self.slope, pulled))
        hessian += curvature
        hessian *= self.radial_scale[:, :, None] ** 2
        return hessian

    def predict(self, curvature: Array, weights: Array, radial_scale: Array, slope: Array) -> Point:
        """Evaluate the quadratic model around this point, at weights whose r is known."""
        move = radial_scale * weights - self.coefficients
        here = self.gradient_in_coefficients(self.gradient)
        there = here + apply(curvature, move)
        gradient = radial_scale * (there + slope * dot(weights, there)[:, None])
        errors = self.errors + dot(here + there, move) / 2
        return Point(weights, errors, gradient, radial_scale, slope)


def learn(curvature: Array, step: Array, seen: Array) -> None:
    """Apply Powell's damped BFGS update in place, for a step and its change of gradient."""
    expected = apply(curvature, step)
    expected_size, seen_size = dot(expected, step), dot(seen, step)
    # A row without a step learns nothing.
    expected_size[~(expected_size > 0)] = np.inf
    damped = np.maximum(seen_size, 0.2 * expected_size)
    trust = np.where(seen_size < damped, 0.8 / (1 - np.minimum(seen_size / expected_size, 0.2)), 1)
    seen = expected + trust[:, None] * (seen - expected)
    gain, loss = seen / damped[:, None], expected / expected_size[:, None]
    curvature += _outer_sum((gain, seen), (-loss, expected))


def dot(first: Array, second: Array) -> Array:
    """Return the inner product of each pair of rows."""
    return np.einsum("nk,nk->n", first, second)


def apply(matrices: Array, vectors: Array) -> Array:
    """Multiply each vector by its symmetric matrix."""
    return (matrices @ vectors[:, :, None])[:, :, 0]


def _outer_sum(*pairs: tuple[Array, Array]) -> Array:
    left, right = zip(*pairs, strict=True)
    return np.stack(left, axis=2) @ np.stack(right, axis=1)
