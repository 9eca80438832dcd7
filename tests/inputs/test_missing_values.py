"""Missing values, in a fit and in later calls."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.datasets import load_iris, load_wine
from sklearn.impute import KNNImputer
from sklearn.preprocessing import scale

import rieaa
from rieaa._numerics.simplex import convex_weights
from rieaa._parts.factors import Factors
from rieaa.model_selection import explained_variance
from tests.helpers import blobs, quick, shared_fit, simplex, with_missing

X, CORNERS = simplex(1000)


def flat(count=3, **params):
    return quick(count, hull="flat", **params)


def test_weights_fit_the_observed_entries_alone():
    model, asked = shared_fit(flat(), X), with_missing(X[:20])
    for row, weights in zip(asked, model.transform(asked), strict=True):
        seen = ~np.isnan(row)
        assert_allclose(
            weights, convex_weights(row[None, seen], model.archetypes_[:, seen])[0], atol=1e-3
        )
    misses = (
        np.nansum(np.square(asked - guess)) for guess in (model.project(asked), X.mean(axis=0))
    )
    assert explained_variance(model, asked) == pytest.approx(1 - next(misses) / next(misses))


def test_impute_beats_neighbours_and_keeps_what_is_observed():
    train, asked = with_missing(X[:800], seed=1), with_missing(X[800:])
    model, seen = flat().fit(train), ~np.isnan(asked)
    filled = model.impute(asked)
    assert_array_equal(filled[seen], asked[seen])
    assert (
        np.square(filled - X[800:]).sum()
        < np.square(KNNImputer().fit(train).transform(asked) - X[800:]).sum()
    )
    errors = [
        cdist(CORNERS, m.archetypes_).min(axis=1).mean() for m in (model, flat().fit(X[:800]))
    ]
    assert errors[0] < 2 * errors[1]


@pytest.mark.parametrize("share_in_training", [0, 0.3])
@pytest.mark.parametrize("units", [np.ones(20), np.geomspace(0.1, 10, 20)], ids=["same", "mixed"])
def test_independent_features_are_imputed_as_well_as_by_their_means(share_in_training, units):
    random = np.random.default_rng(0)
    train, truth = np.split(random.normal(size=(400, 20)) * units, [100])
    train[random.random(train.shape) < share_in_training] = np.nan
    asked = with_missing(truth)
    error, of_mean = (
        np.linalg.norm(((guess - truth) / units)[np.isnan(asked)])
        for guess in (flat().fit(train).impute(asked), np.nanmean(train, axis=0))
    )
    assert error < 1.03 * of_mean


def test_a_sample_that_breaks_a_relation_gets_no_absurd_value():
    parts = np.random.default_rng(0).random((200, 3))
    model = flat().fit(np.c_[parts, parts @ [1, 1, 1e-4]])
    obeying, breaking = model.impute([[0.5, 0.5, np.nan, 1.00009], [0.5, 0.5, np.nan, 1.2]])
    assert obeying[2] == pytest.approx(0.9, abs=0.01)
    assert 0 <= breaking[2] <= 1


def test_a_row_beyond_the_training_range_is_not_cut_back():
    random = np.random.default_rng(0)
    line = random.uniform(1, 10, (200, 1)) * [1, 2, 3] + 0.05 * random.normal(size=(200, 3))
    filled = flat(2).fit(line).impute([[15, np.nan, 45], [-5, np.nan, -15]])
    assert filled[:, 1] == pytest.approx([30, -10], abs=0.2)


def test_a_known_archetype_is_imputed_as_itself():
    inner = np.random.default_rng(0).dirichlet([5] * 3, 300) @ CORNERS
    asked = np.where(np.eye(3, 8), np.nan, CORNERS)
    assert_allclose(flat(archetypes=CORNERS).fit(inner).impute(asked), CORNERS, atol=1e-4)


def test_imputed_and_sampled_counts_stay_non_negative_and_ratings_on_their_scale():
    counts = np.random.default_rng(0).poisson((X - 1).clip(min=0) ** 2).astype(float)
    model = flat().fit(counts)
    assert model.sample(500).min() == model.impute(with_missing(3 * counts)).min() == 0
    ratings = (2 * X - 3).round().clip(1, 5)
    filled = flat().fit(ratings).impute(with_missing(ratings))
    assert (filled.min(), filled.max()) == (1, 5)


@pytest.mark.parametrize(("width", "n_rows", "share"), [(6, 300, 0.2), (60, 40, 0.05)])
@pytest.mark.parametrize("unit", ["same", "mixed"])
def test_imputation_respects_a_total(width, n_rows, share, unit):
    random = np.random.default_rng(0)
    parts = random.gamma(300 * random.dirichlet([0.5] * 3, n_rows) @ random.random((3, width)) ** 4)
    units = random.uniform(0.5, 2, width) if unit == "mixed" and n_rows > width else np.ones(width)
    table = 100 * parts / parts.sum(axis=1, keepdims=True) * units
    asked = np.where(random.random(table.shape) < share, np.nan, table)
    filled = flat().fit(np.r_[table[: n_rows // 2], asked[n_rows // 2 :]]).impute(asked)
    assert_allclose((filled / units).sum(axis=1), 100, atol=1e-4)
    assert filled.min() >= 0


@pytest.mark.parametrize("labelled", [False, True])
def test_blank_rows_change_no_fit(labelled):
    data, y = blobs()
    padded, more = np.r_[np.full((300, 5), np.nan), data], np.r_[np.arange(300) % 3, y]
    plain, model = (
        quick(use_labels=labelled).fit(data, y),
        quick(use_labels=labelled).fit(padded, more),
    )
    for method in ("transform", "score_samples"):
        assert_array_equal(getattr(model, method)(data), getattr(plain, method)(data))
    with pytest.raises(ValueError, match="nothing observed"):
        model.fit(padded[:300], more[:300])


def test_columns_that_are_never_observed_together_are_named():
    halves = X[:300].copy()
    halves[:120, :3] = halves[120:240, 3:] = np.nan
    with pytest.warns(rieaa.DataWarning, match="3, 4, 5, 6, 7 are never|0, 1, 2 are never"):
        flat().fit(halves[:240])
    assert cdist(CORNERS, flat().fit(halves).archetypes_).min(axis=1).max() < 0.5


def test_factors_give_the_gaussian_conditional_mean():
    random = np.random.default_rng(0)
    loadings, noise, row = (
        random.normal(size=(2, 5)),
        random.uniform(0.5, 1, 5),
        random.normal(size=5),
    )
    covariance = loadings.T @ loadings + np.diag(noise**2)
    expected = covariance[:2, 2:] @ np.linalg.solve(covariance[2:, 2:], row[2:])
    row[:2] = np.nan
    factors = Factors(loadings, noise, np.array([[-99.0], [99.0]]))
    assert_allclose(factors.complete(row[None], np.zeros(5))[0, :2], expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    "form",
    [
        lambda X: pd.DataFrame(X).astype("Float64"),
        lambda X: pd.DataFrame(X).astype("Float64").astype(object),
        lambda X: pd.DataFrame(X).astype("Float64").astype(object).to_numpy(),
        lambda X: pd.DataFrame(X).astype("Float64").astype(object).to_numpy().tolist(),
        sparse.csr_array,
    ],
    ids=["NA", "NA among objects", "NA in an array", "NA in lists", "sparse"],
)
def test_every_kind_of_missing_value_is_nan(form):
    data, y = blobs()
    data = with_missing(data)
    data[3] = np.nan
    expected, model = shared_fit(quick(), data, y), quick().fit(form(data), y)
    for method in ("transform", "predict_proba", "impute", "score_samples"):
        assert_allclose(getattr(model, method)(form(data)), getattr(expected, method)(data))
    assert model.score(form(data), y) > 0.8


@pytest.mark.slow
@pytest.mark.parametrize("hidden", ["constant", "copy"])
def test_a_missing_value_that_hides_nothing_moves_no_probability(hidden):
    data, LABELS = load_iris(return_X_y=True)
    data = np.c_[data, 0 * LABELS if hidden == "constant" else data[:, 0]]
    model, incomplete = quick(2).fit(data, LABELS), np.c_[data[:, :4], np.full(150, np.nan)]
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


def test_a_row_of_missing_values_does_not_outscore_most_real_rows():
    data = scale(load_wine().data)
    model = flat().fit(data)
    assert model.score_samples(np.full((1, 13), np.nan)) < np.median(model.score_samples(data))


@pytest.mark.parametrize(
    ("shape", "remedy"), [("image_shape", "such pixels"), ("series_shape", "drop a channel")]
)
def test_an_unobserved_column_gets_a_remedy_that_suits_the_samples(shape, remedy):
    with pytest.raises(ValueError, match=f"nothing observed.*{remedy}") as caught:
        quick(**{shape: (2, 4)}).fit(np.where(np.arange(8) < 4, X, np.nan))
    assert "series_shape" not in str(caught.value)
