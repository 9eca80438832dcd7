"""Compiled products and updates of one sample's Hessian, and the change to the coefficients.

The Hessian is kept in terms of the coefficients c = r(β) · β. The Jacobian of c in the weights β is
J = r (I + β sᵀ), where s is the gradient of log r. Without radial maps, r is 1 and s is empty.
"""

from __future__ import annotations

import math

from rieaa._numerics.arrays import Array, Indices
from rieaa._numerics.vectors import add_multiple, copy, dot, mix, scale
from rieaa._runtime.compiling import compiled
from rieaa.ram._state import Hessians, Point

# Powell's damping: one update leaves at least this fraction of the curvature along its step.
_MIN_KEPT_CURVATURE = 0.2


@compiled
def multiply(hessians: Hessians, sample: int, vector: Array, out: Array) -> None:
    """Write the product of a sample's Hessian and a vector."""
    mix(vector, hessians.base[_base_index(hessians, sample)], out)
    for position in range(hessians.n_terms[sample]):
        term = hessians.terms[sample, position]
        add_multiple(out, _sign(position) * dot(term, vector), term)


@compiled
def gather_row(hessians: Hessians, sample: int, row: int, columns: Indices, out: Array) -> None:
    """Write some entries of one row of a sample's Hessian."""
    base = hessians.base[_base_index(hessians, sample)]
    for slot in range(len(columns)):
        out[slot] = base[row, columns[slot]]
    for position in range(hessians.n_terms[sample]):
        term = hessians.terms[sample, position]
        factor = _sign(position) * term[row]
        for slot in range(len(columns)):
            out[slot] += factor * term[columns[slot]]


@compiled
def bfgs_update(
    hessians: Hessians, sample: int, step: Array, change: Array, expected_change: Array
) -> None:
    """Teach a sample's Hessian that a step has changed the gradient by ``change``.

    This is Powell's damped BFGS, which keeps the Hessian positive definite. SciPy's ``BFGS`` only
    keeps whole matrices, and is too slow to call for each sample. The last two arguments are
    overwritten.
    """
    capacity = hessians.terms.shape[1]
    if hessians.n_terms[sample] == capacity:
        # A sample that has no room for more terms starts again from the base.
        hessians.n_terms[sample] = 0
    multiply(hessians, sample, step, expected_change)
    expected_curvature = dot(expected_change, step)
    if not expected_curvature > 0:
        return

    curvature = dot(change, step)
    if curvature < _MIN_KEPT_CURVATURE * expected_curvature:
        # Too little curvature was observed, so the expected change is mixed in.
        observed_share = (1 - _MIN_KEPT_CURVATURE) / (1 - curvature / expected_curvature)
        scale(change, observed_share, change)
        add_multiple(change, 1 - observed_share, expected_change)
        curvature = _MIN_KEPT_CURVATURE * expected_curvature

    scale(change, 1 / math.sqrt(curvature), change)
    scale(expected_change, 1 / math.sqrt(expected_curvature), expected_change)
    _add_and_remove(hessians, sample, change, expected_change)


@compiled
def step_to_coefficients(point: Point, sample: int, step: Array) -> None:
    """Apply J, in place, to a step in the weights."""
    change_of_log_scale = dot(point.log_scale_gradient[sample], step)
    add_multiple(step, change_of_log_scale, point.weights[sample])
    scale(step, point.radial_scale[sample, 0], step)


@compiled
def gradient_to_weights(point: Point, sample: int, gradient: Array) -> None:
    """Apply Jᵀ, in place, to a gradient in the coefficients."""
    radial_part = dot(point.weights[sample], gradient)
    add_multiple(gradient, radial_part, point.log_scale_gradient[sample])
    scale(gradient, point.radial_scale[sample, 0], gradient)


@compiled
def gradient_to_coefficients(point: Point, sample: int, gradient: Array) -> None:
    """Undo ``gradient_to_weights`` in place, by the Sherman-Morrison formula."""
    weights = point.weights[sample]
    log_scale_gradient = point.log_scale_gradient[sample]
    radial_part = dot(weights, gradient) / (1 + dot(log_scale_gradient, weights))
    add_multiple(gradient, -radial_part, log_scale_gradient)
    scale(gradient, 1 / point.radial_scale[sample, 0], gradient)


@compiled
def has_radial_maps(point: Point) -> bool:
    """Tell whether the coefficients differ from the weights."""
    return point.log_scale_gradient.shape[1] > 0


@compiled
def _add_and_remove(hessians: Hessians, sample: int, added: Array, removed: Array) -> None:
    """Add the outer product of one vector with itself, and subtract that of another."""
    if hessians.terms.shape[1] > 0:
        position = hessians.n_terms[sample]
        copy(added, hessians.terms[sample, position])
        copy(removed, hessians.terms[sample, position + 1])
        hessians.n_terms[sample] += 2
        return
    for i in range(len(added)):
        row = hessians.base[sample, i]
        added_factor = added[i]
        removed_factor = removed[i]
        for j in range(len(row)):
            row[j] += added_factor * added[j] - removed_factor * removed[j]


@compiled
def _base_index(hessians: Hessians, sample: int) -> int:
    return sample if len(hessians.base) > 1 else 0


@compiled
def _sign(position: int) -> float:
    """Tell whether the term at a position is added or subtracted."""
    return 1.0 if position % 2 == 0 else -1.0
