import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch.autograd.functional import jacobian

from rieaa.ram import RiemannianArchetypalMapping
from rieaa.ram._curvature import Point, bfgs_update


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

    return point, coefficients, (root.T @ root)[None].numpy()


def test_the_model_is_exact_for_an_error_that_is_quadratic_in_the_coefficients(quadratic):
    point, _, curvature = quadratic
    here, there = point(0.1, 0.2, 0.3, 0.4), point(0.7, 0.05, 0.15, 0.1)
    predicted = here.extrapolate(
        curvature, there.weights, there.radial_scale, there.log_scale_gradient
    )
    assert_allclose(predicted.errors, there.errors)
    assert_allclose(predicted.gradient, there.gradient)


def test_steps_and_curvature_are_carried_over_by_autograds_jacobian(quadratic):
    point, coefficients, curvature = quadratic
    here, step = point(0.1, 0.2, 0.3, 0.4), np.array([[1.0, -2.0, 0.5, 0.5]])
    J = jacobian(coefficients, torch.tensor(here.weights[0])).numpy()
    assert_allclose(here.step_in_coefficients(step), step @ J.T)
    assert_allclose(here.hessian_in_weights(curvature), J.T @ curvature @ J)


def test_learning_meets_the_secant_equation_and_stays_positive_definite():
    curvature, step = np.tile(np.eye(3), (2, 1, 1)), np.array([[1.0, 2.0, 0.0]] * 2)
    seen = np.array([[3.0, 1.0, 1.0], [-3.0, -1.0, 1.0]])
    bfgs_update(curvature, step, seen)
    assert_allclose(curvature[0] @ step[0], seen[0])
    assert np.linalg.eigvalsh(curvature).min() > 0
