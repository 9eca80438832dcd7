"""Ordinary inputs that could be taken for something else without a word."""

import textwrap

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import compose, pipeline, preprocessing
from sklearn.datasets import load_breast_cancer, load_iris, load_wine
from sklearn.preprocessing import scale

import rieaa
from rieaa import DataWarning, RiemannianArchetypalAnalysis
from rieaa._parts.factors import Factors
from rieaa._parts.grid import Grid
from tests.helpers import Identity, blobs, quick, simplex

X, CORNERS = simplex(200)


def flat(count=3, **params):
    return quick(count, hull="flat", **params)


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


# The large values that are kept do dominate the other columns.
@pytest.mark.filterwarnings("ignore:The columns are on very different", "ignore:Kept repeated")
@pytest.mark.parametrize("values", [[97, 98, 99], [88], [999], [250, 900, 4000]], ids=str)
def test_no_value_that_could_be_real_is_changed(values):
    random = np.random.default_rng(0)
    table = random.normal(20, 5, (300, 5)).round()
    table[::10, 0] = random.choice(values, 30)
    model = flat().fit(table)
    assert not len(model.outliers_)
    assert model.archetypes_[:, 0].max() >= min(values) - 1


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame({"a": X[:, 0], "shop": pd.Categorical(np.arange(200) % 5)}),
        pd.DataFrame({"a": X[:, 0], "shop": (np.arange(200) % 5).astype(str)}),
        pl.DataFrame({"a": X[:, 0], "shop": (np.arange(200) % 5).astype(str)}),
    ],
    ids=["category", "digits as text", "polars"],
)
def test_categories_that_look_like_numbers_are_named(frame):
    with pytest.warns(DataWarning, match="'shop' holds categories.*OneHotEncoder"):
        flat().fit(frame)


def test_ordered_and_two_level_categories_are_quantities():
    grades, flags = pd.Categorical(np.arange(200) % 5, ordered=True), np.arange(200) % 2
    frame = pd.DataFrame({"grade": grades, "flag": pd.Categorical(flags)})
    assert flat().fit(frame).archetypes_[:, 0].max() == pytest.approx(4, abs=0.1)


def test_the_lines_in_the_error_about_text_mend_it():
    frame, model = pd.DataFrame({"a": X[:, 0], "town": ["Ayr", "Cork"] * 100}), flat()
    with pytest.raises(ValueError, match="text in the columns") as caught:
        model.fit(frame)
    space = vars(compose) | vars(pipeline) | vars(preprocessing) | {"model": model}
    exec(textwrap.dedent(str(caught.value).split("\n\n")[1]), space)
    assert space["model"].fit(frame).transform(frame).shape == (200, 3)


@pytest.mark.parametrize(
    ("known", "given"),
    [
        (np.arange(400.0, 408), np.arange(700.0, 708)),
        (
            pd.MultiIndex.from_product([list("ab"), [1, 2, 3, 4]]),
            pd.MultiIndex.from_product([list("ba"), [1, 2, 3, 4]]),
        ),
        (pd.date_range("2020", periods=8), pd.date_range("2021", periods=8)),
        (range(8), range(7, -1, -1)),
    ],
    ids=["numbers", "tuples", "dates", "positions"],
)
def test_other_column_labels_are_named(known, given, tmp_path):
    flat().fit(same := pd.DataFrame(X, columns=known)).save(tmp_path / "model")
    model, other = rieaa.load(tmp_path / "model"), pd.DataFrame(X, columns=given)
    assert_allclose(model.transform(same), model.transform(X))
    with pytest.warns(DataWarning, match="has the columns .* where the fit had"):
        model.transform(other)


@pytest.mark.parametrize(
    "known", [CORNERS / 100, CORNERS * 100, CORNERS + 273], ids=["smaller", "larger", "shifted"]
)
def test_known_archetypes_in_other_units_are_noticed(known):
    with pytest.warns(DataWarning, match="far from all rows, and may be in other units"):
        flat(archetypes=known).fit(X)


def test_autocast_changes_nothing():
    data, y = blobs()

    def outputs():
        model = quick(2).fit(data, y)
        return np.c_[model.project(data), model.transform(data), model.score_samples(data)]

    with torch.autocast("cpu"):
        inside = outputs()
        assert torch.is_autocast_enabled("cpu")
    assert_array_equal(inside, outputs())


def test_products_have_full_precision_during_a_call_and_the_users_after_it():
    seen = set()

    class Watcher(Identity):
        def forward(self, x):
            seen.add(torch.get_float32_matmul_precision())
            return x

    torch.set_float32_matmul_precision("high")
    try:
        quick(flow=Watcher()).fit(X).transform(X)
        assert (seen, torch.get_float32_matmul_precision()) == ({"highest"}, "high")
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.slow
@pytest.mark.parametrize("hidden", ["constant", "copy"])
def test_a_missing_value_that_hides_nothing_moves_no_probability(hidden):
    data, y = load_iris(return_X_y=True)
    data = np.c_[data, 0 * y if hidden == "constant" else data[:, 0]]
    model, incomplete = quick(2).fit(data, y), np.c_[data[:, :4], np.full(150, np.nan)]
    moves = np.abs(model.predict_proba(incomplete) - model.predict_proba(data))
    assert (moves.max() if hidden == "constant" else moves.mean()) < 0.01


def test_draws_for_a_missing_value_follow_the_conditional_gaussian():
    random = np.random.default_rng(0)
    loadings, noise = random.normal(size=(20, 200)), random.uniform(1, 4, 200)
    cov, row = loadings.T @ loadings + np.diag(noise**2), np.r_[np.full(190, np.nan), np.ones(10)]
    factors = Factors(loadings, noise, np.array([[-np.inf], [np.inf]]))
    ((_, (draws,)),) = factors.draws(row[None], np.zeros(200), n_draws=12)
    slopes = np.linalg.solve(cov[190:, 190:], cov[190:, :190])
    assert_allclose(draws.mean(axis=0), np.r_[slopes.sum(axis=0), row[190:]])
    left = np.trace(cov[:190, :190] - cov[:190, 190:] @ slopes)
    assert draws.var(axis=0).sum() == pytest.approx(left, rel=0.2)


@pytest.mark.parametrize("seed", range(8))
def test_with_missing_values_the_unit_does_not_matter(seed):
    data = load_iris().data
    data[np.random.default_rng(seed).random(data.shape) < 0.2] = np.nan
    assert_allclose(*(flat().fit_transform(unit * data) for unit in (1, 7.3)), atol=5e-3)


@pytest.mark.parametrize("column", [0, 2, 3, 8])
def test_a_spoilt_row_that_is_kept_still_scores_lowest(column):
    data = scale(load_breast_cancer().data[:, :10])
    data[5, column] = 60
    assert flat(outliers="keep").fit(data).score_samples(data).argmin() == 5


def test_a_row_of_missing_values_does_not_outscore_most_real_rows():
    data = scale(load_wine().data)
    model = flat().fit(data)
    assert model.score_samples(np.full((1, 13), np.nan)) < np.median(model.score_samples(data))
