"""Training wide data in a span gives the gradients that training on all features gives."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from rieaa._learning.refinement import EncodedBatches
from rieaa._learning.span import Span
from rieaa._learning.training.adam import Adam
from rieaa._learning.training.batches import Pool
from rieaa.datasets import make_curved_tree
from tests.helpers import quick

TREE = make_curved_tree(60, n_arms=3, n_features=500, random_state=0)


def gradients_of_fit(hull, y, monkeypatch):
    """Return the gradient of each parameter in each step of a fit whose parameters never move."""
    gradients = []

    def record(optimiser, loss, rates):
        gradients.extend(torch.autograd.grad(loss, optimiser._parameters, materialize_grads=True))

    monkeypatch.setattr(Adam, "step", record)
    quick(hull=hull, refine_steps=2, flow_steps=1).fit(TREE.data, y)
    return gradients


@pytest.mark.parametrize(
    ("hull", "y"), [("arms", None), ("curved", TREE.target), ("star", TREE.target)]
)
def test_the_gradients_in_the_span_are_those_on_all_features(hull, y, monkeypatch):
    # Noise would be drawn differently in other coordinates.
    of_noise = Pool.of_noise
    monkeypatch.setattr(
        Pool, "of_noise", lambda size, like, _: of_noise(size, like, np.random.default_rng(0))
    )
    monkeypatch.setattr(EncodedBatches, "_perturbed", lambda self, X, rng: X)
    find_span = Span.of
    spans = []

    def recording_span(flow, points):
        spans.append(find_span(flow, points))
        return spans[-1]

    monkeypatch.setattr(Span, "of", recording_span)
    in_span = gradients_of_fit(hull, y, monkeypatch)
    assert max(len(span.basis) for span in spans) < 200

    monkeypatch.setattr(Span, "of", lambda flow, points: Span())
    on_all_features = gradients_of_fit(hull, y, monkeypatch)
    largest = max(float(gradient.abs().max()) for gradient in on_all_features)
    for found, expected in zip(in_span, on_all_features, strict=True):
        # The tips of a tree are parameters too, and are given in the span's coordinates.
        if found.shape != expected.shape:
            found = spans[-1].expand(found)
        assert_close(found, expected, atol=1e-4 * largest, rtol=1e-2)
