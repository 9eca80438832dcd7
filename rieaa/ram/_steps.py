"""The compiled steps of the quasi-Newton solver: propose weights, judge them, and learn from them.

Each function works on the listed ``samples``. A ``proposal`` has one entry for each of those, in
the same order. ``vectors`` is working space: three vectors with an entry for every archetype.
"""

from __future__ import annotations

import math

from rieaa._numerics.arrays import Array, Indices
from rieaa._numerics.vectors import add_multiple, copy, dot, scale, subtract
from rieaa._runtime.compiling import compiled
from rieaa.ram._curvature import (
    bfgs_update,
    gradient_to_coefficients,
    gradient_to_weights,
    has_radial_maps,
    multiply,
    step_to_coefficients,
)
from rieaa.ram._state import Hessians, Plan, Point

# A step is kept if it gains this fraction of what its slope predicts (Armijo's condition).
_SUFFICIENT_DECREASE = 1e-4
# A step that raises the error by over this many times the gain that its slope predicts has left the
# model's range, and would teach it the wrong curvature.
_WILD_STEP_LOSS = 10
# Factors on a sample's step size after a kept step, a rejected one and a wild one.
_STEP_GROWTH = 1.4
_STEP_SHRINKAGE = 0.5
_WILD_STEP_SHRINKAGE = 0.3


@compiled
def propose(point: Point, plan: Plan, samples: Indices, proposed: Array) -> None:
    """Write the weights one step towards each model's minimum."""
    for position in range(len(samples)):
        sample = samples[position]
        step_size = plan.step_size[sample]
        # Both ends lie on the simplex, and so does any mixture of them.
        scale(point.weights[sample], 1 - step_size, proposed[position])
        add_multiple(proposed[position], step_size, plan.model_minimum[sample])


@compiled
def refine_errors(point: Point, samples: Indices, proposal: Point, noise: float) -> None:
    """Replace each proposal's error by the trapezoid rule's, where only rounding tells them apart.

    Rounding hides a small gain in the errors long before it disturbs the gradients (Hager and Zhang
    2005). ``noise`` is the most that it changes an error by, over the root of that error.
    """
    for position in range(len(samples)):
        sample = samples[position]
        estimate = point.errors[sample]
        for j in range(point.weights.shape[1]):
            step = proposal.weights[position, j] - point.weights[sample, j]
            estimate += step * (proposal.gradient[position, j] + point.gradient[sample, j]) / 2
        rounding = noise * math.sqrt(point.errors[sample])
        if estimate >= 0 and abs(estimate - proposal.errors[position]) < rounding:
            proposal.errors[position] = estimate


@compiled
def accept_or_reject(
    point: Point, hessians: Hessians, plan: Plan, samples: Indices, proposal: Point, vectors: Array
) -> None:
    """Move to the proposal where it lowers the error, and adapt the Hessian and the step size."""
    step = vectors[0]
    gradient_change = vectors[1]
    for position in range(len(samples)):
        sample = samples[position]
        subtract(proposal.weights[position], point.weights[sample], step)
        subtract(proposal.gradient[position], point.gradient[sample], gradient_change)
        linear_gain = max(-dot(point.gradient[sample], step), 0.0)
        increase = proposal.errors[position] - point.errors[sample]

        plan.last_step_failed[sample] = True
        if not (_is_finite(proposal, position) and increase < _WILD_STEP_LOSS * linear_gain):
            plan.step_size[sample] *= _WILD_STEP_SHRINKAGE
            continue
        if increase < -_SUFFICIENT_DECREASE * linear_gain:
            _move(point, sample, proposal, position)
            plan.last_step_failed[sample] = False
            plan.step_size[sample] = min(_STEP_GROWTH * plan.step_size[sample], 1.0)
        else:
            plan.step_size[sample] *= _STEP_SHRINKAGE

        if has_radial_maps(point):
            step_to_coefficients(point, sample, step)
            gradient_to_coefficients(point, sample, gradient_change)
        bfgs_update(hessians, sample, step, gradient_change, vectors[2])


@compiled
def extrapolate(
    point: Point, hessians: Hessians, samples: Indices, proposal: Point, vectors: Array
) -> None:
    """Write the proposal's errors and gradient, as a quadratic in the coefficients predicts them.

    The proposal's weights and its exact radial scale are given.
    """
    step = vectors[0]
    gradient_here = vectors[1]
    for position in range(len(samples)):
        sample = samples[position]
        _step_between(point, sample, proposal, position, step)
        _gradient_in_coefficients(point, sample, gradient_here)
        gradient_there = proposal.gradient[position]
        multiply(hessians, sample, step, gradient_there)
        add_multiple(gradient_there, 1.0, gradient_here)
        mean_slope = (dot(gradient_here, step) + dot(gradient_there, step)) / 2
        proposal.errors[position] = point.errors[sample] + mean_slope
        gradient_to_weights(proposal, position, gradient_there)


@compiled
def learn_flow_curvature(
    point: Point, hessians: Hessians, samples: Indices, proposal: Point, vectors: Array
) -> None:
    """Update Hessians from the exact coefficients and gradients at both ends of a step."""
    step = vectors[0]
    gradient_change = vectors[1]
    gradient_here = vectors[2]
    for position in range(len(samples)):
        sample = samples[position]
        if not _is_finite(proposal, position):
            continue
        _step_between(point, sample, proposal, position, step)
        _gradient_in_coefficients(point, sample, gradient_here)
        _gradient_in_coefficients(proposal, position, gradient_change)
        add_multiple(gradient_change, -1.0, gradient_here)
        # The gradient here is no longer needed, so its vector can serve as working space.
        bfgs_update(hessians, sample, step, gradient_change, gradient_here)


@compiled
def _step_between(point: Point, sample: int, proposal: Point, position: int, out: Array) -> None:
    """Write the change of the coefficients from a sample's point to its proposal."""
    scale(proposal.weights[position], proposal.radial_scale[position, 0], out)
    add_multiple(out, -point.radial_scale[sample, 0], point.weights[sample])


@compiled
def _gradient_in_coefficients(point: Point, sample: int, out: Array) -> None:
    copy(point.gradient[sample], out)
    gradient_to_coefficients(point, sample, out)


@compiled
def _is_finite(point: Point, sample: int) -> bool:
    """Tell whether a sample's error and gradient could be computed."""
    # Any NaN or infinity in the gradient spreads to this product.
    product = dot(point.gradient[sample], point.weights[sample])
    return math.isfinite(point.errors[sample]) and math.isfinite(product)


@compiled
def _move(point: Point, sample: int, proposal: Point, position: int) -> None:
    point.errors[sample] = proposal.errors[position]
    point.radial_scale[sample, 0] = proposal.radial_scale[position, 0]
    copy(proposal.weights[position], point.weights[sample])
    copy(proposal.gradient[position], point.gradient[sample])
    copy(proposal.log_scale_gradient[position], point.log_scale_gradient[sample])
