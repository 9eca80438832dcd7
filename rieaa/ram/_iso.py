"""The iso-correction of the weights, and its inverse."""

from __future__ import annotations

import numpy as np
from scipy.special import softmax
from torch import Tensor

from rieaa._numerics.arcs import measure
from rieaa._numerics.arrays import Array, Indices, normalise
from rieaa._numerics.tensors import as_array, as_tensor, in_batches
from rieaa.ram._hull import Descent, Hull

_MAX_INVERSE_ITER = 60


def iso_factors(hull: Hull, weights: Array, tol: float) -> Array:
    """Return cⱼ = ‖log_p(aⱼ)‖ / arc length(p, aⱼ), and 1 at zero weights (Section 4.3, Eq. 34).

    An arc's accuracy follows its share of the corrected weights, so the flow is evaluated
    mostly along the few arcs that matter.
    """
    factors = np.ones_like(weights)
    rows, columns = np.nonzero((weights > 0) & (weights < 1))
    if not len(rows):
        return factors
    bases, corners = weights[rows], as_array(hull.span_corners)
    headings = np.eye(weights.shape[1])[columns] - bases
    starts = hull.decode(weights)[as_tensor(rows, hull.archetypes)]
    ends = hull.archetypes[as_tensor(columns, starts)]
    speeds = _initial_speeds(hull, bases, headings)
    chords = as_array((starts - ends).norm(dim=1))
    # An archetype that coincides with the point has no arc, and keeps the factor 1.
    apart = (chords > np.sqrt(hull.spread) * (1e-4 if hull.coarse else 1e-8)) & (speeds > 0)
    factors[rows[apart], columns[apart]] = speeds[apart] / chords[apart]
    shares = normalise(weights * factors)[rows, columns]
    tolerances = np.where(apart, tol / np.maximum(shares, tol), 1e3)

    def curves(ids: Indices, times: Array) -> Tensor:
        return hull.decode(bases[ids] + times[:, None] * headings[ids])

    arcs = measure(curves, starts, ends, (bases @ corners, corners[columns]), tolerances).totals()
    factors[rows[apart], columns[apart]] = speeds[apart] / arcs[apart]
    return factors


def _initial_speeds(hull: Hull, bases: Array, headings: Array) -> Array:
    """Return ‖log‖: exact through the radial maps, by a central difference through the flow."""
    radial_scale, slope = hull.radial_scale(bases)
    velocities = radial_scale * (headings + bases * (slope * headings).sum(axis=1, keepdims=True))
    latent_speeds = np.linalg.norm(velocities @ as_array(hull.span_corners), axis=1)
    step = float(hull.latent.std(dim=0).norm()) * (2e-3 if hull.coarse else 1e-5)
    rates = np.maximum(latent_speeds / (step or 1.0), 1e-30)
    around = [radial_scale * bases + side * velocities / rates[:, None] for side in (-0.5, 0.5)]
    nudged = as_tensor(np.vstack(around), hull.corners)
    before, after = in_batches(hull.flow_inverse, nudged, hull.batch_size).chunk(2)
    return as_array((after - before).norm(dim=1)) * rates


def undo_iso_correction(hull: Hull, corrected: Array, tol: float) -> Descent:
    """Find the β whose correction is β̃.

    Broyden's method runs on log β. Its first step is the fixed-point step β ∝ β̃ / c(β).
    """
    n_rows, size = corrected.shape
    support = corrected > 0
    wanted = np.log(corrected, out=np.zeros_like(corrected), where=support)

    def weights_of(rows: Indices, logits: Array) -> Array:
        return softmax(np.where(support[rows], logits, -np.inf), axis=1)

    def mismatch(rows: Indices, logits: Array) -> Array:
        residuals = logits + np.log(iso_factors(hull, weights_of(rows, logits), tol)) - wanted[rows]
        residuals -= (residuals * corrected[rows]).sum(axis=1, keepdims=True)
        return residuals * support[rows]

    everyone = np.arange(n_rows)
    logits = wanted.copy()
    residuals = mismatch(everyone, logits)
    best, best_misses = logits.copy(), _misses(corrected, residuals)
    inverse_jacobian = np.tile(np.eye(size), (n_rows, 1, 1))
    n_iter = np.zeros(n_rows, dtype=np.int64)
    # The goal stays above the flow's rounding.
    goal = tol / (10 if hull.coarse else 1000)
    for _ in range(_MAX_INVERSE_ITER):
        rows = np.flatnonzero(best_misses > goal)
        if not len(rows):
            break
        step = -np.einsum("nij,nj->ni", inverse_jacobian[rows], residuals[rows])
        step /= np.maximum(np.abs(step).max(axis=1, keepdims=True), 1)
        logits[rows] += step
        n_iter[rows] += 1
        new_residuals = mismatch(rows, logits[rows])
        change = new_residuals - residuals[rows]
        inverse_jacobian[rows] = _broyden(inverse_jacobian[rows], step, change)
        residuals[rows] = new_residuals
        misses = _misses(corrected[rows], new_residuals)
        improved = misses < best_misses[rows]
        best[rows[improved]], best_misses[rows[improved]] = logits[rows[improved]], misses[improved]
    return Descent(weights_of(everyone, best), n_iter, best_misses <= 10 * tol)


def _misses(corrected: Array, residuals: Array) -> Array:
    """Turn residuals in the logarithms into the largest miss in a corrected weight."""
    return np.abs(normalise(corrected * np.exp(residuals.clip(-50, 50))) - corrected).max(axis=1)


def _broyden(inverse: Array, step: Array, change: Array) -> Array:
    """Update inverse Jacobians; start afresh where the update would be singular or turn back."""
    predicted = np.einsum("nij,nj->ni", inverse, change)
    overlap = (step * predicted).sum(axis=1)
    usable = overlap > 1e-6 * (step * step).sum(axis=1)
    left = (step - predicted) / np.where(usable, overlap, 1)[:, None]
    updated = inverse + left[:, :, None] * np.einsum("ni,nij->nj", step, inverse)[:, None, :]
    return np.where(usable[:, None, None], updated, np.eye(step.shape[1]))
