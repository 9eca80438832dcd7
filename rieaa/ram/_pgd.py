"""The published solver: projected gradient descent, on the relaxed and the full problem."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from rieaa._numerics.arrays import Array
from rieaa._numerics.simplex import project_onto_simplex
from rieaa._numerics.tensors import as_array, as_tensor, in_batches
from rieaa.ram._descent import Descent
from rieaa.ram._hull import GeodesicHull

if TYPE_CHECKING:
    from rieaa.ram._objective import Objective

# A step is kept if it gains this fraction of what its slope predicts (Armijo's condition).
_SUFFICIENT_DECREASE = 1e-4
# A sample whose step size falls below this, in units of one over the spread, has stalled.
_MIN_STEP_SIZE = 1e-14
# A step that moves no weight by more than this is lost in rounding, and ends the line search.
_MIN_CHANGE = 1e-12


def relaxed_descent(hull: GeodesicHull, X: Tensor, max_iter: int, tol: float) -> Array:
    """Minimise the error after φ, starting from uniform weights (Section 4.2, Eqs. 28 and 29)."""
    gram = as_array(hull.vertices @ hull.vertices.T)
    linear = as_array(hull.radial(in_batches(hull.flow, X)) @ hull.vertices.T)
    step_size = 1 / (np.linalg.eigvalsh(gram)[-1] or 1.0)
    weights = np.full(linear.shape, 1 / len(gram))
    active = np.arange(len(X))
    for _ in range(max_iter):
        previous = weights[active]
        gradient = previous @ gram - linear[active]
        weights[active] = project_onto_simplex(previous - step_size * gradient)
        active = active[np.abs(weights[active] - previous).max(axis=1) > tol]
        if not len(active):
            break
    return weights


def projected_gradient(
    objective: Objective, targets: Tensor, start: Array, max_iter: int, tol: float
) -> Descent:
    """Descend with a backtracking line search (Section 4.2, Eq. 30).

    A sample begins at ``start`` or at uniform weights, whichever has the lower error. It stops once
    no weight moves by more than ``tol``.
    """
    n_samples, n_archetypes = start.shape
    weights = start.copy()
    uniform = np.full_like(weights, 1 / n_archetypes)
    weights[objective.errors(targets, uniform) < objective.errors(targets, weights)] = uniform[0]

    step_sizes = np.full(n_samples, 1 / (objective.spread or 1.0))
    n_iter = np.zeros(n_samples, dtype=np.int64)
    converged = np.zeros(n_samples, dtype=bool)
    active = np.arange(n_samples)
    for _ in range(max_iter):
        previous = weights[active]
        weights[active], step_sizes[active] = _line_search(
            objective, targets[as_tensor(active, targets)], previous, step_sizes[active]
        )
        n_iter[active] += 1
        stalled = step_sizes[active] == 0
        converged[active] = ~stalled & (np.abs(weights[active] - previous).max(axis=1) <= tol)
        active = active[~(converged[active] | stalled)]
        if not len(active):
            break
    return Descent(weights, n_iter, converged)


def _line_search(
    objective: Objective, targets: Tensor, weights: Array, step_sizes: Array
) -> tuple[Array, Array]:
    """Halve each sample's step until it lowers the error. Return the new weights and step sizes.

    A step size that needed no halving is doubled for the next iteration. A step size of zero marks
    a sample that has stalled.
    """
    errors, gradient = objective.errors_and_gradients(targets, weights)
    new_weights = weights.copy()
    searching = np.arange(len(targets))
    growth = 2.0
    while len(searching):
        step = step_sizes[searching, None] * gradient[searching]
        proposal = project_onto_simplex(weights[searching] - step)
        change = proposal - weights[searching]
        slope = (gradient[searching] * change).sum(axis=1)
        new_errors = objective.errors(targets[as_tensor(searching, targets)], proposal)
        accepted = new_errors <= errors[searching] + _SUFFICIENT_DECREASE * slope
        new_weights[searching[accepted]] = proposal[accepted]

        finished = accepted | (np.abs(change).max(axis=1) < _MIN_CHANGE)
        step_sizes[searching] *= np.where(finished, growth, 0.5)
        step_sizes[step_sizes * (objective.spread or 1.0) < _MIN_STEP_SIZE] = 0
        searching = searching[~finished & (step_sizes[searching] > 0)]
        growth = 1.0
    return new_weights, step_sizes
