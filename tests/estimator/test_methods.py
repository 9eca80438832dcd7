import itertools

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from rieaa import RiemannianArchetypalAnalysis
from rieaa._learning.training.augmentation import warped
from rieaa._parts.grid import Grid
from rieaa.datasets import make_tree
from rieaa.model_selection import explained_variance
from tests.helpers import Shear, assert_on_simplex, blobs, quick, shared_fit

X, y = blobs(n_features=8)


@pytest.mark.parametrize("recipe", ["auto", "paper"])
@pytest.mark.parametrize("weights", ["ram", "iso", "relaxed"])
def test_project_equals_the_round_trip_through_weights(recipe, weights):
    model = shared_fit(quick(2, recipe=recipe), X, y).set_params(weights=weights)
    assert_on_simplex(model.transform(X))
    misses = np.abs(model.inverse_transform(model.transform(X)) - model.project(X)).max(axis=1)
    # The iso-correction's tolerance is an aim, which a rare arc misses.
    assert (misses > 1e-4).sum() <= (weights == "iso")
    assert misses.max() < 5e-3
    assert_allclose(model.inverse_transform(np.eye(6)), model.archetypes_, atol=1e-8)


@pytest.mark.parametrize("weights", ["ram", "iso"])
def test_named_weights_give_raw_sums(weights):
    model = quick(2, weights=weights).fit(X, np.array(["c", "a", "b"])[y])
    assert model.archetype_classes_.tolist() == list("aabbcc")
    assert_allclose(model.predict_proba(X), model.transform(X).reshape(-1, 3, 2).sum(axis=2))


def test_without_labels_archetypes_are_classes_and_the_score_is_explained_variance():
    model = quick().fit(X)
    assert_array_equal(model.predict(X), model.transform(X).argmax(axis=1))
    left = np.square(X - model.project(X)).sum() / np.square(X - X.mean(axis=0)).sum()
    assert explained_variance(model, X) == pytest.approx(1 - left)


@pytest.mark.parametrize("hull", ["flat", "star"])
def test_archetypes_are_latent_mixtures_of_training_rows(hull):
    model = quick(hull=hull).fit(X)
    flow, shares = model.geometry_.diffeomorphism.flow, model.archetype_sources_.toarray()
    assert_on_simplex(shares)
    assert_allclose(
        flow(torch.tensor(model.archetypes_)), shares @ flow(torch.tensor(X)).numpy(), atol=1e-8
    )


def test_geodesic_joins_its_ends_and_iso_evens_its_steps():
    model = quick(recipe="paper").fit(X, y)
    iso, plain = (model.geodesic(X[0], X[1], 60, iso=flag) for flag in (True, False))
    assert_allclose(iso[[0, -1]], X[:2], atol=1e-8)
    steps = [np.linalg.norm(np.diff(curve, axis=0), axis=1) for curve in (iso, plain)]
    assert steps[0].std() < 0.1 * steps[1].std()


def test_the_papers_tree_needs_no_flow():
    tree = make_tree(random_state=0)
    settings = {"recipe": "paper", "flow": "identity", "star_floor": 0.01, "contraction": 5}
    model = RiemannianArchetypalAnalysis(4, **settings, random_state=0).fit(tree.data)
    assert np.linalg.norm(model.archetypes_[:, None] - tree.archetypes, axis=2).min(0).max() < 0.2
    assert np.linalg.norm(model.geodesic(*model.archetypes_[:2]), axis=1).min() < 0.15


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(6, 4), (3, 4, 4)], ids=["grey", "colour"])
@pytest.mark.parametrize("recipe", ["auto", "paper"])
def test_images_go_through_the_multiscale_flow(shape, recipe):
    images, labels = blobs(30, np.prod(shape))
    model = quick(
        2, flow="multiscale", image_shape=shape, recipe=recipe, flow_steps=1, weights="iso"
    )
    weights = model.fit(images, labels).transform(images)
    assert model.score(images, labels) > 0.9
    assert_allclose(model.transform(images[:3]), weights[:3], atol=0.02)


def test_image_shift_moves_whole_images_and_repeats_their_edges():
    image = np.arange(40.0).reshape(2, 4, 5)
    moves = list(itertools.product([0], [-1, 0, 1], [-1, 0, 1]))
    changes = torch.zeros(9, 2, 3, dtype=torch.float64)
    changes[:, :, 2] = -2 * torch.tensor(moves)[:, [2, 1]].double() / torch.tensor([5, 4])
    moved = warped(torch.tensor(image).flatten().repeat(9, 1), Grid.of_images(image.shape), changes)
    expected = [ndimage.shift(image, move, order=0, mode="nearest").ravel() for move in moves]
    assert_allclose(moved, expected, atol=1e-12)


def test_image_shift_changes_a_fit_without_labels():
    images = blobs(60, 36)[0]
    fits = (quick(hull="curved", image_shape=(6, 6), image_shift=n).fit(images) for n in (0, 1))
    assert not np.allclose(*(model.project(images) for model in fits))


def test_own_flow_is_trained_on_a_copy():
    random = np.random.default_rng(0)
    along = random.normal(size=400)
    bent, flow = np.c_[along, 0.5 * along**2 + 0.1 * random.normal(size=400)], Shear()
    model = quick(2, flow=flow, recipe="paper", refine_steps=0, max_iter=50, learning_rate=0.03)
    (learned,) = (m for m in model.fit(bent).geometry_.modules() if isinstance(m, Shear))
    assert float(learned.bend) == pytest.approx(0.5, abs=0.05)
    assert flow.bend == 0
    assert model.loss_curve_[-1] < model.loss_curve_[0]


def test_training_stops_when_held_out_rows_stop_gaining():
    model = quick(recipe="paper", max_iter=500, n_iter_no_change=3, learning_rate=0.02).fit(X)
    assert 3 <= model.n_iter_ == len(model.loss_curve_) < 100


def test_verbose_shows_progress_and_silence_is_the_default(capsys):
    quick().fit(X, y)
    assert capsys.readouterr() == ("", "")
    quick(verbose=1).fit(X, y)
    assert "Flow training" in capsys.readouterr().err


def test_order_of_archetypes_does_not_depend_on_the_seed():
    data = make_tree(400, random_state=0).data * [3, 2, 1] @ np.triu(np.ones((3, 3)))
    first, second = (quick(4, hull="flat", random_state=s).fit(data).archetypes_ for s in (1, 2))
    assert_allclose(first, second, atol=0.2)


def test_fit_predict_is_fit_and_predict():
    data = blobs(n_features=2)[0]
    assert_array_equal(quick().fit_predict(data), quick().fit(data).predict(data))
