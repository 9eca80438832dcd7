"""Least squares on the probability simplex, for many rows at once.

These programmes are small and full of branches, so they run in NumPy on the host,
whichever device holds the flow.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]

# Both are relative to the Hessian's diagonal. The ridge shortens steps along flat
# directions; it is no part of the objective.
_RIDGE = 1e-11
_SLOPE_TOLERANCE = 1e-12


def project_onto_simplex(points: Array) -> Array:
    """Return the nearest point of the simplex to each row."""
    # NumPy is slow along short rows: work on columns, and let a product do the running sums.
    size, descending = points.shape[1], np.sort(points, axis=1).T[::-1].copy()
    top = descending[0].copy()
    descending -= top
    levels = np.tri(size) @ descending if size <= 32 else descending.cumsum(axis=0)
    levels -= 1
    levels /= np.arange(1, size + 1)[:, None]
    return np.maximum(points.T - top - levels.max(axis=0), 0, order="F").T


def normalise(weights: Array) -> Array:
    """Scale non-negative rows to sum to one."""
    return weights / weights.sum(axis=-1, keepdims=True)


def convex_weights(points: Array, vertices: Array) -> Array:
    """Minimise ``‖point − w @ vertices‖`` over the simplex, for each point."""
    centre = vertices.mean(axis=0)
    centred = vertices - centre
    return minimise_quadratic(centred @ centred.T, (points - centre) @ centred.T)


def minimise_quadratic(
    hessian: Array,
    linear: Array,
    start: Array | None = None,
    max_steps: int | None = None,
) -> Array:
    """Minimise ``½ wᵀ H w − bᵀ w`` over the simplex by a primal active-set method.

    ``linear`` has shape (n, k). ``hessian`` is positive semi-definite, of shape (k, k)
    or (n, k, k). The result is exact unless ``max_steps`` cuts it short; no step raises
    the objective.
    """
    n_rows, size = linear.shape
    diagonal = np.einsum("...ii->...i", hessian)
    scale = np.broadcast_to(diagonal.mean(axis=-1), (n_rows,))
    scale = np.where(scale > 0, scale, 1.0)
    if start is None:
        start = np.eye(size)[(diagonal / 2 - linear).argmin(axis=1)]

    solution = start.copy()
    rows, weights, free = np.arange(n_rows), start.copy(), start > 0
    gradient = _multiply(hessian, rows, weights) - linear
    _free_steepest(free, gradient, weights, scale)
    for _ in range(max_steps or 10 * size + 20):
        step = _step_within_face(hessian, rows, gradient, free, scale[rows])
        room = np.divide(weights, -step, out=np.full_like(step, np.inf), where=step < 0)
        length = room.min(axis=1, keepdims=True)
        blocked = length[:, 0] < 1
        length[~blocked] = 1
        free &= room > length
        weights = normalise(np.maximum(weights + length * step, 0) * free)
        solution[rows] = weights

        gradient = _multiply(hessian, rows, weights) - linear[rows]
        # A blocked row first finds the optimum of its smaller face.
        busy = blocked | _free_steepest(
            free, gradient, weights, np.where(blocked, np.inf, scale[rows])
        )
        if not busy.any():
            break
        rows, weights, free, gradient = rows[busy], weights[busy], free[busy], gradient[busy]
    return solution


def approach_minimiser(hessian: Array, linear: Array, start: Array, n_steps: int) -> Array:
    """Take accelerated gradient steps on a shared Hessian, where exact weights would be dear."""
    centring = np.eye(len(hessian)) - 1 / len(hessian)
    step = 1 / max(np.linalg.eigvalsh(centring @ hessian @ centring)[-1], 1e-12)
    keep, push = np.eye(len(hessian)) - step * hessian, step * linear
    weights = ahead = start
    for done in range(n_steps):
        previous, weights = weights, project_onto_simplex(ahead @ keep + push)
        ahead = weights + (done + 1) / (done + 4) * (weights - previous)
    return weights


def _free_steepest(
    free: NDArray[np.bool_], gradient: Array, weights: Array, scale: Array
) -> NDArray[np.bool_]:
    """Free the fixed weight that leads downhill fastest, in the rows that have one."""
    entering = np.where(free, np.inf, gradient).argmin(axis=1)
    each = np.arange(len(free))
    slope = gradient[each, entering] - np.einsum("nk,nk->n", gradient, weights)
    grows = (slope < -_SLOPE_TOLERANCE * scale) & ~free[each, entering]
    free[each[grows], entering[grows]] = True
    return grows


def _multiply(hessian: Array, rows: Indices, vectors: Array) -> Array:
    """Multiply each vector by its row's symmetric matrix, or by a shared one."""
    if hessian.ndim == 2:
        return vectors @ hessian
    if 3 * len(rows) < len(hessian):
        return (hessian[rows] @ vectors[:, :, None])[:, :, 0]
    # Multiplying a matrix by zeros is cheaper than copying it.
    padded = np.zeros((*hessian.shape[:2], 1))
    padded[rows, :, 0] = vectors
    return (hessian @ padded)[rows, :, 0]


def response(hessian: Array, weights: Array, change: Array) -> Array:
    """Return how minimisers on a shared Hessian move when ``linear`` changes a little."""
    scale = np.full(len(weights), hessian.diagonal().mean() or 1.0)
    return _step_within_face(hessian, np.arange(len(weights)), -change, weights > 0, scale)


def _step_within_face(
    hessian: Array, rows: Indices, gradient: Array, free: NDArray[np.bool_], scale: Array
) -> Array:
    """Take the Newton step that moves free weights only and keeps their sum."""
    n_rows, size = free.shape
    if hessian.ndim == 2 and 2**size < n_rows:
        return _step_by_shared_faces(hessian / scale[0], gradient / scale[0], free)

    # Supports are small, so the systems are packed to the widest one.
    width = free.sum(axis=1).max()
    packed = np.argsort(~free, axis=1, kind="stable")[:, :width]
    each = np.arange(n_rows)[:, None]
    used = free[each, packed]
    entries = packed[:, :, None] * size + packed[:, None, :]
    if hessian.ndim == 3:
        entries += rows[:, None, None] * size * size
    system = _bordered(hessian.take(entries) / scale[:, None, None], used)
    right = np.zeros((n_rows, width + 1, 1))
    right[:, :width, 0] = _downhill(gradient[each, packed] / scale[:, None], used)
    step = np.zeros_like(gradient)
    step[each, packed] = np.linalg.solve(system, right)[:, :width, 0] * used
    return step


def _step_by_shared_faces(hessian: Array, gradient: Array, free: NDArray[np.bool_]) -> Array:
    """Invert one system per face, which pays when rows outnumber faces."""
    size = free.shape[1]
    bits = 1 << np.arange(size)
    codes = free @ bits
    present = np.bincount(codes) > 0
    faces = np.flatnonzero(present)[:, None] & bits > 0
    inverses = np.linalg.inv(_bordered(hessian, faces))[:, :size, :size] * faces[:, :, None]
    of_rows = inverses.take((present.cumsum() - 1)[codes], axis=0)
    return np.einsum("nij,nj->ni", of_rows, _downhill(gradient, free))


def _downhill(gradient: Array, free: NDArray[np.bool_]) -> Array:
    """Centre the gradient on the free weights: a common part only costs precision."""
    mean = np.einsum("nk,nk->n", gradient, free) / free.sum(axis=1)
    return (mean[:, None] - gradient) * free


def _bordered(hessian: Array, free: NDArray[np.bool_]) -> Array:
    """Build the optimality system of each face; fixed weights get identity rows."""
    n_rows, size = free.shape
    system = np.zeros((n_rows, size + 1, size + 1))
    np.multiply(hessian, free[:, :, None] & free[:, None, :], out=system[:, :size, :size])
    diagonal = np.einsum("nii->ni", system)[:, :size]
    diagonal += np.where(free, _RIDGE * (1 + diagonal), 1.0)
    system[:, :size, size] = system[:, size, :size] = free
    return system
