"""The float32 decoder, against the flow under autograd."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch.testing import assert_close

from rieaa.datasets import make_curved_tree
from rieaa.model_selection import explained_variance
from rieaa.ram import RiemannianArchetypalMapping
from rieaa.ram._decoder_kernel import tanh
from rieaa.ram._objective import make_objective
from tests.helpers import quick, with_missing

CURVED = [("curved", 6), ("curved", 140)]
ARMS = ("arms", 6)


@pytest.fixture(scope="module", params=[*CURVED, ARMS], ids=str)
def fitted(request):
    hull, width = request.param
    X = make_curved_tree(300, n_arms=3, n_features=width, random_state=0).data
    return quick(hull=hull, refine_steps=60, flow_width=32, weights="ram").fit(X), X


def projection_of(model):
    return model._projector(1).kind.runner.projection


@pytest.mark.parametrize("fitted", CURVED, indirect=True, ids=str)
def test_the_decoder_and_its_gradient_are_the_flows(fitted):
    exact = projection_of(fitted[0]).objective
    fast = exact.faster_objective
    weights = np.random.default_rng(0).dirichlet([0.3] * 3, 300)
    targets = exact.hull.archetypes[np.arange(300) % 3]
    assert_close(fast.decode(weights), exact.decode(weights), atol=2e-5, rtol=0)
    _, found = fast.errors_and_gradients(targets, weights)
    _, expected = exact.errors_and_gradients(targets, weights)
    # Weights sum to 1, so only the differences between their slopes mean anything.
    assert_allclose(np.diff(found), np.diff(expected), atol=1e-4 * np.abs(expected).max())


@pytest.mark.parametrize("fitted", CURVED, indirect=True, ids=str)
def test_the_decoder_treats_limits_and_missing_values_as_autograd_does(fitted):
    hull = projection_of(fitted[0]).hull
    rng = np.random.default_rng(0)
    weights = rng.dirichlet([0.3] * 3, 37)
    quartiles = torch.tensor([0.25, 0.75], dtype=torch.float64)
    limits = hull.decode(rng.dirichlet([0.3] * 3, 20)).quantile(quartiles, dim=0)
    exact = make_objective(hull, limits)
    targets = torch.tensor(with_missing(rng.normal(size=(37, hull.archetypes.shape[1]))))
    errors, gradient = exact.faster_objective.errors_and_gradients(targets, weights)
    expected_errors, expected = exact.errors_and_gradients(targets, weights)
    assert_allclose(errors, expected_errors, rtol=1e-4)
    # Rounding may put a point on the other side of a limit, where the gradient differs.
    misses = np.abs(np.diff(gradient) - np.diff(expected)).max(axis=1)
    assert np.median(misses) < 1e-4 * np.abs(expected).max()


def test_float32_converges_where_the_hull_dwarfs_the_errors():
    rng = np.random.default_rng(0)
    y = np.arange(400) % 2
    X = rng.lognormal(y[:, None] / 2, 2, (400, 6))
    model = quick(3, refine_steps=60, outliers="keep").fit(X, y)
    default = model.transform(X)
    assert_allclose(default, model.set_params(solver_tol=1e-12).transform(X), atol=1e-3)


def test_the_compiled_tanh_is_numpys():
    values = np.r_[np.linspace(-12, 12, 2001), 1e-20, 1e30].astype(np.float32)
    assert_allclose([tanh(value) for value in values], np.tanh(values), rtol=1e-6)


@pytest.mark.parametrize("fitted", [ARMS], indirect=True, ids=str)
def test_under_radial_maps_the_hull_is_that_of_the_whole_diffeomorphism(fitted):
    objective = projection_of(fitted[0]).objective
    assert objective.faster_objective is None
    weights = torch.tensor(np.random.default_rng(0).dirichlet([0.3] * 3, 300), requires_grad=True)
    archetypes = objective.hull.archetypes
    diffeomorphism = objective.hull.diffeomorphism
    points = diffeomorphism.inverse(weights @ diffeomorphism(archetypes))
    assert_close(objective.decode(weights.detach().numpy()), points, atol=1e-8, rtol=0)

    targets = archetypes[np.arange(300) % 3]
    error = (points.clamp(*objective.limits) - targets).square().sum() / 2
    (expected,) = torch.autograd.grad(error, weights)
    _, found = objective.errors_and_gradients(targets, weights.detach().numpy())
    assert_allclose(found, expected, atol=1e-6 * float(expected.abs().max()))


@pytest.mark.parametrize("weights", ["ram", "iso"])
def test_float32_does_not_tie_a_row_to_its_batch(fitted, weights):
    model, X = fitted[0].set_params(weights=weights, solver_tol="auto"), fitted[1]
    parts = [model.transform(part) for part in np.split(X, [1, 2, 5, 270])]
    assert_allclose(np.vstack(parts), model.transform(X), atol=1e-7)


def test_float32_reaches_the_error_of_float64(fitted):
    model, X = fitted[0].set_params(weights="ram"), fitted[1]
    rough, fine = (
        1 - explained_variance(model.set_params(solver_tol=tol), X) for tol in ("auto", 1e-10)
    )
    assert rough == pytest.approx(fine, rel=1e-5)


@pytest.mark.slow
def test_arcs_agree_with_finely_bisected_ones(fitted):
    mapping = RiemannianArchetypalMapping(fitted[0].geometry_, torch.tensor(fitted[0].archetypes_))
    weights = torch.tensor(fitted[0].set_params(weights="ram").transform(fitted[1][::4]))
    found, expected = mapping.iso_correct(weights), mapping.iso_correct(weights, tol=1e-7)
    assert_close(found, expected, atol=1e-3, rtol=0)
