"""A row is left out only when nothing else in the data supports it."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.datasets import load_breast_cancer
from sklearn.preprocessing import scale

import rieaa
from rieaa import DataWarning, RiemannianArchetypalAnalysis
from tests.helpers import quick, simplex

X = simplex(1000)[0]


def flat(count=3, **params):
    return quick(count, hull="flat", **params)


def with_column(values, probabilities):
    return np.c_[X, np.random.default_rng(0).choice(values, len(X), p=probabilities)]


@pytest.mark.slow
@pytest.mark.parametrize("columns", [2, np.arange(30) % 4], ids=["one", "any"])
def test_a_fill_value_becomes_a_missing_value_and_its_row_is_named_once(columns):
    spoilt, bad = simplex(3000)[0], np.arange(7, 3000, 100)
    incomplete = spoilt.copy()
    spoilt[bad, columns], incomplete[bad, columns] = -9999, np.nan
    given = spoilt.copy()
    with pytest.warns(DataWarning, match="3000 rows: rows 7, 107, .*outliers='keep'") as caught:
        model = flat().fit(given)
    assert len(caught) == 1
    assert_array_equal(given, spoilt)
    assert_array_equal(model.outliers_, bad)
    assert_array_equal(model.archetypes_, flat().fit(incomplete).archetypes_)
    assert_array_equal(model.score_samples(spoilt), model.score_samples(incomplete))


@pytest.mark.parametrize("form", [np.array, np.int32, np.float32, sparse.csr_array])
def test_a_row_with_one_gross_error_is_left_out_and_still_gets_weights(form):
    answers = X.round().clip(1, 5)
    answers[9, 1] = 44
    with pytest.warns(DataWarning, match="Left out 1 of 1000 rows"):
        model = flat().fit(form(answers))
    assert model.outliers_.tolist() == [9]
    assert model.archetypes_.max() <= 5
    assert model.transform(answers)[9].sum() == pytest.approx(1)
    assert model.impute(answers)[9, 1] == 44


def test_a_row_of_totals_is_named_if_it_has_an_archetype_to_itself():
    rng = np.random.default_rng(0)
    kinds = np.array([[70, 15, 10, 4, 1], [5, 60, 20, 10, 5], [10, 5, 15, 30, 40]])
    shops = rng.dirichlet([0.5] * 3, 200) @ kinds * rng.lognormal(3, 0.3, (200, 1))
    with pytest.warns(DataWarning, match="row 200"):
        flat().fit(scale(np.log1p(np.vstack([shops, shops.sum(axis=0)]))))


@pytest.mark.parametrize(
    "wild",
    [np.full((10, 8), -9999.0), 30 * np.random.default_rng(0).normal(size=(10, 8))],
    ids=["codes", "scattered"],
)
def test_rows_without_support_are_left_out(wild):
    with pytest.warns(DataWarning, match="Left out 10 of 1010 rows"):
        model = flat().fit(np.r_[X, wild])
    assert_array_equal(model.outliers_, 1000 + np.arange(10))
    assert_array_equal(model.archetypes_, flat().fit(X).archetypes_)


@pytest.mark.parametrize("form", [np.array, np.int32, np.float32, sparse.csr_array])
def test_a_fill_value_may_be_most_of_its_column(form):
    answers = X.round().clip(1, 5)
    answers[:600, 1] = -999
    with pytest.warns(DataWarning, match="in column 1 as a missing value, in 600 of 1000 rows"):
        model = flat().fit(form(answers))
    assert_array_equal(model.outliers_, np.arange(600))
    assert 1 <= model.archetypes_.min() <= model.archetypes_.max() <= 5


def saturated():
    table = X.copy()
    table[:100, 0] = 60
    table[:100, 3] += 1
    return table


def on_a_trail():
    return np.r_[X, X[:10] + np.linspace(0.1, 1, 10)[:, None] * np.arange(-12, 12, 3)]


REAL = {
    "top dose": with_column([0, 1, 10, 100, 1000], [0.3, 0.3, 0.3, 0.08, 0.02]) / ([1] * 8 + [40]),
    "far level": with_column([1, 2, 3, 50], [0.33, 0.33, 0.33, 0.01]),
    "rare flags": np.c_[X, 20 * np.eye(1000, 3)],
    "saturated group": saturated(),
    "trail": on_a_trail(),
    "pair": np.r_[X, X[0] + 20 + 0.1 * np.eye(2, 8)],
    "copies": np.r_[X, np.tile(np.arange(8) + 10, (10, 1))],
    **{
        law: getattr(np.random.default_rng(0), law)(size=(2000, 5))
        for law in ("normal", "exponential", "lognormal")
    },
}


@pytest.mark.parametrize("prepare", [np.array, scale])
@pytest.mark.parametrize("name", REAL)
@pytest.mark.filterwarnings("ignore:Kept repeated values", "ignore:An archetype describes")
def test_real_extremes_are_kept(name, prepare):
    table = prepare(REAL[name])
    assert not len((model := flat(4).fit(table)).outliers_)
    assert_array_equal(model.archetypes_, flat(4, outliers="keep").fit(table).archetypes_)


def test_a_rare_group_keeps_its_archetype():
    group = np.arange(8) + 10 + 0.1 * np.random.default_rng(0).normal(size=(10, 8))
    assert cdist(group, flat(4).fit(np.r_[X, group]).archetypes_).min() < 0.5


@pytest.mark.parametrize("change", [lambda x: 20 * x, lambda x: x + 50 * np.eye(8)[2]])
def test_a_doubtful_group_is_kept_and_named(change):
    with pytest.warns(DataWarning, match="Kept rows .* may be real: rows 0, 1, 2, "):
        model = flat().fit(np.r_[change(X[:12]), X[12:]])
    assert not len(model.outliers_)
    assert model.archetypes_.max() > 40


def test_a_rare_class_loses_no_row():
    rare = np.r_[30 * np.random.default_rng(0).normal(size=(3, 8)), X[:1] + 50 * np.eye(1, 8)]
    model = quick().fit(np.r_[X[1:200], rare], [0] * 199 + [1] * 4)
    assert not len(model.outliers_)
    assert_array_equal(model.predict(rare), [1] * 4)


@pytest.mark.parametrize("params", [{"outliers": "keep"}, {"recipe": "paper"}], ids=str)
def test_every_row_can_be_kept(params):
    model = flat(**params).fit(np.r_[X[:200], X[:1] + 50])
    assert not len(model.outliers_)
    assert model.archetypes_.max() > 50


def test_a_column_of_nothing_but_codes_is_a_quantity():
    model = flat().fit(with_column([97, 98, 99], [0.3, 0.3, 0.4]))
    assert not len(model.outliers_)


def test_many_varied_far_cells_are_kept_and_named():
    table = X.copy()
    table[:100, 2] = np.linspace(30, 50, 100)
    with pytest.warns(DataWarning, match="may be real: rows 0, 1, 2, "):
        assert not len(flat().fit(table).outliers_)


@pytest.mark.parametrize("column", [0, 2, 3, 8])
def test_a_spoilt_row_that_is_kept_still_scores_lowest(column):
    data = scale(load_breast_cancer().data[:, :10])
    data[5, column] = 60
    assert flat(outliers="keep").fit(data).score_samples(data).argmin() == 5


def test_a_far_group_is_kept_and_a_code_becomes_a_missing_value():
    X = simplex(300)[0]
    X[:6] += 40
    model = RiemannianArchetypalAnalysis(4, hull="flat", random_state=0)
    X[50, 2] = -9999
    with pytest.warns(rieaa.DataWarning, match="row 50"):
        model.fit(X)
    assert_array_equal(model.outliers_, [50])
    assert model.archetypes_.min() > 0
    assert np.abs(model.project(X[:6]) - X[:6]).mean() < 1.5
    with warnings.catch_warnings():
        warnings.simplefilter("error", rieaa.DataWarning)
        model.fit(X[100:])
