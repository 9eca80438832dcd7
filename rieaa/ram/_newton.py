"""A quasi-Newton solver for Section 4.1, Eq. 24. It spends one gradient of the flow a step.

The error is a function of the coefficients c = r(β)·β of the corners, whose curvature each
row learns by damped BFGS. The radial maps make the problem stiff, but r is cheap. So between
two gradients a row takes several steps on a model that has the exact r.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np
from torch import Tensor

from rieaa._numerics.arrays import Array, normalise
from rieaa._numerics.simplex import minimise_quadratic
from rieaa._numerics.tensors import as_tensor
from rieaa.ram._curvature import Point, apply, dot, learn
from rieaa.ram._hull import Descent, Hull

# A large hull has more faces to cross between two gradients.
_MODEL_STEPS, _LARGE_MODEL_STEPS = 4, 8
_SHORTEST_REACH = 1e-9
# A row this near its optimum has shown roughly how deep its basin is.
_ROUGH_TOL = 1e-2
# Weights that differ by less than this in total are taken to share a basin.
_SAME_BASIN = 0.6
# Rounding in a float32 flow can hide a gain below this share of the error.
_FLOAT32_NOISE = 1e-6
# The same for the quick decoder and for float64, over the residual's length times the radius.
_DECODER_NOISE, _FLOAT64_NOISE = 1e-8, 4e-15
# The last step may promise this many tolerances.
_LAST_STEP = 50
DEFAULT_TOL, _ON_THE_HULL = 1e-7, 1e-6


@dataclass
class _Iterates(Point):
    """The state of some rows."""

    rows: np.ndarray
    n_iter: np.ndarray
    converged: np.ndarray
    failed: np.ndarray
    # The first matrix also learns how r bends; the second is the flow's share alone.
    curvature: Array
    flow_curvature: Array
    target: Array
    promised: Array
    reach: Array

    @classmethod
    def at(cls, hull: Hull, X: Tensor, rows: np.ndarray, weights: Array) -> _Iterates:
        curvature = hull.curvatures(weights)
        return cls(
            **vars(_evaluate(hull, X, rows, weights.copy())),
            rows=rows,
            n_iter=np.zeros(len(rows), dtype=np.int64),
            converged=np.zeros(len(rows), dtype=bool),
            failed=np.zeros(len(rows), dtype=bool),
            curvature=curvature,
            flow_curvature=curvature[:, :0] if hull.radial.is_identity else curvature.copy(),
            target=weights.copy(),
            promised=np.zeros(len(rows)),
            reach=np.ones(len(rows)),
        )

    def select(self, keep: np.ndarray) -> _Iterates:
        return _Iterates(**{name: value[keep] for name, value in vars(self).items()})

    def overwrite(self, positions: np.ndarray, others: _Iterates) -> None:
        for name, value in vars(self).items():
            value[positions] = getattr(others, name)


def quasi_newton(
    hull: Hull, X: Tensor, start: Array, second_start: Array | None, max_iter: int, tol: float
) -> Descent:
    """Descend until the quadratic model promises less than ``tol`` of the row's error.

    With a second start, each row first descends roughly from both, and goes on in the deeper basin.
    It does so in float32 if that is faster and ``tol`` allows.
    """
    quick = hull.quick() if tol >= DEFAULT_TOL else hull
    state = _Iterates.at(quick, X, np.arange(len(X)), start)
    if second_start is not None:
        _take_deeper_basin(state, quick, X, second_start, max_iter, max(tol, _ROUGH_TOL))
    _descend(state, quick, X, max_iter, tol if quick is hull else _LAST_STEP * tol)
    if quick is not hull:
        _finish(state, hull, X, max_iter, tol)
    elif hull.stiff:
        # Rounding in the errors decides when a row stops, but hardly where its model leads.
        state.weights[state.converged] = normalise(state.target[state.converged])
    return Descent(state.weights, state.n_iter, state.converged)


def _finish(state: _Iterates, hull: Hull, X: Tensor, max_iter: int, tol: float) -> None:
    """End a descent in float32. Its model is by now so exact that the last step needs no check."""
    # Only float64 can tell a row that lies on the hull from one that nearly does. A last step of
    # such a row would be led by rounding, among the weights that give the same point.
    done = state.converged & (state.errors >= _ON_THE_HULL * hull.spread)
    state.weights[done] = normalise(state.target[done])
    if len(rows := np.flatnonzero(~done)):
        exact = _Iterates.at(hull, X, rows, state.weights[rows])
        exact.n_iter, exact.curvature = state.n_iter[rows], state.curvature[rows]
        _descend(exact, hull, X, max_iter, tol)
        state.overwrite(rows, exact)


def _take_deeper_basin(
    state: _Iterates, hull: Hull, X: Tensor, others: Array, max_iter: int, tol: float
) -> None:
    _descend(state, hull, X, max_iter, tol)
    # A row that is short of iterations needs them to finish.
    worthwhile = (4 * (state.n_iter + 1) <= max_iter) & (state.errors > _negligible(hull))
    if len(rows := np.flatnonzero(worthwhile & ~share_basin(others, state.weights))):
        second = _Iterates.at(hull, X, rows, others[rows])
        second.n_iter += state.n_iter[rows] + 1
        _descend(second, hull, X, max_iter // 2, tol, known=state.weights)
        state.n_iter[rows] = second.n_iter
        deeper = second.errors < state.errors[rows]
        state.overwrite(rows[deeper], second.select(deeper))


def _descend(
    state: _Iterates, hull: Hull, X: Tensor, max_iter: int, tol: float, known: Array | None = None
) -> None:
    """Move rows on, in place. They also stop on entering the basin of ``known`` weights."""
    active, positions = state, np.arange(len(state.rows))
    while True:
        _aim(active, hull)
        active.converged = active.promised <= _least_gain(active, hull, tol)
        done = active.converged | (active.reach <= _SHORTEST_REACH) | (active.n_iter >= max_iter)
        if known is not None:
            done |= share_basin(active.weights, known[active.rows])
        if done.all():
            if active is not state:
                state.overwrite(positions, active)
            return
        if done.any():
            state.overwrite(positions[done], active.select(done))
            active, positions = active.select(~done), positions[~done]
        _iterate(active, hull, X)


def _least_gain(state: _Iterates, hull: Hull, tol: float) -> Array:
    """Return the smallest decrease of each row's error that is worth a step, or can be seen."""
    scale = np.sqrt(state.errors * hull.spread)
    # A very distant row's error hardly depends on its weights.
    size = np.minimum(state.errors, 10 * scale)
    share = np.where(state.failed, max(tol, _FLOAT32_NOISE), tol) if hull.coarse else tol
    noise = np.where(state.failed, 30, 1) * _DECODER_NOISE if hull.decoder else _FLOAT64_NOISE
    return share * size + _negligible(hull) + scale * noise


def _negligible(hull: Hull) -> float:
    """Return the error that counts as none: rows inside the hull have none to be relative to."""
    unit = hull.detail if hull.stiff else hull.spread
    return unit * (1e-9 if hull.coarse or hull.decoder else 1e-14)


def share_basin(first: Array, second: Array) -> np.ndarray:
    """Tell for each row whether two weights are near enough to lead to one optimum."""
    return np.abs(first - second).sum(axis=1) < _SAME_BASIN


def _evaluate(hull: Hull, X: Tensor, rows: np.ndarray, weights: Array) -> Point:
    batch = X if len(rows) == len(X) else X[as_tensor(rows, X)]
    errors, gradient = hull.errors_and_gradients(batch, weights)
    if hull.stiff:
        # The part that all corners share moves no weight, and would drown the rest.
        gradient -= dot(gradient, weights)[:, None]
    return Point(weights, errors, gradient, *hull.radial_scale(weights))


def _aim(state: _Iterates, hull: Hull) -> None:
    """Set each row's target to its model's minimiser, with the decrease that it promises."""
    hessian = state.curvature
    if not hull.radial.is_identity:
        hessian = state.hessian_in_weights(hessian)
    linear = apply(hessian, state.weights) - state.gradient
    state.target = minimise_quadratic(hessian, linear, state.target)
    step = state.target - state.weights
    state.promised = -dot(state.gradient + apply(hessian, step) / 2, step)


def _iterate(state: _Iterates, hull: Hull, X: Tensor) -> None:
    """Spend one gradient of the flow on each row."""
    state.n_iter += 1
    if hull.radial.is_identity:
        _consider(state, hull, _evaluate(hull, X, state.rows, _towards_target(state)))
        return
    trial = _evaluate(hull, X, state.rows, _follow_model(state, hull))
    usable = _is_finite(trial)[:, None]
    there, here = (point.gradient_in_coefficients(point.gradient) for point in (trial, state))
    move = usable * (trial.coefficients - state.coefficients)
    learn(state.flow_curvature, move, np.where(usable, there - here, 0))
    _consider(state, hull, trial)


def _follow_model(state: _Iterates, hull: Hull) -> Array:
    """Return where a few steps lead that need the radial maps, but not the flow."""
    inner = replace(state, **{f.name: getattr(state, f.name).copy() for f in fields(Point)})
    resting = np.zeros(len(state.rows), dtype=bool)
    for step in range(_LARGE_MODEL_STEPS if hull.large else _MODEL_STEPS):
        if step:
            _aim(inner, hull)
        # Smaller gains would be decided by rounding, which differs between batches.
        resting |= inner.promised < 1e-2 * state.promised
        if resting.all():
            break
        weights = np.where(resting[:, None], inner.weights, _towards_target(inner))
        reach = inner.reach
        predicted = state.predict(state.flow_curvature, weights, *hull.radial_scale(weights))
        _consider(inner, hull, predicted)
        inner.reach[resting] = reach[resting]
    # A row that the model has just misled falls back on ever shorter straight steps.
    trusting = ~state.failed
    state.target[trusting], state.reach[trusting] = inner.target[trusting], inner.reach[trusting]
    moved = trusting & (inner.errors < state.errors)
    return np.where(moved[:, None], inner.weights, _towards_target(state))


def _towards_target(state: _Iterates) -> Array:
    step = state.reach[:, None] * (state.target - state.weights)
    return normalise(np.maximum(state.weights + step, 0))


def _consider(state: _Iterates, hull: Hull, trial: Point) -> None:
    """Move to the trial where that lowers the error; elsewhere, shorten the reach."""
    step, finite = trial.weights - state.weights, _is_finite(trial)
    hoped = np.maximum(-dot(state.gradient, step), 0)
    better = finite & (trial.errors < state.errors - 1e-4 * hoped)
    # A failed step far beyond the model's range would teach it the wrong curvature.
    informative = finite & (trial.errors < state.errors + 10 * hoped)
    change = np.where(finite[:, None], trial.gradient - state.gradient, 0)
    for name, value in vars(trial).items():
        np.copyto(getattr(state, name).T, value.T, where=better)
    step *= informative[:, None]
    if not hull.radial.is_identity:
        step, change = state.step_in_coefficients(step), state.gradient_in_coefficients(change)
    learn(state.curvature, step, change)
    state.failed = ~better
    shorter = state.reach * np.where(informative, 0.5, 0.3)
    state.reach = np.where(better, np.minimum(1.4 * state.reach, 1), shorter)


def _is_finite(point: Point) -> np.ndarray:
    return np.isfinite(point.errors) & np.isfinite(point.gradient).all(axis=1)
