import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from scipy import sparse
from sklearn import config_context

from tests.helpers import (
    Identity,
    blobs,
    quick,
    shared_fit,
    simplex,
    two_forks,
)

X, y = blobs()
FRAME = pd.DataFrame(X, columns=list("abcde"))
ROWS, CORNERS = simplex(200)


class NoInverse(Identity):
    def inverse(self, z):
        return 2 * z


class VaryingDeterminant(Identity):
    def forward(self, x):
        return x.asinh()

    def inverse(self, z):
        return z.sinh()


class Narrowing(Identity):
    def forward(self, x):
        return x[:, 1:]


class ForOtherFeatures(Identity):
    def forward(self, x):
        return x @ x.new_ones(2, 2)


@pytest.fixture
def no_training(monkeypatch):
    monkeypatch.setattr("rieaa._estimator.Fold", lambda *_: pytest.fail("Training started."))


@pytest.mark.usefixtures("no_training")
@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"n_archetypes": 0}, "n_archetypes"),
        ({"n_archetypes": 91}, "more than the number of rows.*fewer archetypes"),
        ({"archetypes": X[:3]}, "no classes"),
        ({"archetypes": X[:3, :2], "use_labels": False}, "2 features, but X has 5"),
        ({"weights": "fast"}, "weights"),
        ({"learning_rate": np.nan}, "learning_rate"),
        ({"image_shape": (2, 3)}, "6 values, but X has 5"),
        ({"image_shape": (5,)}, r"\(H, W\)"),
        ({"flow": "multiscale"}, "needs image_shape"),
        ({"image_shift": 1}, "image_shift needs image_shape"),
        ({"device": "cuda:99"}, "not available"),
        ({"device": "abacus"}, "not available"),
        ({"hull": "arms"}, "without labels"),
        ({"checkpoint": "folder", "random_state": None}, "integer random_state"),
        ({"flow": torch.nn.Identity()}, "`inverse` method"),
        ({"flow": Narrowing()}, "of the shape it was given"),
        ({"flow": ForOtherFeatures()}, "failed on .* 5 features"),
        ({"flow": NoInverse()}, "does not undo"),
        ({"flow": VaryingDeterminant()}, "same at every point"),
    ],
)
def test_bad_parameters_are_named_before_training(params, message):
    with pytest.raises(ValueError, match=message):
        quick(**params).fit(X, y)


@pytest.mark.usefixtures("no_training")
@pytest.mark.parametrize(
    ("data", "labels", "message"),
    [
        (FRAME.assign(c=np.nan), y, "nothing observed in column 'c'"),
        (FRAME.assign(d=np.inf), y, "infinity in column 'd'"),
        (FRAME.assign(day=pd.date_range("2020", periods=90)), y, "dates or times in column 'day'"),
        (pl.DataFrame({"a": X[:, 0], "day": [datetime.date.min] * 90}), y, "dates.*'day'"),
        (X, pd.Series(["a", None] * 45, dtype="string"), "missing labels.*row 1, 3"),
        (X, np.where(y, y, np.nan), "missing labels"),
        (np.ma.masked_greater(X, 3), y, "masked"),
        (X * 1e200, y, "overflows"),
        (FRAME.assign(town="Oslo"), y, r"text.*\['town'\].*OneHotEncoder"),
        (pl.DataFrame({"a": X[:, 0], "town": ["Oslo"] * 90}), y, r"text.*\['town'\]"),
        (np.zeros((90, 2), "datetime64[D]"), y, "dates or times"),
        ([[1.0, 2.0], [3.0]], None, "differ in shape"),
        (X, np.c_[y, y], "1d array.*use_labels=False"),
        (X, np.array(["a", 1] * 45, dtype=object), "mixed types"),
        (X, X[:, 0], "continuous.*use_labels=False"),
        (X, np.array(["a", None] * 45), "missing labels"),
    ],
)
def test_bad_data_are_named_before_training(data, labels, message):
    with pytest.raises(ValueError, match=message):
        quick().fit(data, labels)


def test_bad_calls_on_a_fitted_model_are_named():
    model = quick(hull="flat", outliers="keep").fit(FRAME)
    for call, message in [
        (lambda: model.transform(FRAME[list("bacde")]), "(?s)same order.*Reorder"),
        (lambda: model.transform(FRAME[list("abc")]), "missing"),
        (lambda: model.transform(FRAME * 1e200), "so large"),
        (lambda: model.inverse_transform(np.ones((1, 3))), "sum to 1"),
        (lambda: model.inverse_transform(np.eye(2)), r"shape \(n, 3\)"),
        (lambda: model.geodesic(X[0], X[1, :4]), "5 features"),
        (lambda: model.geodesic(FRAME.iloc[0], FRAME.iloc[1][::-1]), "feature names"),
        (lambda: model.geodesic(X[0], np.full(5, np.nan)), "must not hold NaN"),
        (lambda: model.geodesic(X[0], X[1], n_points=1), "n_points"),
        (lambda: model.set_params(weights="fast").predict(FRAME), "weights"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.usefixtures("no_training")
def test_a_fit_beyond_working_memory_is_refused_with_the_limit():
    with (
        config_context(working_memory=1),
        pytest.raises(MemoryError, match="working_memory is 1 MiB"),
    ):
        quick().fit(sparse.eye(1000, 5000, format="csr"))
    with pytest.raises(MemoryError, match="20000 archetypes.*working_memory"):
        quick(20_000).fit(np.zeros((20_000, 2)))


def test_a_result_beyond_the_machines_memory_is_refused():
    with pytest.raises(MemoryError, match="machine's memory"):
        quick(hull="flat").fit(X).sample(10**13)


@pytest.mark.usefixtures("no_training")
def test_negative_sample_weights_are_refused():
    with pytest.raises(ValueError, match="must not be negative"):
        quick().fit(X, y, sample_weight=y - 1)


@pytest.fixture
def model():
    return shared_fit(quick(hull="flat"), ROWS)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (ROWS[:0], "0 sample"),
        (ROWS[0], "Expected 2D array"),
        (ROWS[:, :7], "X has 7 features"),
        (ROWS.astype(complex), "Complex data"),
        (np.r_[ROWS, np.full((1, 8), -np.inf)], "infinity"),
        (np.r_[np.tile(ROWS, (50, 1)), np.full((1, 8), np.inf)], "infinity"),
    ],
)
def test_a_wrong_array_still_gets_its_error(model, given, message):
    with pytest.raises(ValueError, match=message):
        model.predict(given)


def test_a_plain_array_is_told_that_the_fit_had_names(model):
    model.feature_names_in_ = np.array(list("abcdefgh"), dtype=object)
    with pytest.warns(UserWarning, match="does not have valid feature names"):
        model.predict(ROWS[:1])


@pytest.mark.parametrize("wrong", [{"solver_max_iter": 500.0}, {"weights": ["ram"]}], ids=str)
def test_a_changed_parameter_is_checked_after_a_valid_one(model, wrong):
    model.predict(ROWS[:1])
    with pytest.raises(ValueError, match=f"'{next(iter(wrong))}' parameter"):
        model.set_params(**wrong).predict(ROWS[:1])


@pytest.mark.parametrize("series_shape", [None, 8, -1])
def test_a_scene_is_told_how_to_make_each_pixel_a_sample(series_shape):
    with pytest.raises(ValueError, match=r"X\.reshape\(-1, X\.shape\[-1\]\)"):
        quick(series_shape=series_shape).fit(ROWS.reshape(10, 20, 8))


@pytest.mark.parametrize("params", [{"hull": "arms"}, {"hull": "curved"}])
def test_samples_that_overflow_are_refused(params):
    model = shared_fit(quick(4, outliers="keep", **params), two_forks(200)[0])
    with pytest.raises(ValueError, match="so large"):
        model.transform(np.full((1, 6), 1e300))
