"""The default fit of images that are large enough to deform."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

import rieaa
from benchmarks.shapes import ellipse_sizes, ellipses
from rieaa import RiemannianArchetypalAnalysis
from rieaa._learning import deformation
from rieaa._learning.training.adam import Adam
from tests.helpers import assert_on_simplex

SIZES = ellipse_sizes(60, 0)
X, y = ellipses(SIZES, 13), SIZES[:, 0] > 0


def brief(count=3, **params):
    small = {"max_iter": 1, "batch_size": 2, "flow_width": 4, "n_scales": 1, "flow_steps": 1}
    small |= {"image_shape": (13, 13), "n_init": 1, "random_state": 0}
    return RiemannianArchetypalAnalysis(count, **small | params)


@pytest.fixture
def steps(monkeypatch):
    """The numbers of the steps of deformation training that were taken."""
    taken, loss = [], deformation.DeformationLoss.__call__

    def counted(objective, random, clock):
        taken.extend([clock.step] * torch.is_grad_enabled())
        return loss(objective, random, clock)

    monkeypatch.setattr(deformation.DeformationLoss, "__call__", counted)
    return taken


@pytest.mark.slow
def test_the_middle_of_two_shapes_is_the_shape_between_them():
    model = RiemannianArchetypalAnalysis(image_shape=(16, 16), max_iter=7, random_state=0)
    model.fit(ellipses(ellipse_sizes(200, 0), 16))
    starts, ends = np.split(ellipse_sizes(40, 1), 2)
    pairs = np.stack([ellipses(starts, 16), ellipses(ends, 16)], axis=1)
    middles = np.stack([model.geodesic(*pair, 3)[1] for pair in pairs])
    truth = ellipses((starts + ends) / 2, 16)
    assert np.square(middles - truth).sum() < 0.3 * np.square(pairs.mean(axis=1) - truth).sum()


@pytest.mark.slow
@pytest.mark.parametrize(("hull", "labels"), [("auto", None), ("auto", y), ("star", None)])
def test_a_model_of_odd_colour_images_keeps_its_identities_and_is_saved(hull, labels, tmp_path):
    colour = np.outer(X, [1, 0.5, 0.2]).reshape(len(X), -1)
    model = brief(hull=hull, image_shape=(13, 13, 3)).fit(colour, labels)
    assert (model.hull_, model.n_iter_) == ("curved" if hull == "auto" else hull, 1)
    assert_on_simplex(weights := model.transform(colour[:5]))
    assert_allclose(model.inverse_transform(weights), model.project(colour[:5]), atol=1e-4)
    assert_allclose(model.transform(model.archetypes_), np.eye(model.n_archetypes_), atol=0.02)
    assert 0 <= model.geodesic(*colour[:2]).min() <= model.archetypes_.max() <= 1
    model.save(tmp_path / "model")
    assert_array_equal(rieaa.load(tmp_path / "model").transform(colour[:5]), weights)


def test_archetypes_are_mixed_after_the_flow():
    model = brief().fit(X)
    chart = model.geometry_.diffeomorphism
    mixed = chart.inverse(torch.tensor(model.archetype_sources_ @ chart(torch.tensor(X)).numpy()))
    assert_allclose(model.archetypes_, mixed.numpy().clip(X.min(axis=0), X.max(axis=0)), atol=1e-4)


@pytest.mark.slow
def test_all_counts_share_one_training(steps, tmp_path):
    brief("auto").fit(X[:30])
    assert len(steps) == 50
    for count in (2, 3):
        brief(count, memory=tmp_path).fit(X)
    assert len(steps) == 100


@pytest.mark.slow
def test_a_broken_training_resumes(steps, tmp_path, monkeypatch):
    model, step = brief(max_iter=2, checkpoint=tmp_path), Adam.step

    def broken(*args):
        if len(steps) > 50:
            raise KeyboardInterrupt
        step(*args)

    with monkeypatch.context() as patch:
        patch.setattr(Adam, "step", broken)
        with pytest.raises(KeyboardInterrupt):
            model.fit(X)
    model.fit(X)
    assert steps[51:] == list(range(50, 100))
    assert_array_equal(model.archetypes_, brief(max_iter=2).fit(X).archetypes_)


@pytest.mark.parametrize(
    "params",
    [{"flow": "mlp"}, {"hull": "flat"}, {"recipe": "paper"}, {"image_shape": (1, 169)}],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:image_shape=.* has a side of 1")
def test_other_fits_of_images_are_not_trained_on_deformations(params, steps):
    brief(refine_steps=2, **params).fit(X[:12])
    assert not steps


@pytest.mark.slow
def test_the_unit_and_the_offset_of_the_pixels_do_not_matter():
    plain, scaled = (brief().fit(images).archetypes_ for images in (X, 255 * X + 7))
    assert_allclose((scaled - 7) / 255, plain, atol=0.02)
