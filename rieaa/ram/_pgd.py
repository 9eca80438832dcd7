"""The published solver: projected gradient descent, on the relaxed and the full problem."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from rieaa._numerics.arrays import Array
from rieaa._numerics.simplex import project_onto_simplex
from rieaa._numerics.tensors import as_array, as_tensor, in_batches
from rieaa.ram._hull import Descent, Hull

_SMALLEST_STEP = 1e-14
_ARMIJO_SHARE = 1e-4


def relaxed_descent(hull: Hull, X: Tensor, max_iter: int, tol: float) -> Array:
    """Minimise the error in the chart from uniform weights (Section 4.2, Eqs. 28 and 29)."""
    gram = as_array(hull.corners @ hull.corners.T)
    linear = as_array(hull.radial(in_batches(hull.flow, X)) @ hull.corners.T)
    step = 1 / (np.linalg.eigvalsh(gram)[-1] or 1.0)
    weights = np.full(linear.shape, 1 / len(gram))
    rows = np.arange(len(X))
    for _ in range(max_iter):
        before = weights[rows]
        weights[rows] = project_onto_simplex(before - step * (before @ gram - linear[rows]))
        rows = rows[np.abs(weights[rows] - before).max(axis=1) > tol]
        if not len(rows):
            break
    return weights


def projected_gradient(hull: Hull, X: Tensor, start: Array, max_iter: int, tol: float) -> Descent:
    """Descend with a backtracking line search (Section 4.2, Eq. 30).

    A row stops once no weight moves by more than ``tol``. Each keeps its own step, which doubles
    after an iteration that needed no halving.
    """
    weights = start.copy()
    uniform = np.full_like(weights, 1 / weights.shape[1])
    weights[hull.errors(X, uniform) < hull.errors(X, weights)] = uniform[0]

    steps = np.full(len(X), 1 / (hull.spread or 1.0))
    n_iter, converged = np.zeros(len(X), dtype=np.int64), np.zeros(len(X), dtype=bool)
    rows = np.arange(len(X))
    for _ in range(max_iter):
        batch, before = X[as_tensor(rows, X)], weights[rows]
        weights[rows], steps[rows] = _line_search(hull, batch, before, steps[rows])
        n_iter[rows] += 1
        stalled = steps[rows] == 0
        converged[rows] = ~stalled & (np.abs(weights[rows] - before).max(axis=1) <= tol)
        rows = rows[~(converged[rows] | stalled)]
        if not len(rows):
            break
    return Descent(weights, n_iter, converged)


def _line_search(hull: Hull, X: Tensor, weights: Array, steps: Array) -> tuple[Array, Array]:
    """Return the new weights and the next steps; a step of zero marks a stalled row."""
    errors, gradient = hull.errors_and_gradients(X, weights)
    moved, rows, growth = weights.copy(), np.arange(len(X)), 2.0
    while len(rows):
        trial = project_onto_simplex(weights[rows] - steps[rows, None] * gradient[rows])
        change = trial - weights[rows]
        bound = errors[rows] + _ARMIJO_SHARE * (gradient[rows] * change).sum(axis=1)
        good = hull.errors(X[as_tensor(rows, X)], trial) <= bound
        moved[rows[good]] = trial[good]
        good |= np.abs(change).max(axis=1) < 1e-12
        steps[rows] *= np.where(good, growth, 0.5)
        steps[steps * (hull.spread or 1.0) < _SMALLEST_STEP] = 0
        rows, growth = rows[~good & (steps[rows] > 0)], 1.0
    return moved, steps
