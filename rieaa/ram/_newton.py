"""The default solver: a quasi-Newton method on the simplex, for Section 4.1, Eq. 24.

Each sample has a quadratic model of its error, whose Hessian it improves by BFGS. One iteration
minimises that model over the simplex, steps towards the minimum, and takes one gradient through
the flow there. The step is kept if it lowers the error. A sample stops when its model promises
too small a gain.

That is all there is to it, unless the diffeomorphism has radial maps, as the paper's does. They
turn a mixture with the weights w into a latent point Σ cⱼ φ(aⱼ), whose *coefficients* c are a
steep function of w. The error is then far from quadratic in w, but nearly so in c, so the Hessian
is kept in terms of c. Computing c from w is also cheap. So between two gradients of the flow, a
sample takes several *simulated steps*, in which c is exact and the flow's part is extrapolated.

SciPy's solvers take one problem at a time. This one sends all samples through the flow together,
and still gives each its own steps, so that no result depends on the batch.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np
from torch import Tensor

from rieaa._numerics.arrays import Array, Indices, normalise
from rieaa._numerics.simplex import minimise_quadratic
from rieaa._numerics.tensors import as_tensor
from rieaa.ram._curvature import Point, bfgs_update, dot, matvec
from rieaa.ram._descent import DEFAULT_TOL, Descent
from rieaa.ram._hull import GeodesicHull
from rieaa.ram._objective import Objective

# A step is kept if it gains this fraction of what its slope predicts (Armijo's condition).
_SUFFICIENT_DECREASE = 1e-4
# A step that loses over this many times its predicted gain has left the model's range, and would
# teach it the wrong curvature.
_WILD_STEP_LOSS = 10
# Factors on a sample's step size after a kept step, a rejected one and a wild one.
_STEP_GROWTH = 1.4
_STEP_SHRINKAGE = 0.5
_WILD_STEP_SHRINKAGE = 0.3
# A sample whose step size has fallen to this gives up.
_MIN_STEP_SIZE = 1e-9

# Simulated steps between two gradients. More save gradients, but extrapolate further.
_N_SIMULATED_STEPS = 4
# A large hull has more faces to cross.
_N_SIMULATED_STEPS_IN_LARGE_HULL = 8
# Such steps end at this fraction of the first one's predicted gain. Smaller gains would be decided
# by rounding, which differs between batches.
_SIMULATED_STEP_TOL = 1e-2

# At this tolerance a sample has shown roughly how deep its basin is.
_BASIN_TOL = 1e-2
# Two sets of weights within this L1 distance are taken to lead to the same local minimum.
_BASIN_RADIUS = 0.6
# A second start is only tried if the first took at most this fraction of max_iter. It may then go
# on to half of max_iter, which leaves the other half for the final descent.
_MAX_FIRST_START_FRACTION = 0.25

# Rounding in a float32 flow can hide a gain below this fraction of the error.
_FLOAT32_TOL = 1e-6
# A descent in float32 stops at this multiple of ``tol``. One more step then gains nearly all the
# rest.
_FLOAT32_TOL_FACTOR = 50
# A sample whose error is below this fraction of the spread lies on the hull, as float32 sees it.
_ON_THE_HULL = 1e-6
# A very distant sample's error hardly depends on its weights. So the tolerance is relative to
# min(error, this factor × the residual's length × the hull's radius).
_MAX_RELEVANT_ERROR = 10


@dataclass
class _State(Point):
    """Where some samples are in their descent. Every attribute has one entry for each."""

    sample_indices: Indices
    n_iter: np.ndarray
    converged: np.ndarray
    last_step_failed: np.ndarray
    # The Hessian of the quadratic model. It learns from both real and simulated steps.
    hessian: Array
    # The Hessian that extrapolates the flow's part of the error in a simulated step. It learns only
    # from real gradients, and is empty without radial maps.
    flow_hessian: Array
    # The weights at which the model is least, and how much lower it is there.
    model_minimum: Array
    predicted_gain: Array
    # The fraction of the way to that minimum that the next step goes.
    step_size: Array

    @classmethod
    def start(
        cls, objective: Objective, targets: Tensor, sample_indices: Indices, weights: Array
    ) -> _State:
        """Start some of the samples in ``targets`` at these weights."""
        n_samples = len(sample_indices)
        point = _evaluate(objective, targets, sample_indices, weights.copy())
        hessian = objective.initial_hessians(weights)
        return cls(
            **vars(point),
            sample_indices=sample_indices,
            n_iter=np.zeros(n_samples, dtype=np.int64),
            converged=np.zeros(n_samples, dtype=bool),
            last_step_failed=np.zeros(n_samples, dtype=bool),
            hessian=hessian,
            flow_hessian=hessian[:, :0] if objective.hull.radial.is_identity else hessian.copy(),
            model_minimum=weights.copy(),
            predicted_gain=np.zeros(n_samples),
            step_size=np.ones(n_samples),
        )

    def select(self, mask: np.ndarray) -> _State:
        """Return a copy of some samples' state."""
        return _State(**{name: value[mask] for name, value in vars(self).items()})

    def overwrite(self, positions: Indices, other: _State) -> None:
        """Replace the state of the samples at these positions."""
        for name, value in vars(self).items():
            value[positions] = getattr(other, name)

    def move_to(self, point: Point, mask: np.ndarray) -> None:
        """Move some samples to their entries of a point."""
        for name, value in vars(point).items():
            # Transposing puts the samples last, which is where the mask broadcasts.
            np.copyto(getattr(self, name).T, value.T, where=mask)

    def jump_to_model_minimum(self, mask: np.ndarray) -> None:
        """Take a last step for some samples, without checking that it lowers the error."""
        self.weights[mask] = normalise(self.model_minimum[mask])

    def next_weights(self) -> Array:
        """Return the weights one step towards the model's minimum."""
        step = self.step_size[:, None] * (self.model_minimum - self.weights)
        return normalise(np.maximum(self.weights + step, 0))


def quasi_newton(
    objective: Objective,
    targets: Tensor,
    start: Array,
    second_start: Array | None,
    max_iter: int,
    tol: float,
) -> Descent:
    """Descend until the quadratic model promises less than ``tol`` of each sample's error.

    With a second start, each sample first descends roughly from both, and goes on from the lower.
    The descent uses the float32 decoder if there is one and ``tol`` is coarse enough.
    """
    float32_objective = objective.faster_objective if tol >= DEFAULT_TOL else None
    first_objective = float32_objective or objective
    state = _State.start(first_objective, targets, np.arange(len(targets)), start)
    if second_start is not None:
        basin_tol = max(tol, _BASIN_TOL)
        _descend(state, first_objective, targets, max_iter, basin_tol)
        _try_second_start(state, first_objective, targets, second_start, max_iter, basin_tol)

    if float32_objective is None:
        _descend(state, objective, targets, max_iter, tol)
        # With tightly clustered archetypes, rounding in the errors would reject a good last step.
        if objective.trusts_quadratic_model:
            state.jump_to_model_minimum(state.converged)
    else:
        _descend(state, float32_objective, targets, max_iter, _FLOAT32_TOL_FACTOR * tol)
        _finish_in_float64(state, objective, targets, max_iter, tol)
    return Descent(state.weights, state.n_iter, state.converged)


def in_same_basin(first: Array, second: Array) -> np.ndarray:
    """Tell for each sample whether two sets of weights would lead to the same local minimum."""
    return np.abs(first - second).sum(axis=1) < _BASIN_RADIUS


def _try_second_start(
    state: _State, objective: Objective, targets: Tensor, start: Array, max_iter: int, tol: float
) -> None:
    """Descend from other weights, and move each sample there if it gets a lower error."""
    has_iterations_left = state.n_iter + 1 <= _MAX_FIRST_START_FRACTION * max_iter
    can_improve = state.errors > objective.negligible_error
    is_new_basin = ~in_same_basin(start, state.weights)
    retried = np.flatnonzero(has_iterations_left & can_improve & is_new_basin)
    if not len(retried):
        return
    second = _State.start(objective, targets, retried, start[retried])
    # The evaluation of the second start counts as an iteration.
    second.n_iter += state.n_iter[retried] + 1
    _descend(second, objective, targets, max_iter // 2, tol, known_minima=state.weights)
    state.n_iter[retried] = second.n_iter
    is_lower = second.errors < state.errors[retried]
    state.overwrite(retried[is_lower], second.select(is_lower))


def _finish_in_float64(
    state: _State, objective: Objective, targets: Tensor, max_iter: int, tol: float
) -> None:
    """End a descent that ran through the float32 decoder.

    A converged sample's model is by now so exact that its last step needs no check. A sample that
    lies on the hull is the exception. Many weights may give its point, and rounding would choose
    among them. Those samples go on in float64, and so do any that have not converged.
    """
    finished = state.converged & (state.errors >= _ON_THE_HULL * objective.spread)
    state.jump_to_model_minimum(finished)
    remaining = np.flatnonzero(~finished)
    if not len(remaining):
        return
    exact = _State.start(objective, targets, remaining, state.weights[remaining])
    exact.n_iter = state.n_iter[remaining]
    exact.hessian = state.hessian[remaining]
    _descend(exact, objective, targets, max_iter, tol)
    state.overwrite(remaining, exact)


def _descend(
    state: _State,
    objective: Objective,
    targets: Tensor,
    max_iter: int,
    tol: float,
    known_minima: Array | None = None,
) -> None:
    """Iterate in place until every sample has stopped.

    A sample also stops when it enters the basin of its entry in ``known_minima``.
    """
    active = state
    positions = np.arange(len(state.weights))
    while True:
        _minimise_model(active, objective.hull)
        active.converged = active.predicted_gain <= _min_useful_gain(active, objective, tol)
        stopped = active.converged | (active.step_size <= _MIN_STEP_SIZE)
        stopped |= active.n_iter >= max_iter
        if known_minima is not None:
            stopped |= in_same_basin(active.weights, known_minima[active.sample_indices])
        if stopped.all():
            break
        if stopped.any():
            state.overwrite(positions[stopped], active.select(stopped))
            active = active.select(~stopped)
            positions = positions[~stopped]
        _iterate(active, objective, targets)
    if active is not state:
        state.overwrite(positions, active)


def _minimise_model(state: _State, hull: GeodesicHull) -> None:
    """Find the minimum of each sample's quadratic model on the simplex, and the gain there."""
    hessian = state.hessian
    if not hull.radial.is_identity:
        hessian = state.hessian_in_weights(hessian)
    linear = matvec(hessian, state.weights) - state.gradient
    state.model_minimum = minimise_quadratic(hessian, linear, state.model_minimum)
    step = state.model_minimum - state.weights
    state.predicted_gain = -dot(state.gradient + matvec(hessian, step) / 2, step)


def _min_useful_gain(state: _State, objective: Objective, tol: float) -> Array:
    """Return the least gain that is worth a step: above the tolerance, and above rounding.

    A failed step suggests that rounding hides the gain, so more of it is allowed for after one.
    """
    # Moving across the hull changes a squared error by about the residual's length times the hull's
    # radius. Rounding in the decoded point changes it by a small multiple of the same product.
    length_times_radius = np.sqrt(state.errors * objective.spread)
    relevant_error = np.minimum(state.errors, _MAX_RELEVANT_ERROR * length_times_radius)
    relative_tol: Array | float = tol
    if objective.hull.in_float32:
        # A convolutional flow also rounds in proportion to the error itself.
        relative_tol = np.where(state.last_step_failed, max(tol, _FLOAT32_TOL), tol)
    rounding = length_times_radius * objective.rounding(state.last_step_failed)
    return relative_tol * relevant_error + objective.negligible_error + rounding


def _iterate(state: _State, objective: Objective, targets: Tensor) -> None:
    """Try one step for each sample, at the cost of one gradient of the flow."""
    hull = objective.hull
    state.n_iter += 1
    if hull.radial.is_identity:
        proposal = _evaluate(objective, targets, state.sample_indices, state.next_weights())
    else:
        proposal = _evaluate(objective, targets, state.sample_indices, _simulate_steps(state, hull))
        _update_flow_hessian(state, proposal)
    _accept_or_reject(state, hull, proposal)


def _evaluate(
    objective: Objective, targets: Tensor, sample_indices: Indices, weights: Array
) -> Point:
    if len(sample_indices) < len(targets):
        targets = targets[as_tensor(sample_indices, targets)]
    return objective.evaluate(targets, weights)


def _accept_or_reject(state: _State, hull: GeodesicHull, proposal: Point) -> None:
    """Move to the proposal where it lowers the error, and adapt the Hessian and the step size."""
    step = proposal.weights - state.weights
    is_finite = proposal.is_finite()
    linear_gain = np.maximum(-dot(state.gradient, step), 0)
    accepted = is_finite & (proposal.errors < state.errors - _SUFFICIENT_DECREASE * linear_gain)
    informative = is_finite & (proposal.errors < state.errors + _WILD_STEP_LOSS * linear_gain)
    gradient_change = np.where(is_finite[:, None], proposal.gradient - state.gradient, 0)

    state.move_to(proposal, accepted)
    state.last_step_failed = ~accepted

    step *= informative[:, None]
    if not hull.radial.is_identity:
        step = state.step_in_coefficients(step)
        gradient_change = state.gradient_in_coefficients(gradient_change)
    bfgs_update(state.hessian, step, gradient_change)

    longer = np.minimum(_STEP_GROWTH * state.step_size, 1)
    shorter = state.step_size * np.where(informative, _STEP_SHRINKAGE, _WILD_STEP_SHRINKAGE)
    state.step_size = np.where(accepted, longer, shorter)


def _simulate_steps(state: _State, hull: GeodesicHull) -> Array:
    """Return the weights after a few steps that evaluate the radial maps, but not the flow.

    The state keeps its point, but takes over the simulation's Hessian, minimum and step size.
    """
    own_point = {field.name: getattr(state, field.name).copy() for field in fields(Point)}
    simulated = replace(state, **own_point)
    stopped = np.zeros(len(state.weights), dtype=bool)
    for step in range(_N_SIMULATED_STEPS_IN_LARGE_HULL if hull.is_large else _N_SIMULATED_STEPS):
        if step > 0:
            _minimise_model(simulated, hull)
        stopped |= simulated.predicted_gain < _SIMULATED_STEP_TOL * state.predicted_gain
        if stopped.all():
            break
        weights = np.where(stopped[:, None], simulated.weights, simulated.next_weights())
        proposal = state.extrapolate(state.flow_hessian, weights, *hull.radial_scale(weights))
        earlier_step_size = simulated.step_size.copy()
        _accept_or_reject(simulated, hull, proposal)
        # A sample that has stopped made no real proposal, so its step size must not shrink.
        simulated.step_size[stopped] = earlier_step_size[stopped]

    # A sample that the model has just misled falls back on ever shorter straight steps.
    trusted = ~state.last_step_failed
    state.model_minimum[trusted] = simulated.model_minimum[trusted]
    state.step_size[trusted] = simulated.step_size[trusted]
    improved = trusted & (simulated.errors < state.errors)
    return np.where(improved[:, None], simulated.weights, state.next_weights())


def _update_flow_hessian(state: _State, proposal: Point) -> None:
    """Learn the flow's curvature from the gradients at both ends of a step."""
    is_finite = proposal.is_finite()[:, None]
    gradient_there = proposal.gradient_in_coefficients(proposal.gradient)
    gradient_here = state.gradient_in_coefficients(state.gradient)
    step = is_finite * (proposal.coefficients - state.coefficients)
    bfgs_update(state.flow_hessian, step, np.where(is_finite, gradient_there - gradient_here, 0))
