"""Least squares on the probability simplex, for many samples at once.

These quadratic programmes are small and full of branches, so they run as compiled code on the CPU,
whichever device holds the flow. That code is imported on first use, because numba is slow to load.
"""

from __future__ import annotations

import numpy as np

from rieaa._numerics.arrays import Array, as_compiled_type, evenly_spaced

# A working set only saves time from this many weights on.
_MIN_WEIGHTS_FOR_WORKING_SET = 256
# A median is slow to compute, so it is taken over at most this many of the vertices.
_MAX_MEDIAN_VERTICES = 31


def project_onto_simplex(points: Array) -> Array:
    """Return the nearest point of the simplex to each row of ``points``.

    That is the row minus a threshold, clipped at zero, where the threshold makes it sum to 1.
    """
    shifted = points - points.max(axis=1, keepdims=True)
    descending = np.sort(shifted, axis=1)[:, ::-1]
    # Candidate j would be the threshold if exactly the j largest entries stayed positive.
    candidates = (descending.cumsum(axis=1) - 1) / np.arange(1, points.shape[1] + 1)
    threshold = candidates.max(axis=1, keepdims=True)
    return np.maximum(shifted - threshold, 0)


def convex_weights(points: Array, vertices: Array) -> Array:
    """Minimise ``‖point − w @ vertices‖`` over the simplex, for each point.

    The weights w have the shape (n_points, n_vertices).
    """
    # Centring on the median keeps the digits of close vertices, however far off another one is.
    centre = np.median(vertices[evenly_spaced(len(vertices), _MAX_MEDIAN_VERTICES)], axis=0)
    centred = vertices - centre
    return minimise_quadratic(centred @ centred.T, (points - centre) @ centred.T)


def minimise_quadratic(hessian: Array, linear: Array, start: Array | None = None) -> Array:
    """Minimise ``½ wᵀ H w − bᵀ w`` over the simplex, exactly, for each row b of ``linear``.

    Parameters
    ----------
    hessian : ndarray of shape (n_weights, n_weights) or (n_problems, n_weights, n_weights)
        The positive semi-definite matrix H of all problems, or that of each.
    linear : ndarray of shape (n_problems, n_weights)
        The vector b of each problem.
    start : ndarray of shape (n_problems, n_weights), default=None
        Weights near the solution, which save most of the work.

    Returns
    -------
    ndarray of shape (n_problems, n_weights)
        The minimisers.
    """
    from rieaa._numerics import active_set, working_set

    weights = np.zeros(linear.shape) if start is None else np.array(start, np.float64, order="C")
    _check_shapes(hessian, linear, weights)
    n_weights = linear.shape[1]
    linear = as_compiled_type(linear)
    if hessian.ndim == 2 and n_weights >= _MIN_WEIGHTS_FOR_WORKING_SET:
        work = working_set.WorkingSet.allocate(n_weights)
        working_set.minimise(as_compiled_type(hessian), linear, weights, work)
    else:
        active_set.minimise(_as_stack(hessian), linear, weights, *active_set.scratch(n_weights))
    return weights


def response(hessian: Array, weights: Array, change: Array) -> Array:
    """Return the derivative of ``minimise_quadratic`` along a ``change`` of its linear term.

    ``weights`` are the minimisers. They, the change and the result have the shape
    (n_problems, n_weights).
    """
    from rieaa._numerics import active_set

    _check_shapes(hessian, change, weights)
    moves = np.array(change, np.float64, order="C")
    face, factor, _, step = active_set.scratch(change.shape[1])
    active_set.respond(_as_stack(hessian), as_compiled_type(weights), moves, face, factor, step)
    return moves


def mix(weights: Array, rows: Array) -> Array:
    """Return ``weights @ rows``, at a cost that follows the number of non-zero weights."""
    from rieaa._numerics import vectors

    if weights.shape[1] != len(rows):
        raise ValueError(f"The shapes {weights.shape} and {rows.shape} differ.")
    mixtures = np.empty((len(weights), rows.shape[1]))
    vectors.mix_each(as_compiled_type(weights), as_compiled_type(rows), mixtures)
    return mixtures


def _check_shapes(hessian: Array, linear: Array, weights: Array) -> None:
    """Refuse shapes that do not match, because the compiled code checks no bounds."""
    n_problems, n_weights = linear.shape
    hessian_shapes = ((n_weights, n_weights), (n_problems, n_weights, n_weights))
    if hessian.shape not in hessian_shapes or weights.shape != linear.shape:
        raise ValueError(f"The shapes {hessian.shape}, {linear.shape} and {weights.shape} differ.")


def _as_stack(hessian: Array) -> Array:
    """Give a Hessian that all problems share a leading axis of length 1."""
    n_weights = hessian.shape[-1]
    return as_compiled_type(hessian).reshape(-1, n_weights, n_weights)
