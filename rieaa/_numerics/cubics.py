"""The compiled search for a sample's nearest point on a clipped cubic curve, by Newton's method."""

from __future__ import annotations

import numpy as np

from rieaa._numerics.arrays import Array, Indices
from rieaa._runtime.compiling import compiled, compiled_sum

# The method starts near the solution, and so needs few iterations.
_N_ITERATIONS = 4
# The second derivative is at least this fraction of the squared speed. That keeps a step downhill
# and bounded for a sample on the inside of a bend.
_MIN_CURVATURE_FRACTION = 1 / 4
# Keeps a division defined where a curve has no length, or is clipped in every feature.
_TINY = 1e-100


@compiled
def nearest_positions(
    knots: Array,
    limits: Array,
    X: Array,
    value_weights: Array,
    first_knots: Indices,
    positions: Array,
    errors: Array,
) -> None:
    """Improve each sample's position in place, and write its weighted squared error there.

    A sample's cubic passes through four consecutive rows of ``knots``, from its entry in
    ``first_knots`` on, at the positions 0 to 3. Its points are clipped to the two ``limits``.
    """
    for sample in range(len(X)):
        own_knots = knots[first_knots[sample] : first_knots[sample] + 4]
        position = positions[sample]
        errors[sample] = np.inf
        for _ in range(_N_ITERATIONS):
            error, slope, curvature = _measure(
                own_knots, limits, X[sample], value_weights[sample], position
            )
            if error < errors[sample]:
                errors[sample] = error
                positions[sample] = position
            position = min(max(position - slope / (curvature + _TINY), 0.0), 3.0)


@compiled_sum
def _measure(
    knots: Array, limits: Array, x: Array, value_weights: Array, t: float
) -> tuple[float, float, float]:
    """Return the error at the position t, and the first two derivatives of half of it."""
    error = 0.0
    slope = 0.0
    squared_speed = 0.0
    bend = 0.0
    for j in range(len(x)):
        # The cubic is y₀ + t Δ + t (t − 1) Δ² / 2 + t (t − 1) (t − 2) Δ³ / 6, in its differences.
        first = knots[1, j] - knots[0, j]
        second = (knots[2, j] - knots[1, j]) - first
        third = (knots[3, j] - knots[2, j]) - first - 2 * second
        point = knots[0, j] + t * (first + (t - 1) / 2 * (second + (t - 2) / 3 * third))
        velocity = first + (t - 0.5) * second + (t * t / 2 - t + 1 / 3) * third
        acceleration = second + (t - 1) * third

        clipped = min(max(point, limits[0, j]), limits[1, j])
        residual = clipped - x[j]
        error += value_weights[j] * residual * residual
        # A clipped feature does not change with the position.
        moving_weight = value_weights[j] if clipped == point else 0.0
        slope += moving_weight * residual * velocity
        squared_speed += moving_weight * velocity * velocity
        bend += moving_weight * residual * acceleration
    return error, slope, max(squared_speed + bend, _MIN_CURVATURE_FRACTION * squared_speed)
