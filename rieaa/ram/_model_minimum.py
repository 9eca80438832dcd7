"""The compiled minimisation of each sample's quadratic model, over a working set of archetypes."""

from __future__ import annotations

from rieaa._numerics import working_set
from rieaa._numerics.arrays import Array, Indices
from rieaa._numerics.vectors import add_multiple, dot, subtract
from rieaa._numerics.working_set import WorkingSet
from rieaa._runtime.compiling import compiled
from rieaa.ram._curvature import (
    gather_row,
    gradient_to_weights,
    has_radial_maps,
    multiply,
    step_to_coefficients,
)
from rieaa.ram._state import Hessians, Plan, Point


@compiled
def minimise_models(
    point: Point, hessians: Hessians, plan: Plan, samples: Indices, work: WorkingSet, vectors: Array
) -> None:
    """Write some samples' ``model_minimum`` and ``predicted_gain`` to the plan.

    ``vectors`` is working space: at least two vectors with an entry for every archetype.
    """
    step = vectors[0]
    radial_column = vectors[1]
    for sample in samples:
        weights = point.weights[sample]
        minimum = plan.model_minimum[sample]
        if has_radial_maps(point):
            _set_radial_column(point, hessians, sample, radial_column)

        n_solved = working_set.NONE_SOLVED
        size = working_set.start_with_supports(work, weights, minimum)
        while size > n_solved:
            for slot in range(n_solved, size):
                members = work.members[: slot + 1]
                gather_row(hessians, sample, members[slot], members, work.hessian[slot])
                if has_radial_maps(point):
                    _row_to_weights(point, sample, radial_column, members, work.hessian[slot])
            _set_linear_term(point, sample, work, n_solved, size)
            working_set.solve(work, n_solved, size, minimum)

            subtract(minimum, weights, step)
            gain = _gain_and_slopes(point, hessians, sample, step, work.slopes)
            plan.predicted_gain[sample] = gain
            n_solved, size = size, working_set.grow(work, n_solved, size, minimum)


@compiled
def _set_radial_column(point: Point, hessians: Hessians, sample: int, column: Array) -> None:
    """Write the vector p for which the Hessian in the weights is r² (H + p sᵀ + s pᵀ).

    H is the Hessian in the coefficients, r the radial scale, and s the gradient of log r. At the
    weights w, the vector is p = H w + ½ (wᵀ H w) s.
    """
    weights = point.weights[sample]
    multiply(hessians, sample, weights, column)
    add_multiple(column, dot(column, weights) / 2, point.log_scale_gradient[sample])


@compiled
def _row_to_weights(point: Point, sample: int, p: Array, members: Indices, row: Array) -> None:
    """Turn the last member's row of H into that of r² (H + p sᵀ + s pᵀ)."""
    s = point.log_scale_gradient[sample]
    squared_scale = point.radial_scale[sample, 0] ** 2
    i = members[len(members) - 1]
    for slot in range(len(members)):
        j = members[slot]
        row[slot] = squared_scale * (row[slot] + p[i] * s[j] + s[i] * p[j])


@compiled
def _set_linear_term(point: Point, sample: int, work: WorkingSet, start: int, size: int) -> None:
    """Write ``work.hessian @ weights - gradient`` for the members from ``start`` on.

    Only the lower triangle of that Hessian is filled in yet.
    """
    for slot in range(start, size):
        total = -point.gradient[sample, work.members[slot]]
        for other in range(size):
            entry = work.hessian[max(slot, other), min(slot, other)]
            total += entry * point.weights[sample, work.members[other]]
        work.linear[slot] = total


@compiled
def _gain_and_slopes(
    point: Point, hessians: Hessians, sample: int, step: Array, slopes: Array
) -> float:
    """Write the model's gradient after a step, and return its gain. The step is overwritten."""
    gradient = point.gradient[sample]
    linear_gain = -dot(gradient, step)
    if has_radial_maps(point):
        step_to_coefficients(point, sample, step)
    multiply(hessians, sample, step, slopes)
    curvature = dot(slopes, step)
    if has_radial_maps(point):
        gradient_to_weights(point, sample, slopes)
    add_multiple(slopes, 1.0, gradient)
    return linear_gain - curvature / 2
