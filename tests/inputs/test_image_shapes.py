"""The channels of images may come first or last."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

import rieaa
from rieaa import RiemannianArchetypalAnalysis
from rieaa._parts.grid import Grid


@pytest.mark.parametrize(
    ("sizes", "expected"),
    [
        ((9, 2), (1, 9, 2, False)),
        ((3, 9, 8), (3, 9, 8, False)),
        ((3, 9, 3), (3, 9, 3, False)),
        ((16, 4, 4), (16, 4, 4, False)),
        ((9, 8, 1), (1, 9, 8, True)),
        ((9, 8, 4), (4, 9, 8, True)),
        ((9, 9, 6), (6, 9, 9, True)),
    ],
)
def test_the_channels_are_found_at_either_end(sizes, expected):
    shape, rows = Grid.of_images(sizes), np.arange(np.prod(sizes))[None]
    assert shape == Grid(*expected)
    images = np.moveaxis(rows.reshape(sizes), -1, 0) if expected[3] else rows.reshape(expected[:3])
    assert_array_equal(shape.fold(rows)[0], images)
    assert_array_equal(shape.flatten(shape.fold(rows)), rows)


@pytest.mark.slow
def test_bars_in_colour_are_told_apart_with_the_channels_last(tmp_path):
    random, y = np.random.default_rng(0), np.arange(400) % 2
    images = 0.25 * random.normal(size=(400, 9, 10, 3))
    for image, level, (top, left) in zip(images, y, random.integers(5, size=(400, 2)), strict=True):
        image[(top + 2, slice(left, left + 5)) if level else (slice(top, top + 5), left + 2)] += 0.8
    model = RiemannianArchetypalAnalysis(1, image_shape=(9, 10, 3), refine_steps=0, random_state=0)
    model.fit(images[:200], y[:200]).save(tmp_path / "model")
    assert rieaa.load(tmp_path / "model").score(images[200:], y[200:]) > 0.95


def test_the_image_flow_is_the_same_with_the_channels_first_or_last():
    last = np.random.default_rng(0).random((20, 6, 6, 3)) + [0, 1, 2]
    flows = (
        rieaa.flows.multiscale_flow(rows, images.shape[1:], torch.Generator().manual_seed(0))(rows)
        for images in (last, last.transpose(0, 3, 1, 2))
        for rows in [torch.tensor(images).flatten(1).float()]
    )
    assert_allclose(*(latent.detach() for latent in flows), atol=1e-4)
