"""The solver's compiled steps, against autograd and against plain NumPy with whole matrices."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from torch.autograd.functional import jacobian

from rieaa._numerics.working_set import WorkingSet
from rieaa.ram import RiemannianArchetypalMapping, _steps
from rieaa.ram._model_minimum import minimise_models
from rieaa.ram._state import MAX_HESSIAN_TERMS, Hessians, Plan, Point

ONLY_SAMPLE = np.arange(1)
# Few archetypes have a whole Hessian for each sample, and many have terms.
SIZES = [5, MAX_HESSIAN_TERMS + 1]


def plain_bfgs(hessian, step, change):
    """Powell's damped update, as in Nocedal and Wright, Procedure 18.2."""
    expected = hessian @ step
    if step @ change < 0.2 * step @ expected:
        share = 0.8 * (step @ expected) / (step @ expected - step @ change)
        change = share * change + (1 - share) * expected
    added = np.outer(change, change) / (step @ change)
    return hessian + added - np.outer(expected, expected) / (step @ expected)


def whole_matrix(hessians):
    terms = hessians.terms[0, : hessians.n_terms[0]]
    return hessians.base[0] + terms[::2].T @ terms[::2] - terms[1::2].T @ terms[1::2]


def plain_point(weights, error, gradient):
    """A point of one sample, without radial maps."""
    arrays = (np.array([values], dtype=float) for values in (weights, error, gradient))
    return Point(*arrays, np.ones((1, 1)), np.empty((1, 0)))


def random_hessian(size, rng):
    root = rng.normal(size=(size, 2 * size))
    return root @ root.T / size


def judge(point, hessians, proposal):
    plan = Plan.starting_at(point.weights)
    plan.step_size[:] = 0.5
    vectors = np.empty((3, point.weights.shape[1]))
    _steps.accept_or_reject(point, hessians, plan, ONLY_SAMPLE, proposal, vectors)
    return plan


def teach(hessians, n_steps, rng):
    """Take random steps that lower the error, and return the plain Hessian after each."""
    size = hessians.base.shape[1]
    expected = [whole_matrix(hessians)]
    point = plain_point(rng.dirichlet(np.ones(size)), 0, np.zeros(size))
    for count in range(n_steps):
        step = rng.dirichlet(np.ones(size)) - point.weights[0]
        # Every third step finds negative curvature, which has to be damped.
        change = (-1 if count % 3 == 2 else 2) * step + 0.1 * step.std() * rng.normal(size=size)
        proposal = plain_point(point.weights[0] + step, -count - 1, point.gradient[0] + change)
        judge(point, hessians, proposal)
        if count == MAX_HESSIAN_TERMS // 2 and size > MAX_HESSIAN_TERMS:
            expected[-1] = expected[0]
        expected.append(plain_bfgs(expected[-1], step, change))
    return expected


def model_minimum(point, hessians):
    size = point.weights.shape[1]
    plan = Plan.starting_at(point.weights)
    work = WorkingSet.allocate(size)
    minimise_models(point, hessians, plan, ONLY_SAMPLE, work, np.empty((3, size)))
    return plan.model_minimum[0], plan.predicted_gain[0]


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("n_steps", [6, MAX_HESSIAN_TERMS // 2 + 3])
def test_learning_is_damped_bfgs_and_terms_start_again_when_they_run_out(size, n_steps):
    rng = np.random.default_rng(0)
    hessians = Hessians.starting_from(random_hessian(size, rng), n_samples=1)
    expected = teach(hessians, n_steps, rng)[-1]
    assert_allclose(whole_matrix(hessians), expected, atol=1e-9)
    assert np.linalg.eigvalsh(expected).min() > 0


@pytest.mark.parametrize(
    ("error", "moves", "learns", "step_size"),
    [(0.5, True, True, 0.7), (2, False, True, 0.25), (99, False, False, 0.15)]
    + [(np.nan, False, False, 0.15)],
)
def test_a_step_is_kept_rejected_or_ignored(error, moves, learns, step_size):
    point = plain_point([1, 0], 1, [0, -1])
    hessians = Hessians.starting_from(np.eye(2), n_samples=1)
    plan = judge(point, hessians, plain_point([0, 1], error, [-2, 2]))
    assert point.weights.tolist() == [[0, 1] if moves else [1, 0]]
    assert plan.last_step_failed[0] != moves
    assert np.array_equal(whole_matrix(hessians), np.eye(2)) != learns
    assert plan.step_size[0] == pytest.approx(step_size)


@pytest.mark.parametrize("size", SIZES)
def test_the_minimum_over_a_working_set_is_optimal_for_all_archetypes(size):
    rng = np.random.default_rng(0)
    hessians = Hessians.starting_from(random_hessian(size, rng), n_samples=1)
    hessian = teach(hessians, 4, rng)[-1]
    weights, gradient = np.eye(size)[0], 0.02 * rng.normal(size=size)
    gradient[0] = 2
    minimum, gain = model_minimum(plain_point(weights, 1, gradient), hessians)
    step = minimum - weights
    slopes = gradient + hessian @ step
    assert (minimum > 0).sum() > min(size // 2, 10)
    assert_allclose(slopes[minimum > 0], slopes.min(), atol=1e-10)
    assert gain == pytest.approx(-gradient @ step - step @ hessian @ step / 2)


@pytest.fixture
def quadratic(river):
    """An error that is exactly quadratic in the coefficients, evaluated by autograd."""
    hull = RiemannianArchetypalMapping(river.geometry, river.corners)._hull
    root = torch.tensor(np.random.default_rng(0).normal(size=(4, 4)))

    def coefficients(weights):
        return weights * hull.radial.inverse_factor(weights[None] @ hull.vertices)[0]

    def error(weights):
        return (root @ coefficients(weights) - 1).square().sum() / 2

    def point(*values):
        weights = torch.tensor(values, dtype=torch.float64)
        known = (part[None].numpy() for part in (weights, error(weights), jacobian(error, weights)))
        return Point(*known, *hull.radial_scale(weights[None].numpy()))

    return point, coefficients, (root.T @ root).numpy()


def test_the_model_is_exact_for_an_error_that_is_quadratic_in_the_coefficients(quadratic):
    point, _, curvature = quadratic
    here, there = point(0.1, 0.2, 0.3, 0.4), point(0.7, 0.05, 0.15, 0.1)
    hessians = Hessians.starting_from(curvature, n_samples=1)
    predicted = there._replace(errors=np.zeros(1), gradient=np.zeros((1, 4)))
    _steps.extrapolate(here, hessians, ONLY_SAMPLE, predicted, np.empty((3, 4)))
    assert_allclose(predicted.errors, there.errors)
    assert_allclose(predicted.gradient, there.gradient)

    # So a step has nothing to teach it.
    _steps.learn_flow_curvature(here, hessians, ONLY_SAMPLE, there, np.empty((3, 4)))
    assert_allclose(whole_matrix(hessians), curvature)


def test_steps_and_curvature_are_carried_over_by_autograds_jacobian(quadratic):
    point, coefficients, curvature = quadratic
    here = point(0.1, 0.2, 0.3, 0.4)
    hessians = Hessians.starting_from(curvature, n_samples=1)
    J = jacobian(coefficients, torch.tensor(here.weights[0])).numpy()

    def model(weights):
        step = weights - here.weights[0]
        return here.gradient[0] @ step + step @ J.T @ curvature @ J @ step / 2

    sums_to_one = {"type": "eq", "fun": lambda weights: weights.sum() - 1}
    best = minimize(model, here.weights[0], bounds=[(0, 1)] * 4, constraints=sums_to_one, tol=1e-12)
    minimum, gain = model_minimum(here, hessians)
    assert gain == pytest.approx(-best.fun, rel=1e-6)
    assert gain == pytest.approx(-model(minimum))

    # A step in the weights teaches the Hessian through the Jacobian at its end.
    there = point(0.15, 0.2, 0.25, 0.4)._replace(errors=np.zeros(1))
    J = jacobian(coefficients, torch.tensor(there.weights[0])).numpy()
    step = J @ (there.weights - here.weights)[0]
    change = np.linalg.solve(J.T, (there.gradient - here.gradient)[0])
    judge(here, hessians, there)
    assert_allclose(whole_matrix(hessians), plain_bfgs(curvature, step, change))
