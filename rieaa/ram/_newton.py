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
# A row this near its optimum has shown roughly how deep its basin is.
_SCOUTING_TOL = 1e-2
# Weights that differ by less than this in total are taken to share a basin.
_SAME_BASIN = 0.6
# Rounding in a float32 flow can hide a gain below this share of the error.
_FLOAT32_NOISE = 1e-6


@dataclass
class _Iterates:
    """The state of some rows."""

    rows: np.ndarray
    n_iter: np.ndarray
    converged: np.ndarray
    weights: Array
    errors: Array
    gradient: Array
    stretch: Array
    stretch_slope: Array
    curvature: Array
    target: Array
    reach: Array

    @classmethod
    def at(cls, hull: Hull, X: Tensor, rows: np.ndarray, weights: Array) -> _Iterates:
        return cls(
            rows,
            np.zeros(len(rows), dtype=np.int64),
            np.zeros(len(rows), dtype=bool),
            weights.copy(),
            *hull.errors_and_gradients(X[as_tensor(rows, X)], weights),
            *hull.stretch(weights),
            curvature=np.tile(hull.central_curvature, (len(rows), 1, 1)),
            target=weights.copy(),
            reach=np.ones(len(rows)),
        )

    def select(self, keep: np.ndarray) -> _Iterates:
        return _Iterates(**{name: value[keep] for name, value in vars(self).items()})

    def replace(self, positions: np.ndarray, others: _Iterates) -> None:
        for name, value in vars(self).items():
            value[positions] = getattr(others, name)


def quasi_newton(hull: Hull, X: Tensor, starts: Array, max_iter: int, tol: float) -> Descent:
    """Descend until the quadratic model promises less than ``tol`` of the row's error.

    ``starts`` has shape (2, n, k). Each row scouts from both, and goes on in the deeper basin.
    """
    state = _Iterates.at(hull, X, np.arange(len(X)), starts[0])
    scouting_tol = max(tol, _SCOUTING_TOL)
    _descend(state, hull, X, max_iter, scouting_tol)

    # A row that is short of iterations needs them to finish.
    worthwhile = (4 * (state.n_iter + 1) <= max_iter) & (state.errors > _negligible(hull))
    rows = np.flatnonzero(worthwhile & ~_share_basin(starts[1], state.weights))
    if len(rows):
        rival = _Iterates.at(hull, X, rows, starts[1, rows])
        rival.n_iter += state.n_iter[rows] + 1
        _descend(rival, hull, X, max_iter // 2, scouting_tol, known=state.weights)
        state.n_iter[rows] = rival.n_iter
        deeper = rival.errors < state.errors[rows]
        state.replace(rows[deeper], rival.select(deeper))

    _descend(state, hull, X, max_iter, tol)
    return Descent(state.weights, state.n_iter, state.converged)


def _descend(
    state: _Iterates, hull: Hull, X: Tensor, max_iter: int, tol: float, known: Array | None = None
) -> None:
    """Move rows on, in place. They also stop on entering the basin of ``known`` weights."""
    active, positions = state, np.arange(len(state.rows))
    failed = np.zeros(len(positions), dtype=bool)
    while True:
        promised = _aim(active, hull)
        # A very distant row's error hardly depends on its weights.
        size = np.minimum(active.errors, np.sqrt(active.errors * hull.spread) * 10)
        share = np.where(failed & hull.coarse, max(tol, _FLOAT32_NOISE), tol)
        active.converged = promised <= share * size + _negligible(hull)
        done = active.converged | (active.reach <= _SHORTEST_REACH) | (active.n_iter >= max_iter)
        if known is not None:
            done |= _share_basin(active.weights, known[active.rows])
        if done.any():
            state.replace(positions[done], active.select(done))
            active, positions = active.select(~done), positions[~done]
        if not len(positions):
            return
        failed = ~_try_step(active, hull, X[as_tensor(active.rows, X)])
        active.n_iter += 1


def _negligible(hull: Hull) -> float:
    """Return the error that counts as none: rows inside the hull have none to be relative to."""
    return hull.spread * (1e-9 if hull.coarse else 1e-14)


def _share_basin(first: Array, second: Array) -> np.ndarray:
    return np.abs(first - second).sum(axis=1) < _SAME_BASIN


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


def _try_step(state: _Iterates, hull: Hull, X: Tensor) -> np.ndarray:
    """Move towards the target where that lowers the error, and return which rows moved."""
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
    return better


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
