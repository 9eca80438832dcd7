"""The float32 decoder, against the flow under autograd."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch.testing import assert_close

from rieaa.datasets import make_curved_tree
from tests.helpers import quick


@pytest.fixture(scope="module", params=[("curved", 6), ("curved", 140), ("arms", 6)], ids=str)
def fitted(request):
    hull, width = request.param
    X = make_curved_tree(300, n_arms=3, n_features=width, random_state=0).data
    return quick(hull=hull, refine_steps=60, flow_width=32, weights="ram").fit(X), X


def test_the_decoder_and_its_gradient_are_the_flows(fitted):
    hull = fitted[0]._projector()._mapping._hull
    weights = np.random.default_rng(0).dirichlet([0.3] * 3, 300)
    rows = hull.archetypes[np.arange(300) % 3]
    assert (hull.quick().decoder is not None) == hull.radial.is_identity
    assert_close(hull.quick().decode(weights), hull.decode(weights), atol=2e-5, rtol=0)
    found, expected = (h.errors_and_gradients(rows, weights)[1] for h in (hull.quick(), hull))
    # Weights sum to 1, so only the differences between their slopes mean anything.
    assert_allclose(np.diff(found), np.diff(expected), atol=1e-4 * np.abs(expected).max())


@pytest.mark.parametrize("weights", ["ram", "iso"])
def test_float32_does_not_tie_a_row_to_its_batch(fitted, weights):
    model, X = fitted[0].set_params(weights=weights, solver_tol="auto"), fitted[1]
    parts = [model.transform(part) for part in np.split(X, [1, 2, 5, 270])]
    assert_allclose(np.vstack(parts), model.transform(X), atol=1e-7)


def test_float32_reaches_the_error_of_float64(fitted):
    model, X = fitted[0].set_params(weights="ram"), fitted[1]
    rough, fine = (1 - model.set_params(solver_tol=tol).score(X) for tol in ("auto", 1e-10))
    assert rough == pytest.approx(fine, rel=1e-5)


@pytest.mark.slow
def test_arcs_agree_with_finely_bisected_ones(fitted):
    mapping = fitted[0]._projector()._mapping
    weights = torch.tensor(fitted[0].set_params(weights="ram").transform(fitted[1]))
    found, expected = mapping.iso_correct(weights), mapping.iso_correct(weights, tol=1e-7)
    assert_close(found, expected, atol=1e-3, rtol=0)
