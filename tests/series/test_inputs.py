"""The forms in which series arrive."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV

from rieaa import DataWarning
from rieaa.inspection import bootstrap_stability
from rieaa.model_selection import hull_likelihood
from tests.helpers import quick

TIMES = np.linspace(0, 1, 60)
PURE = np.exp(-np.square((TIMES - np.array([[0.2], [0.5], [0.8]])) / 0.08)) + 0.1
RNG = np.random.default_rng(0)
X = RNG.normal(RNG.dirichlet([0.5] * 3, 200) @ PURE, 0.01)
# Only the first series has the full length.
LENGTHS = np.r_[60, RNG.integers(35, 55, 199)]
PADDED = np.where(np.arange(60) < LENGTHS[:, None], X, np.nan)
UNEQUAL = [series[:length] for series, length in zip(X, LENGTHS, strict=True)]


def flat(**params):
    return quick(hull="flat", **params)


@pytest.mark.parametrize("series_shape", [(2, 30), (-1, 30), [2, -1], np.array([2, 30])], ids=str)
def test_a_stack_of_series_is_read_as_its_flat_form(series_shape):
    stack = X.reshape(-1, 2, 30)
    model = flat(series_shape=series_shape).fit(stack)
    assert_array_equal(model.archetypes_, flat().fit(X).archetypes_)
    assert_array_equal(model.transform(list(stack[:3])), model.transform(X[:3]))
    assert_array_equal(model.geodesic(stack[0], stack[1:2]), model.geodesic(X[0], X[1]))


@pytest.mark.parametrize("shape", [(-1, 1, 60), (-1, 60, 1)])
def test_one_channel_may_have_an_axis_of_its_own(shape):
    assert flat(series_shape=-1).fit(X.reshape(shape)).n_features_in_ == 60


@pytest.mark.parametrize(
    ("params", "data", "message"),
    [
        ({"series_shape": 59}, X, "does not fit X"),
        ({"series_shape": (7, -1)}, X, "does not fit X"),
        ({"series_shape": (-1, -1)}, X, "one size may be -1"),
        ({"series_shape": 0}, X, "one size may be -1"),
        ({"series_shape": (1, 2, 30)}, X, "one size may be -1"),
        ({"series_shape": (2.0, 30)}, X, "one size may be -1"),
        ({"series_shape": 60, "image_shape": (6, 10)}, X, "exclude each other"),
        ({"series_shape": (2, 30)}, X.reshape(-1, 30, 2), "swapaxes"),
        ({"series_shape": -1}, X.reshape(-1, 2, 30), r"series_shape=X.shape\[1:\]"),
        ({}, X.reshape(-1, 2, 30), "set series_shape"),
    ],
)
def test_a_wrong_shape_is_refused_with_its_cause(params, data, message):
    with pytest.raises(ValueError, match=message):
        flat(**params).fit(data)


@pytest.mark.parametrize("image_shape", [(1, 60), (60, 1), (2, 1, 30)])
def test_an_image_with_a_side_of_one_is_pointed_to_series_shape(image_shape):
    with pytest.warns(DataWarning, match="set series_shape="):
        flat(image_shape=image_shape).fit(X)


@pytest.mark.parametrize(
    "given",
    [
        UNEQUAL,
        tuple(UNEQUAL),
        [series.tolist() for series in UNEQUAL],
        [series[None] for series in UNEQUAL],
        [pd.Series(series) for series in UNEQUAL],
        pd.Series(UNEQUAL),
        pd.DataFrame({"series": UNEQUAL}),
        pd.DataFrame({"series": list(X)}),
        pl.DataFrame({"series": [series.tolist() for series in UNEQUAL]}),
    ],
    ids=lambda given: type(given).__name__,
)
def test_unequal_or_nested_series_are_told_to_pad(given):
    with pytest.raises(ValueError, match="pad the shorter ones with NaN"):
        flat().fit(given)


def test_the_code_in_that_message_pads_the_series():
    frame = pd.DataFrame({"pulse": UNEQUAL})
    with pytest.raises(ValueError, match="pad") as refusal:
        flat().fit(frame)
    variables = {"np": np, "X": frame}
    exec("if True:\n" + str(refusal.value).split("\n\n")[1], variables)
    assert_array_equal(variables["padded"], PADDED)


@pytest.mark.parametrize("series_shape", [None, 60])
def test_a_search_survives_folds_without_the_longest_series(series_shape):
    grid = {"n_archetypes": [2, 3, 4]}
    search = GridSearchCV(flat(series_shape=series_shape), grid, scoring=hull_likelihood, cv=3)
    assert np.isfinite(search.fit(PADDED).cv_results_["mean_test_score"]).all()
    assert search.best_params_ == {"n_archetypes": 3}


def test_a_point_that_no_series_observes_repeats_its_neighbour_in_the_same_channel():
    data = X.copy()
    data[:, [0, 29, 30, 40]] = np.nan
    archetypes = flat(series_shape=(2, 30)).fit(data).archetypes_
    assert_allclose(archetypes[:, [0, 29, 30, 40]], archetypes[:, [1, 28, 31, 39]])


def test_an_empty_last_column_of_a_table_is_still_refused():
    with pytest.raises(ValueError, match="nothing observed in column 60"):
        flat().fit(np.c_[X, np.full(200, np.nan)])


@pytest.mark.parametrize("data", [PADDED, PADDED[:, ::-1]], ids=["at the end", "at the start"])
def test_stability_survives_resamples_that_miss_a_feature(data):
    stability = bootstrap_stability(flat().fit(data), data, n_resamples=4, random_state=0)
    assert np.isfinite(stability.archetypes).all()
    assert stability.weight_drift < 0.15
