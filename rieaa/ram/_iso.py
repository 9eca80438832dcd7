"""The iso-correction of the weights, and its inverse.

The weights β of a point p balance the geodesics from p to the archetypes by their initial
velocities. The corrected weights β̃ balance them by their Euclidean arc lengths instead.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from scipy.special import softmax
from torch import Tensor

from rieaa._numerics.arcs import measure
from rieaa._numerics.arrays import Array, Indices, normalise
from rieaa._numerics.tensors import as_array, as_tensor, in_batches
from rieaa.ram._descent import Descent
from rieaa.ram._hull import GeodesicHull

if TYPE_CHECKING:
    from rieaa.ram._objective import Objective

# The default error aimed at in each corrected weight. Halving it makes the arcs slower to measure.
_TOL_IN_FLOAT64 = 1e-4
# A float32 flow is convolutional, and slow on many features. On few, a bend can hide from a coarse
# grid, but a fine one is cheap.
_TOL_IN_FLOAT32 = 2e-4
_TOL_IN_FLOAT32_ON_WIDE_DATA = 4e-3
_MIN_WIDE_FEATURES = 64
# An archetype within this fraction of the hull's radius of a point coincides with it.
_COINCIDENT_IN_FLOAT64 = 1e-8
_COINCIDENT_IN_FLOAT32 = 1e-4
# The step of a finite difference, over the spread of the latent archetypes. A shorter one would be
# lost in rounding, and a longer one in the flow's curvature.
_STEP_IN_FLOAT64 = 3e-6
_STEP_IN_FLOAT32 = 2e-3
# Under a finer tolerance, the rounding of the float32 decoder would show.
_MIN_DECODER_TOL = 5e-5

_MAX_INVERSE_ITER = 60
# The inverse aims at the tolerance over this, which stays above the flow's rounding.
_AIM_IN_FLOAT64 = 1000
_AIM_IN_FLOAT32 = 10
# It counts as converged within this many tolerances, as the correction is itself inexact.
_ACCEPTED_TOLERANCES = 10
# A residual in a logarithm is clipped to this before it is exponentiated.
_MAX_LOG_RESIDUAL = 50
# Broyden's update is singular if its denominator is below this fraction of the squared step.
_MIN_BROYDEN_OVERLAP = 1e-6


def default_iso_tol(hull: GeodesicHull) -> float:
    """Return the error to aim at in each corrected weight."""
    if not hull.in_float32:
        return _TOL_IN_FLOAT64
    if hull.archetypes.shape[1] >= _MIN_WIDE_FEATURES:
        return _TOL_IN_FLOAT32_ON_WIDE_DATA
    return _TOL_IN_FLOAT32


def iso_correct(objective: Objective, weights: Array, tol: float) -> Array:
    """Turn β into β̃ (Section 4.3, Eq. 33)."""
    decoder = objective.faster_objective if tol >= _MIN_DECODER_TOL else None
    return normalise(weights * iso_factors(objective.hull, weights, tol, decoder))


def iso_factors(
    hull: GeodesicHull, weights: Array, tol: float, decoder: Objective | None = None
) -> Array:
    """Return cⱼ = ‖log_p(aⱼ)‖ / arc length(p, aⱼ), and 1 at zero weights (Section 4.3, Eq. 34).

    There is one arc for each pair of a sample and an archetype that it uses. An arc's accuracy
    follows its corrected weight, so the flow is evaluated mostly along the few arcs that matter.
    A ``decoder`` gives the points along the arcs faster, in float32.
    """
    factors = np.ones_like(weights)
    if not ((weights > 0) & (weights < 1)).any():
        return factors
    arcs = _Arcs.of(hull, weights)
    speeds = _initial_speeds(hull, arcs)
    chords = as_array((arcs.starts - arcs.ends).norm(dim=1))

    # An archetype that coincides with the point has no arc, and keeps the factor 1.
    coincident = _COINCIDENT_IN_FLOAT32 if hull.in_float32 else _COINCIDENT_IN_FLOAT64
    has_length = (chords > np.sqrt(hull.spread) * coincident) & (speeds > 0)

    # Straight chords give a first estimate of how much each arc matters.
    factors[arcs.samples, arcs.archetypes] = np.divide(
        speeds, chords, out=np.ones(len(chords)), where=has_length
    )
    importance = normalise(weights * factors)[arcs.samples, arcs.archetypes]

    # Measuring an arc can only lower its corrected weight, because no arc is shorter than its
    # chord. So the chord is exact enough where that weight is already below the tolerance.
    measured = np.flatnonzero(has_length & (importance > tol))
    if len(measured):
        arcs = arcs.take(measured)
        lengths = _lengths(hull, arcs, tol / importance[measured], decoder)
        factors[arcs.samples, arcs.archetypes] = speeds[measured] / lengths
    return factors


class _Arcs(NamedTuple):
    """The geodesics from the points of some samples to the archetypes that those use."""

    samples: Indices
    archetypes: Indices
    start_weights: Array
    weight_changes: Array
    starts: Tensor
    ends: Tensor

    @classmethod
    def of(cls, hull: GeodesicHull, weights: Array) -> _Arcs:
        """List the arcs of samples with these weights."""
        samples, archetypes = np.nonzero((weights > 0) & (weights < 1))
        start_weights = weights[samples]
        weight_changes = -start_weights
        weight_changes[np.arange(len(samples)), archetypes] += 1
        starts = hull.decode(weights)[as_tensor(samples, hull.archetypes)]
        ends = hull.archetypes[as_tensor(archetypes, starts)]
        return cls(samples, archetypes, start_weights, weight_changes, starts, ends)

    def take(self, chosen: Indices) -> _Arcs:
        """Return some of the arcs."""
        on_device = as_tensor(chosen, self.starts)
        return _Arcs(
            self.samples[chosen],
            self.archetypes[chosen],
            self.start_weights[chosen],
            self.weight_changes[chosen],
            self.starts[on_device],
            self.ends[on_device],
        )


def _lengths(
    hull: GeodesicHull, arcs: _Arcs, tolerances: Array, decoder: Objective | None
) -> Array:
    """Measure each arc to its relative tolerance."""
    dtype = arcs.starts.dtype if decoder is None else torch.float32
    decode = hull.decode if decoder is None else decoder.decode

    def points_along(chosen: Indices, times: Array) -> Tensor:
        weights = arcs.start_weights[chosen] + times[:, None] * arcs.weight_changes[chosen]
        return decode(weights).to(dtype)

    vertices = as_array(hull.span_vertices)
    straight_ends = arcs.start_weights @ vertices, vertices[arcs.archetypes]
    starts = arcs.starts.to(dtype)
    ends = arcs.ends.to(dtype)
    return measure(points_along, starts, ends, straight_ends, tolerances).totals()


def _initial_speeds(hull: GeodesicHull, arcs: _Arcs) -> Array:
    """Return ‖log_p(aⱼ)‖: exact through the radial maps, and by a short step through the flow."""
    weights = arcs.start_weights
    velocities = arcs.weight_changes
    radial_scale, log_scale_gradient = hull.radial_scale(weights)
    if not hull.radial.is_identity:
        change_of_log_scale = (log_scale_gradient * velocities).sum(axis=1, keepdims=True)
        velocities = radial_scale * (velocities + weights * change_of_log_scale)
    latent_speeds = np.linalg.norm(velocities @ as_array(hull.span_vertices), axis=1)

    relative_step = _STEP_IN_FLOAT32 if hull.in_float32 else _STEP_IN_FLOAT64
    latent_step = float(hull.latent.std(dim=0).norm()) * relative_step or 1.0
    steps_per_time = np.maximum(latent_speeds / latent_step, 1e-30)
    coefficients = radial_scale * weights + velocities / steps_per_time[:, None]
    after_step = in_batches(
        hull.decode_coefficients, as_tensor(coefficients, hull.vertices), hull.batch_size
    )
    return as_array((after_step - arcs.starts).norm(dim=1)) * steps_per_time


def undo_iso_correction(hull: GeodesicHull, corrected: Array, tol: float) -> Descent:
    """Find the β whose correction is β̃.

    Broyden's method runs on log β. Its first step is the fixed-point step β ∝ β̃ / c(β). SciPy's
    ``broyden1`` would solve one sample at a time, with a pass through the flow for each.
    """
    n_samples, n_archetypes = corrected.shape
    support = corrected > 0
    log_corrected = np.log(corrected, out=np.zeros_like(corrected), where=support)

    def weights_of(samples: Indices, logits: Array) -> Array:
        return softmax(np.where(support[samples], logits, -np.inf), axis=1)

    def residuals_of(samples: Indices, logits: Array) -> Array:
        log_factors = np.log(iso_factors(hull, weights_of(samples, logits), tol))
        residuals = logits + log_factors - log_corrected[samples]
        # Logits are only defined up to a constant.
        residuals -= (residuals * corrected[samples]).sum(axis=1, keepdims=True)
        return residuals * support[samples]

    all_samples = np.arange(n_samples)
    logits = log_corrected.copy()
    residuals = residuals_of(all_samples, logits)
    best_logits = logits.copy()
    best_errors = _largest_weight_errors(corrected, residuals)
    inverse_jacobian = np.tile(np.eye(n_archetypes), (n_samples, 1, 1))
    n_iter = np.zeros(n_samples, dtype=np.int64)
    aim = tol / (_AIM_IN_FLOAT32 if hull.in_float32 else _AIM_IN_FLOAT64)
    for _ in range(_MAX_INVERSE_ITER):
        active = np.flatnonzero(best_errors > aim)
        if not len(active):
            break
        step = -np.einsum("nij,nj->ni", inverse_jacobian[active], residuals[active])
        # No logit moves by more than 1.
        step /= np.maximum(np.abs(step).max(axis=1, keepdims=True), 1)
        logits[active] += step
        n_iter[active] += 1

        new_residuals = residuals_of(active, logits[active])
        change = new_residuals - residuals[active]
        inverse_jacobian[active] = _broyden_update(inverse_jacobian[active], step, change)
        residuals[active] = new_residuals

        errors = _largest_weight_errors(corrected[active], new_residuals)
        improved = errors < best_errors[active]
        best_logits[active[improved]] = logits[active[improved]]
        best_errors[active[improved]] = errors[improved]
    converged = best_errors <= _ACCEPTED_TOLERANCES * tol
    return Descent(weights_of(all_samples, best_logits), n_iter, converged)


def _largest_weight_errors(corrected: Array, residuals: Array) -> Array:
    """Turn residuals in the logarithms into each sample's largest error in a corrected weight."""
    reached = normalise(corrected * np.exp(residuals.clip(-_MAX_LOG_RESIDUAL, _MAX_LOG_RESIDUAL)))
    return np.abs(reached - corrected).max(axis=1)


def _broyden_update(inverse: Array, step: Array, change: Array) -> Array:
    """Update inverse Jacobians. One whose update would be singular or turn back starts afresh."""
    predicted_step = np.einsum("nij,nj->ni", inverse, change)
    overlap = (step * predicted_step).sum(axis=1)
    usable = overlap > _MIN_BROYDEN_OVERLAP * (step * step).sum(axis=1)
    left = (step - predicted_step) / np.where(usable, overlap, 1)[:, None]
    right = np.einsum("ni,nij->nj", step, inverse)
    updated = inverse + left[:, :, None] * right[:, None, :]
    return np.where(usable[:, None, None], updated, np.eye(step.shape[1]))
