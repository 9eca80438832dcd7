"""Missing values, weights, duplicates and known archetypes."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.ensemble import AdaBoostClassifier
from sklearn.impute import KNNImputer

import rieaa
from rieaa._numerics.simplex import convex_weights
from rieaa._parts.factors import Factors
from rieaa.datasets import make_curved_tree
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


@pytest.mark.parametrize(("n_rows", "heaviest"), [(12, 25), (300, 1e5)])
@pytest.mark.parametrize("hull", ["flat", "curved"])
def test_the_density_weighs_rows_by_their_mass(n_rows, heaviest, hull):
    rows, mass = X[:n_rows], np.r_[heaviest, np.ones(n_rows - 1)]
    scores = quick(hull=hull).fit(rows, sample_weight=mass).score_samples(rows)
    covariance = np.cov(rows.T, aweights=mass, ddof=0)
    one_gaussian = -np.linalg.slogdet(2 * np.pi * np.e * covariance)[1] / 2
    # Twelve rows overfit one Gaussian, against which the density is regularised.
    assert np.average(scores, weights=mass) > one_gaussian - (8 if n_rows == 12 else 0)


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
@pytest.mark.parametrize("params", [{}, {"use_labels": False}, {"recipe": "paper"}], ids=str)
def test_weights_are_repeats_and_order_is_nothing(params):
    (data, y), random = blobs(), np.random.default_rng(0)
    counts = random.integers(0, 4, len(data))
    repeats = random.permutation(np.arange(len(data)).repeat(counts))
    weighted, repeated = (
        quick(**params).fit(data, y, counts),
        quick(**params).fit(data[repeats], y[repeats]),
    )
    assert_array_equal(weighted.transform(data), repeated.transform(data))
    assert_allclose(weighted.archetype_sources_ @ data, repeated.archetype_sources_ @ data[repeats])


def test_weights_move_the_fit_but_their_scale_does_not():
    mass = np.exp(X[:, 0])
    assert_allclose(
        flat(1).fit(X, sample_weight=mass).archetypes_[0], mass @ X / mass.sum(), atol=1e-2
    )
    once, often = quick().fit(X[:60]), quick().fit(X[:60].repeat(10, axis=0))
    assert_array_equal(once.archetypes_, often.archetypes_)


def test_a_boosted_model_learns_the_samples_that_the_first_one_missed():
    data, y = blobs(n_features=2)
    boosted = AdaBoostClassifier(quick(), n_estimators=2, random_state=0).fit(data, y)
    first, second = boosted.estimators_
    missed = first.predict(data) != y
    # The classes overlap, so about a fifth is missed. Guessing would miss two thirds.
    assert 0 < missed.mean() < 0.35
    # A second fit that ignored the weights would miss nearly all of them again.
    assert second.score(data[missed], y[missed]) > 0.5


def test_fit_predict_is_fit_and_predict():
    data = blobs(n_features=2)[0]
    assert_array_equal(quick().fit_predict(data), quick().fit(data).predict(data))


@pytest.mark.parametrize("hull", ["auto", "curved", "arms", "star"])
def test_known_archetypes_are_kept_in_order_and_stored(hull, tmp_path):
    known = CORNERS.mean(axis=0) + 1.5 * (CORNERS - CORNERS.mean(axis=0))
    model = quick(7, archetypes=pd.DataFrame(known), hull=hull).fit(X[:200])
    model.save(tmp_path / "model")
    for twin in (model, rieaa.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert_array_equal(twin.archetypes_, known)
        assert_allclose(twin.transform(known), np.eye(3), atol=1e-4)
        assert_allclose(twin.inverse_transform(np.eye(3)), known, atol=1e-8)
    assert hull != "auto" or model.hull_ == "flat"


def test_the_geometry_between_known_tips_is_learned():
    tree = make_curved_tree(500, random_state=0)
    model = rieaa.RiemannianArchetypalAnalysis(archetypes=tree.archetypes, random_state=0).fit(
        tree.data
    )
    assert cdist(model.geodesic(*tree.archetypes[:2]), tree.skeleton).min(axis=1).mean() < 0.08
