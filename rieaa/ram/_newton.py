"""A quasi-Newton projection: one gradient and one exact simplex programme per iteration.

The error is a function of the coefficients c = r(β)·β of the corners. The radial maps,
which make the problem stiff, enter through the exact Jacobian of c. What remains is mostly
the flow's curvature, which each row learns by damped BFGS.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from rieaa._simplex import Array, minimise_quadratic, normalise
from rieaa._tensors import as_tensor
from rieaa.ram._hull import Descent, Hull

_SHORTEST_REACH = 1e-9


@dataclass
class _Iterates:
    """The state of the rows that are still being solved."""

    rows: np.ndarray
    weights: Array
    errors: Array
    gradient: Array
    stretch: Array
    stretch_slope: Array
    curvature: Array
    target: Array
    reach: Array

    def select(self, keep: np.ndarray) -> _Iterates:
        if keep.all():
            return self
        return _Iterates(**{name: value[keep] for name, value in vars(self).items()})


def quasi_newton(hull: Hull, X: Tensor, start: Array, max_iter: int, tol: float) -> Descent:
    """Descend until the quadratic model promises less than ``tol`` of the row's error."""
    n_rows = len(X)
    state = _Iterates(
        np.arange(n_rows),
        start.copy(),
        *hull.errors_and_gradients(X, start),
        *hull.stretch(start),
        curvature=np.tile(hull.central_curvature, (n_rows, 1, 1)),
        target=start,
        reach=np.ones(n_rows),
    )
    result = Descent(start.copy(), np.zeros(n_rows, dtype=np.int64), np.zeros(n_rows, dtype=bool))
    # Rows inside the hull have no error to be relative to.
    negligible = hull.spread * (1e-9 if hull.coarse else 1e-14)
    for iteration in range(max_iter + 1):
        promised = _aim(state, hull)
        # Likewise a very distant row: its error hardly depends on its weights.
        size = np.minimum(state.errors, np.sqrt(state.errors * hull.spread) * 10)
        optimal = promised <= tol * size + negligible
        result.converged[state.rows[optimal]] = True
        state = state.select(~optimal & (state.reach > _SHORTEST_REACH))
        if not len(state.rows) or iteration == max_iter:
            break
        _try_step(state, hull, X[as_tensor(state.rows, X)])
        result.weights[state.rows] = state.weights
        result.n_iter[state.rows] += 1
    return result


def _aim(state: _Iterates, hull: Hull) -> Array:
    """Set each row's target to its model's minimiser, and return the promised decrease."""
    hessian = state.curvature
    if not hull.radial.is_identity:
        # JᵀMJ for the Jacobian J = r (I + β ∇log rᵀ), as a rank-two change of M.
        pulled = _apply(hessian, state.weights)
        pulled += _dot(pulled, state.weights)[:, None] * state.stretch_slope / 2
        hessian = hessian + _outer_sum((pulled, state.stretch_slope), (state.stretch_slope, pulled))
        hessian *= state.stretch[:, :, None] ** 2
    linear = _apply(hessian, state.weights) - state.gradient
    state.target = minimise_quadratic(hessian, linear, state.target)
    step = state.target - state.weights
    return -_dot(state.gradient + _apply(hessian, step) / 2, step)


def _try_step(state: _Iterates, hull: Hull, X: Tensor) -> None:
    """Move towards the target where that lowers the error; elsewhere, shorten the reach."""
    step = state.reach[:, None] * (state.target - state.weights)
    trial = normalise(np.maximum(state.weights + step, 0))
    errors, gradient = hull.errors_and_gradients(X, trial)
    stretch, stretch_slope = hull.stretch(trial)
    slope = _dot(state.gradient, step)
    finite = np.isfinite(errors) & np.isfinite(gradient).all(axis=1)
    better = finite & (errors < state.errors + 1e-4 * slope)

    gradient_change = np.where(finite[:, None], gradient - state.gradient, 0)
    # A failed step far beyond the model's range would teach it the wrong curvature.
    informative = finite & (errors < state.errors - 10 * slope)
    state.weights[better], state.errors[better] = trial[better], errors[better]
    state.gradient[better] = gradient[better]
    state.stretch[better], state.stretch_slope[better] = stretch[better], stretch_slope[better]
    _learn_curvature(state, step * informative[:, None], gradient_change)
    state.reach = np.where(
        better, np.minimum(1.4 * state.reach, 1), state.reach * np.where(informative, 0.5, 0.3)
    )


def _learn_curvature(state: _Iterates, step: Array, gradient_change: Array) -> None:
    """Apply Powell's damped BFGS update, with the secant pair carried over to coefficients."""
    weights, slope = state.weights, state.stretch_slope
    step = state.stretch * (step + weights * _dot(slope, step)[:, None])
    along = _dot(weights, gradient_change) / (1 + _dot(weights, slope))
    seen = (gradient_change - slope * along[:, None]) / state.stretch

    expected = _apply(state.curvature, step)
    expected_size, seen_size = _dot(expected, step), _dot(seen, step)
    usable = expected_size > 0
    too_flat = usable & (seen_size < 0.2 * expected_size)
    trust = np.ones(len(step))
    trust[too_flat] = 0.8 * expected_size[too_flat] / (expected_size - seen_size)[too_flat]
    seen = expected + trust[:, None] * (seen - expected)
    gain = seen / np.where(usable, _dot(seen, step), np.inf)[:, None]
    loss = expected / np.where(usable, expected_size, np.inf)[:, None]
    state.curvature += _outer_sum((seen, gain), (expected, -loss))


def _dot(first: Array, second: Array) -> Array:
    return np.einsum("nk,nk->n", first, second)


def _apply(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[:, :, None])[:, :, 0]


def _outer_sum(*pairs: tuple[Array, Array]) -> Array:
    left, right = zip(*pairs, strict=True)
    return np.stack(left, axis=2) @ np.stack(right, axis=1)
