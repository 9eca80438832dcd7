"""A row has one set of weights, and every method speaks of those."""

import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_digits, make_blobs

from rieaa import RiemannianArchetypalAnalysis
from tests.helpers import assert_on_simplex, blobs, quick

# Most pixels have a wall at 0, which a bent hull runs into.
X, y = (part[:150] for part in load_digits(n_class=3, return_X_y=True))
FITS = {
    "labelled": {},
    "labelled images": {"image_shape": (8, 8)},
    "labelled flat": {"hull": "flat"},
    "labelled star": {"hull": "star"},
    "labelled paper": {"recipe": "paper"},
    **{hull: {"hull": hull, "use_labels": False} for hull in ("flat", "curved", "arms", "star")},
}


def assert_identities(model, X, tolerance=1e-4):
    weights, points = model.transform(X), model.project(X)
    assert_on_simplex(weights)
    sums = weights @ (model.archetype_classes_[:, None] == model.classes_)
    assert_array_equal(model.predict(X), model.classes_[sums.argmax(axis=1)])
    labelled = model._labelled
    if model.use_labels and model.weights == "auto" and labelled:
        probabilities = model.predict_proba(X)
        # Classes with equal sums may come in any order.
        ascending = np.lexsort((probabilities, sums), axis=1)
        ordered = np.take_along_axis(probabilities, ascending, axis=1)
        assert (np.diff(ordered) >= 0).all()
    elif model.use_labels:
        assert_allclose(model.predict_proba(X), sums, atol=1e-12)
    corrected = model.weights == "iso"
    # The iso-correction has a tolerance of its own.
    allowed = 50 * tolerance if corrected else tolerance
    if corrected and model.hull_ == "star":
        # Around the paper's star, two points can have the same iso weights.
        assert_allclose(model.transform(model.inverse_transform(weights)), weights, atol=allowed)
    else:
        assert_allclose(model.inverse_transform(weights), points, atol=allowed)
    archetypes = model.archetypes_
    if np.linalg.matrix_rank(archetypes - archetypes[0], tol=1e-3) == len(archetypes) - 1:
        assert_allclose(model.transform(archetypes), np.eye(len(archetypes)), atol=tolerance)
    if model.weights in ("ram", "iso") or (model.weights == "auto" and not labelled):
        assert_allclose(model.project(points), points, atol=tolerance)


@pytest.fixture(scope="module", params=FITS)
def fitted(request):
    return quick(2 + (request.param == "arms"), refine_steps=40, **FITS[request.param]).fit(X, y)


@pytest.mark.parametrize("weights", ["auto", "ram", "iso", "relaxed"])
def test_the_identities_hold(fitted, weights):
    rows = X[:40].copy()
    rows[:8, ::3] = np.nan
    assert_identities(copy.copy(fitted).set_params(weights=weights), rows)


@pytest.mark.slow
def test_rounding_seldom_picks_among_the_tied_weights_of_a_labelled_fit():
    rows, labels = make_blobs(600, cluster_std=3, random_state=1)
    model = RiemannianArchetypalAnalysis(6, random_state=0).fit(rows, labels)
    alone = np.vstack([model.transform(row[None]) for row in rows])
    assert np.mean(np.abs(alone - model.transform(rows)).max(axis=1) > 1e-6) < 0.01
    assert_allclose(model.inverse_transform(alone), model.project(rows), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("distance", "tolerance"), [(1e4, 1e-7), (1e6, 1e-5), (1e9, 1e-2)])
def test_classes_far_apart_keep_the_weights_within_them(distance, tolerance):
    rows, classes = blobs()
    rows = rows + distance * np.eye(5)[classes]
    model = quick(2).fit(rows, classes)
    alone = np.vstack([model.transform(row[None]) for row in rows[::10]])
    assert np.abs(alone - model.transform(rows)[::10]).max() < min(tolerance, 1e-6)
    assert np.abs(model.transform(model.archetypes_) - np.eye(6)).max() < tolerance
