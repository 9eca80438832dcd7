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
They make the projection of images onto the paper's model 1.5 to 1.7 times as fast.

SciPy's solvers take one problem at a time. This one sends all samples through the flow together,
and still gives each its own steps, so that no result depends on the batch. The work on each
sample is compiled, so this module is imported on first use.
"""

from __future__ import annotations

import copy

import numpy as np
from torch import Tensor

from rieaa._numerics.arrays import Array, Indices, normalise, slices
from rieaa._numerics.tensors import as_tensor
from rieaa._numerics.working_set import WorkingSet
from rieaa.ram import _steps
from rieaa.ram._descent import DEFAULT_TOL, Descent, SolverSettings, in_same_basin
from rieaa.ram._model_minimum import minimise_models
from rieaa.ram._objective import Objective
from rieaa.ram._state import MAX_HESSIAN_TERMS, Hessians, Plan, Point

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
# A second start is only tried if the first took at most this fraction of max_iter. It may then go
# on to half of max_iter, which leaves the other half for the final descent.
_MAX_FIRST_START_FRACTION = 0.25

# Rounding in a float32 flow can hide a gain below this fraction of the error.
_FLOAT32_TOL = 1e-6
# A descent in float32 stops at this tolerance if only the projections are needed.
_POINTS_TOL = 5e-6
# A sample whose error is below this fraction of the spread lies on the hull, as float32 sees it.
_ON_THE_HULL = 1e-6
# A very distant sample's error hardly depends on its weights. So the tolerance is relative to
# min(error, this factor × the residual's length × the hull's radius).
_MAX_RELEVANT_ERROR = 10


def quasi_newton(
    objective: Objective,
    targets: Tensor,
    start: Array,
    second_start: Array | None,
    max_iter: int,
    settings: SolverSettings,
) -> Descent:
    """Descend until the quadratic model promises less than the tolerance of each sample's error.

    With a second start, each sample first descends roughly from both, and goes on from the lower.
    The descent uses the float32 decoder if there is one and the tolerance is coarse enough.
    """
    tol = settings.tol
    is_coarse = tol >= DEFAULT_TOL
    decoder = objective.faster_objective if is_coarse else None
    if settings.points_only and is_coarse and (objective.hull.in_float32 or decoder is not None):
        tol = max(tol, _POINTS_TOL)
    elif decoder is not None:
        tol *= settings.decoder_tol_factor
    n_samples, n_archetypes = start.shape
    batch_size = n_samples
    if objective.has_hessian_for_each_sample:
        # The caller has budgeted at most MAX_HESSIAN_TERMS vectors for a sample's Hessian. A whole
        # matrix takes n_archetypes of them, so the batches have to be smaller.
        batch_size = max(n_samples * MAX_HESSIAN_TERMS // n_archetypes, 1)
    descents = []
    for batch in slices(n_samples, batch_size):
        second = None if second_start is None else second_start[batch]
        descents.append(
            _solve(objective, decoder, targets[batch], start[batch], second, max_iter, tol)
        )
    return Descent.joined(descents)


def _solve(
    objective: Objective,
    decoder_objective: Objective | None,
    targets: Tensor,
    start: Array,
    second_start: Array | None,
    max_iter: int,
    tol: float,
) -> Descent:
    solver = _Solver(decoder_objective or objective, targets, start)
    if second_start is not None:
        basin_tol = max(tol, _BASIN_TOL)
        solver.descend(solver.all_samples, max_iter, basin_tol)
        _try_second_start(solver, second_start, max_iter, basin_tol)

    solver.descend(solver.all_samples, max_iter, tol)
    if decoder_objective is not None:
        _finish_in_float64(solver, objective, start, max_iter, tol)
    elif objective.hull.in_float32:
        # The flow itself is in float32, so no exact finish is possible. Its rounding would hide the
        # gain of a last step, which is therefore not checked. Unlike the decoder, such a flow may
        # have radial maps, under which a model that has just failed can lead far astray.
        solver.jump_to_model_minimum(solver.converged & ~solver.plan.last_step_failed)
    elif objective.trusts_quadratic_model:
        # With tightly clustered archetypes, rounding in the errors would reject a good last step.
        solver.jump_to_model_minimum(solver.converged)
    return Descent(normalise(solver.point.weights), solver.n_iter, solver.converged)


def _try_second_start(solver: _Solver, start: Array, max_iter: int, tol: float) -> None:
    """Descend from other weights, and move each sample there if it gets a lower error."""
    point = solver.point
    has_iterations_left = solver.n_iter + 1 <= _MAX_FIRST_START_FRACTION * max_iter
    can_improve = point.errors > solver.objective.negligible_error
    is_new_basin = ~in_same_basin(start, point.weights)
    retried = np.flatnonzero(has_iterations_left & can_improve & is_new_basin)
    if not len(retried):
        return
    second = _Solver(solver.objective, solver.targets_of(retried), start[retried])
    # The evaluation of the second start counts as an iteration.
    second.n_iter += solver.n_iter[retried] + 1
    second.descend(second.all_samples, max_iter // 2, tol, known_minima=point.weights[retried])
    solver.n_iter[retried] = second.n_iter
    lower = np.flatnonzero(second.point.errors < point.errors[retried])
    solver.take_over(retried[lower], second, lower)


def _finish_in_float64(
    solver: _Solver, objective: Objective, start: Array, max_iter: int, tol: float
) -> None:
    """End a descent that ran through the float32 decoder.

    A converged sample's model is by now so exact that its last step needs no check. Any other
    sample goes on in float64.

    So does a sample that lies on the hull. If many weights can give its point, it goes back to its
    start, because the rounding of float32 has chosen among them since.
    """
    is_on_hull = solver.point.errors < _ON_THE_HULL * objective.spread
    finished = solver.converged & ~is_on_hull
    solver.jump_to_model_minimum(finished)
    remaining = np.flatnonzero(~finished)
    if not len(remaining):
        return

    goes_back = is_on_hull[remaining] & objective.leaves_ties
    restarts = np.where(goes_back[:, None], start[remaining], solver.point.weights[remaining])
    exact = _Solver(objective, solver.targets_of(remaining), restarts)
    # A descent that has stalled in float32 has learned its Hessian from rounding errors.
    is_sound = solver.converged[remaining] & ~goes_back
    exact.hessians.put(np.flatnonzero(is_sound), solver.hessians, remaining[is_sound])
    exact.n_iter += solver.n_iter[remaining]
    exact.descend(exact.all_samples, max_iter, tol)
    solver.point.put(remaining, exact.point)
    solver.n_iter[remaining] = exact.n_iter
    solver.converged[remaining] = exact.converged


class _Solver:
    """The descent of some samples. The methods take the indices of those that they work on."""

    def __init__(self, objective: Objective, targets: Tensor, start: Array) -> None:
        n_samples, n_archetypes = start.shape
        self.objective = objective
        self.targets = targets
        self.all_samples = np.arange(n_samples)
        self.point = objective.evaluate(targets, start.copy())
        self.plan = Plan.starting_at(start)
        self.n_iter = np.zeros(n_samples, dtype=np.int64)
        self.converged = np.zeros(n_samples, dtype=bool)

        initial_hessians = objective.initial_hessians(start)
        # The Hessians of the quadratic models. They learn from both real and simulated steps.
        self.hessians = Hessians.starting_from(initial_hessians, n_samples)
        # Those that extrapolate the flow's part of the error in a simulated step. They learn only
        # from real gradients.
        self.flow_hessians = None
        if not objective.hull.radial.is_identity:
            self.flow_hessians = Hessians.starting_from(initial_hessians, n_samples)

        self._working_set = WorkingSet.allocate(n_archetypes)
        self._vectors = np.empty((3, n_archetypes))

    def descend(
        self, samples: Indices, max_iter: int, tol: float, known_minima: Array | None = None
    ) -> None:
        """Iterate until each of these samples has stopped.

        A sample also stops when it enters the basin of its entry in ``known_minima``.
        """
        plan = self.plan
        while True:
            self._minimise_models(self.point, plan, samples)
            converged = plan.predicted_gain[samples] <= self._min_useful_gain(samples, tol)
            self.converged[samples] = converged
            stopped = converged | (plan.step_size[samples] <= _MIN_STEP_SIZE)
            stopped |= self.n_iter[samples] >= max_iter
            if known_minima is not None:
                stopped |= in_same_basin(self.point.weights[samples], known_minima[samples])
            samples = samples[~stopped]
            if not len(samples):
                return
            self._iterate(samples)

    def jump_to_model_minimum(self, mask: np.ndarray) -> None:
        """Take a last step for some samples, without checking that it lowers the error."""
        self.point.weights[mask] = self.plan.model_minimum[mask]

    def take_over(self, samples: Indices, other: _Solver, others_samples: Indices) -> None:
        """Continue some samples from where those of another descent are."""
        self.point.put(samples, other.point.take(others_samples))
        self.plan.put(samples, other.plan, others_samples)
        self.hessians.put(samples, other.hessians, others_samples)
        if self.flow_hessians is not None and other.flow_hessians is not None:
            self.flow_hessians.put(samples, other.flow_hessians, others_samples)

    def targets_of(self, samples: Indices) -> Tensor:
        """Return the targets of some samples, whose indices must be sorted."""
        if len(samples) == len(self.all_samples):
            return self.targets
        return self.targets.index_select(0, as_tensor(samples, self.targets))

    def _min_useful_gain(self, samples: Indices, tol: float) -> Array:
        """Return the least gain that is worth a step: above the tolerance, and above rounding.

        A failed step suggests that rounding hides the gain, so more of it is allowed for after one.
        """
        objective = self.objective
        errors = self.point.errors[samples]
        last_step_failed = self.plan.last_step_failed[samples]
        # Moving across the hull changes a squared error by about the residual's length times the
        # hull's radius. Rounding in the decoded point changes it by a small multiple of the same.
        length_times_radius = np.sqrt(errors * objective.spread)
        relevant_error = np.minimum(errors, _MAX_RELEVANT_ERROR * length_times_radius)
        relative_tol: Array | float = tol
        if objective.hull.in_float32:
            # A convolutional flow also rounds in proportion to the error itself.
            relative_tol = np.where(last_step_failed, max(tol, _FLOAT32_TOL), tol)
        rounding = length_times_radius * objective.rounding(last_step_failed)
        return relative_tol * relevant_error + objective.negligible_error + rounding

    def _iterate(self, samples: Indices) -> None:
        """Try one step for each sample, at the cost of one gradient of the flow."""
        self.n_iter[samples] += 1
        if self.flow_hessians is None:
            weights = _proposed_weights(self.point, self.plan, samples)
            proposal = self.objective.evaluate(self.targets_of(samples), weights)
            if self.objective.error_noise:
                _steps.refine_errors(self.point, samples, proposal, self.objective.error_noise)
        else:
            weights = self._simulate_steps(samples)
            proposal = self.objective.evaluate(self.targets_of(samples), weights)
            _steps.learn_flow_curvature(
                self.point, self.flow_hessians, samples, proposal, self._vectors
            )
        self._accept_or_reject(self.point, self.plan, samples, proposal)

    def _simulate_steps(self, samples: Indices) -> Array:
        """Return the weights after a few steps that evaluate the radial maps, but not the flow.

        The samples keep their points, but their Hessians learn from the simulation. Those whose
        last step succeeded also adopt the simulation's model minimum and step size.
        """
        is_large = self.objective.hull.is_large
        point, plan = copy.deepcopy((self.point, self.plan))
        min_gain = _SIMULATED_STEP_TOL * self.plan.predicted_gain
        running = samples
        for step in range(_N_SIMULATED_STEPS_IN_LARGE_HULL if is_large else _N_SIMULATED_STEPS):
            if step > 0:
                self._minimise_models(point, plan, running)
            running = running[plan.predicted_gain[running] >= min_gain[running]]
            if not len(running):
                break
            proposal = self._extrapolate(running, _proposed_weights(point, plan, running))
            self._accept_or_reject(point, plan, running, proposal)

        # A sample that the model has just misled falls back on ever shorter straight steps.
        is_trusted = ~self.plan.last_step_failed[samples]
        trusted = samples[is_trusted]
        self.plan.model_minimum[trusted] = plan.model_minimum[trusted]
        self.plan.step_size[trusted] = plan.step_size[trusted]
        improved = is_trusted & (point.errors[samples] < self.point.errors[samples])
        straight_step = _proposed_weights(self.point, self.plan, samples)
        return np.where(improved[:, None], point.weights[samples], straight_step)

    def _extrapolate(self, samples: Indices, weights: Array) -> Point:
        """Predict the error and its gradient at some weights, from the exact radial scale there."""
        radial_scale, log_scale_gradient = self.objective.hull.radial_scale(weights)
        errors = np.empty(len(weights))
        gradient = np.empty_like(weights)
        proposal = Point(weights, errors, gradient, radial_scale, log_scale_gradient)
        _steps.extrapolate(self.point, self.flow_hessians, samples, proposal, self._vectors)
        return proposal

    def _minimise_models(self, point: Point, plan: Plan, samples: Indices) -> None:
        minimise_models(point, self.hessians, plan, samples, self._working_set, self._vectors)

    def _accept_or_reject(
        self, point: Point, plan: Plan, samples: Indices, proposal: Point
    ) -> None:
        _steps.accept_or_reject(point, self.hessians, plan, samples, proposal, self._vectors)


def _proposed_weights(point: Point, plan: Plan, samples: Indices) -> Array:
    weights = np.empty((len(samples), point.weights.shape[1]))
    _steps.propose(point, plan, samples, weights)
    return weights
