"""Slips that would ruin a result in silence are named, and sound data are left in peace."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse, stats
from sklearn.datasets import load_iris
from sklearn.preprocessing import minmax_scale, scale

from rieaa import DataWarning
from rieaa._inputs import validation
from rieaa._inputs.far_samples import farthest_feature
from rieaa._inputs.row_numbers import find_row_numbers
from rieaa._inputs.table import Table
from tests.helpers import quick, shared_fit, simplex, with_missing

X, CORNERS = simplex(200)
RANGES = np.stack([X.min(axis=0), X.max(axis=0)])
IRIS = load_iris().data
COUNT = np.arange(200)
SOME = np.random.default_rng(0).permutation(200)[:120]
TIMES = np.linspace(0, 3, 200)


@pytest.fixture
def model():
    return shared_fit(quick(hull="flat"), X)


@pytest.mark.parametrize("method", ["transform", "predict", "project", "score"])
@pytest.mark.parametrize("n_samples", [1, 200])
def test_samples_in_another_unit_are_named_once_at_the_callers_line(model, method, n_samples):
    given = X[:n_samples] * np.where(np.arange(8) == 3, 100, 1)
    with pytest.warns(DataWarning, match="far outside the training data.*column 3,") as caught:
        getattr(model, method)(given)
    assert [warning.filename for warning in caught] == [__file__]


def test_a_loop_of_far_samples_warns_once(model):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        for factor in (100, 200):
            model.predict(factor * X[:1])
    assert len(caught) == 1


@pytest.mark.parametrize(
    "given",
    [
        X + 273,
        -X,
        scale(X),
        with_missing(10 * X),
        sparse.csr_array(10 * X),
        np.uint8(40 * X.clip(0)),
    ],
    ids=["offset", "sign", "scaled twice", "missing values", "sparse", "integers"],
)
def test_far_batches_of_any_form_are_found(given):
    assert farthest_feature(given, RANGES) is not None


@pytest.mark.parametrize(
    "given",
    [X, 1.2 * X, np.r_[X[:5], 1e6 * X[:1]], np.full((1, 8), np.nan)],
    ids=["training", "a little beyond", "one outlier", "nothing observed"],
)
def test_other_batches_are_not_far(given):
    assert farthest_feature(given, RANGES) is None


def test_score_samples_ranks_far_samples_without_a_warning(model):
    assert model.score_samples(100 * X[:2]).max() < model.score_samples(X).min()


def test_row_numbers_are_named_in_place_of_their_scale():
    frame = pd.DataFrame(X / 10).add_prefix("band ").assign(index=COUNT)
    with pytest.warns(DataWarning, match="'index' seems only to number the rows") as caught:
        quick(hull="flat").fit(frame)
    assert len(caught) == 1


def row_numbers_in(values):
    table = Table.whole(values)
    return find_row_numbers(table, table.summary()).tolist()


NUMBERED = {
    "from 1": np.c_[COUNT + 1, X],
    "identifiers": np.c_[10 * COUNT + 70_000, X],
    "split": np.c_[COUNT, X][SOME],
    "standardised": scale(np.c_[COUNT, X][SOME]).astype(np.float32),
    "from 0 to 1": minmax_scale(np.c_[COUNT, X]),
    "sparse": sparse.csr_array(np.c_[COUNT, X]),
    "sorted by class": scale(np.c_[COUNT[:150], IRIS]),
    "along a curve": np.c_[COUNT, np.sin(TIMES)],
}
MEASURED = {
    "uniform": np.random.default_rng(0).random((200, 50)),
    "distinct whole numbers": np.c_[np.random.default_rng(0).choice(10**4, 200, replace=False), X],
    "few rows": np.c_[COUNT, X][:12],
    "levels": np.c_[COUNT % 50, X],
    "ranks": stats.rankdata(X, axis=0),
    "time along a curve": np.c_[TIMES, np.sin(TIMES), np.cos(TIMES)],
    "years with a trend": np.c_[COUNT + 1800, TIMES**2],
}


@pytest.mark.parametrize("name", NUMBERED)
def test_row_numbers_are_found_in_any_disguise(name):
    assert row_numbers_in(NUMBERED[name]) == [0]


@pytest.mark.parametrize("name", MEASURED)
def test_measurements_are_no_row_numbers(name):
    assert row_numbers_in(MEASURED[name]) == []


def test_a_plain_array_is_neither_copied_nor_sent_through_scikit_learn(model, monkeypatch):
    monkeypatch.setattr(validation, "validate_data", None)
    assert validation.check_data(model, X) is X


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (X[:0], "0 sample"),
        (X[0], "Expected 2D array"),
        (X[:, :7], "X has 7 features"),
        (X.astype(complex), "Complex data"),
        (np.r_[X, np.full((1, 8), -np.inf)], "infinity"),
        (np.r_[np.tile(X, (50, 1)), np.full((1, 8), np.inf)], "infinity"),
    ],
)
def test_a_wrong_array_still_gets_its_error(model, given, message):
    with pytest.raises(ValueError, match=message):
        model.predict(given)


def test_a_plain_array_is_told_that_the_fit_had_names(model):
    model.feature_names_in_ = np.array(list("abcdefgh"), dtype=object)
    with pytest.warns(UserWarning, match="does not have valid feature names"):
        model.predict(X[:1])


@pytest.mark.parametrize("wrong", [{"solver_max_iter": 500.0}, {"weights": ["ram"]}], ids=str)
def test_a_changed_parameter_is_checked_after_a_valid_one(model, wrong):
    model.predict(X[:1])
    with pytest.raises(ValueError, match=f"'{next(iter(wrong))}' parameter"):
        model.set_params(**wrong).predict(X[:1])


@pytest.mark.parametrize("fill_value", [np.nan, 1.0])
def test_a_sparse_frame_keeps_the_value_that_it_omits(model, fill_value):
    given = np.where(np.eye(3, 8) > 0, fill_value, X[:3])
    frame = pd.DataFrame(given).astype(pd.SparseDtype(float, fill_value))
    assert_array_equal(model.transform(frame), model.transform(given))


@pytest.mark.parametrize("series_shape", [None, 8, -1])
def test_a_scene_is_told_how_to_make_each_pixel_a_sample(series_shape):
    with pytest.raises(ValueError, match=r"X\.reshape\(-1, X\.shape\[-1\]\)"):
        quick(series_shape=series_shape).fit(X.reshape(10, 20, 8))


@pytest.mark.parametrize("shape", ["image_shape", "series_shape"])
def test_known_archetypes_may_be_a_stack(shape):
    stack = CORNERS.reshape(3, 2, 4)
    model = quick(hull="flat", archetypes=stack, **{shape: (2, 4)})
    assert_array_equal(model.fit(X[:30]).archetypes_, CORNERS)
    with pytest.raises(ValueError, match="^archetypes .* has the shape"):
        model.set_params(archetypes=stack.swapaxes(1, 2)).fit(X[:30])


@pytest.mark.parametrize(
    ("shape", "remedy"), [("image_shape", "such pixels"), ("series_shape", "drop a channel")]
)
def test_an_unobserved_column_gets_a_remedy_that_suits_the_samples(shape, remedy):
    with pytest.raises(ValueError, match=f"nothing observed.*{remedy}") as caught:
        quick(**{shape: (2, 4)}).fit(np.where(np.arange(8) < 4, X, np.nan))
    assert "series_shape" not in str(caught.value)
