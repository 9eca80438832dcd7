"""Least squares on the probability simplex, for many rows at once.

These programmes are small and full of branches, so they run as compiled code on the host,
whichever device holds the flow. That code is imported on first use, as numba is slow to load.
"""

from __future__ import annotations

import numpy as np

from rieaa._numerics.arrays import Array


def project_onto_simplex(points: Array) -> Array:
    """Return the nearest point of the simplex to each row."""
    shifted = points - points.max(axis=1, keepdims=True)
    totals = np.sort(shifted, axis=1)[:, ::-1].cumsum(axis=1) - 1
    level = (totals / np.arange(1, points.shape[1] + 1)).max(axis=1, keepdims=True)
    return np.maximum(shifted - level, 0)


def convex_weights(points: Array, vertices: Array) -> Array:
    """Minimise ``‖point − w @ vertices‖`` over the simplex, for each point."""
    # The median keeps the digits of near vertices, however far off another one is.
    centre = np.median(vertices, axis=0)
    centred = vertices - centre
    return minimise_quadratic(centred @ centred.T, (points - centre) @ centred.T)


def minimise_quadratic(hessian: Array, linear: Array, start: Array | None = None) -> Array:
    """Minimise ``½ wᵀ H w − bᵀ w`` over the simplex, exactly.

    ``linear`` has shape (n, k). ``hessian`` is positive semi-definite, of shape (k, k) or
    (n, k, k). Weights near the solution, as ``start``, save most of the work.
    """
    from rieaa._numerics import active_set

    weights = np.zeros(linear.shape) if start is None else np.array(start, np.float64, order="C")
    hessians, scratch = _stacked(hessian, linear, weights), active_set.scratch(linear.shape[1])
    active_set.minimise(hessians, _plain(linear), weights, *scratch)
    return weights


def response(hessian: Array, weights: Array, change: Array) -> Array:
    """Return how the minimisers ``weights`` move when ``linear`` changes a little."""
    from rieaa._numerics import active_set

    moves = np.array(change, np.float64, order="C")
    hessians, scratch = _stacked(hessian, change, weights), active_set.scratch(change.shape[1])
    active_set.respond(hessians, _plain(weights), moves, *scratch)
    return moves


def _stacked(hessian: Array, linear: Array, weights: Array) -> Array:
    """Return one Hessian or one a row, after the checks that compiled code does not make."""
    n_rows, size = linear.shape
    if hessian.shape not in ((size, size), (n_rows, size, size)) or weights.shape != linear.shape:
        raise ValueError(f"The shapes {hessian.shape}, {linear.shape} and {weights.shape} differ.")
    return _plain(hessian).reshape(-1, size, size)


def _plain(values: Array) -> Array:
    """Give the compiled code the one kind of array that it was compiled for."""
    values = np.ascontiguousarray(values, np.float64)
    return values if values.flags.writeable else values.copy()
