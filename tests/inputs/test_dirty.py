"""Gaps, outliers, weights, duplicates and known archetypes."""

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
from rieaa._numerics.factors import Factors
from rieaa._numerics.simplex import convex_weights
from rieaa.datasets import make_curved_tree
from tests.helpers import blobs, quick, simplex, with_gaps

X, CORNERS = simplex(1000)
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def flat(count=3, **params):
    return quick(count, hull="flat", **params)


def test_weights_fit_the_observed_entries_alone():
    model, asked = flat().fit(X), with_gaps(X[:20])
    for row, weights in zip(asked, model.transform(asked), strict=True):
        seen = ~np.isnan(row)
        assert_allclose(
            weights, convex_weights(row[None, seen], model.archetypes_[:, seen])[0], atol=1e-3
        )
    misses = (
        np.nansum(np.square(asked - guess)) for guess in (model.project(asked), X.mean(axis=0))
    )
    assert model.score(asked) == pytest.approx(1 - next(misses) / next(misses))


def test_impute_beats_neighbours_keeps_what_is_observed_and_stays_in_range():
    train, asked = with_gaps(X[:800], seed=1), with_gaps(X[800:])
    model, seen = flat().fit(train), ~np.isnan(asked)
    filled = model.impute(asked)
    assert_array_equal(filled[seen], asked[seen])
    assert (
        np.square(filled - X[800:]).sum()
        < np.square(KNNImputer().fit(train).transform(asked) - X[800:]).sum()
    )
    far = np.where(seen, np.nanmax(train, axis=0), model.impute(100 * asked))
    assert (far <= np.nanmax(train, axis=0)).all()
    errors = [
        cdist(CORNERS, m.archetypes_).min(axis=1).mean() for m in (model, flat().fit(X[:800]))
    ]
    assert errors[0] < 2 * errors[1]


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


@pytest.mark.parametrize(
    "form",
    [
        lambda X: pd.DataFrame(X).astype("Float64"),
        lambda X: pd.DataFrame(X).astype("Float64").astype(object),
        sparse.csr_array,
    ],
    ids=["NA", "NA among objects", "sparse"],
)
def test_every_kind_of_gap_is_nan(form):
    data, y = blobs()
    data = with_gaps(data)
    data[3] = np.nan
    expected, model = quick().fit(data, y), quick().fit(form(data), y)
    for method in ("transform", "predict_proba", "impute", "score_samples"):
        assert_allclose(getattr(model, method)(form(data)), getattr(expected, method)(data))
    assert model.score(form(data), y) > 0.8


@pytest.mark.parametrize("columns", [2, np.arange(30) % 8, slice(None)], ids=["one", "any", "all"])
@pytest.mark.parametrize("fault", [lambda x: -9999, lambda x: 20 * x], ids=["code", "typo"])
def test_corrupted_rows_are_left_out_named_once_and_ranked_lowest(fault, columns):
    spoilt, bad = simplex(3000)[0], np.arange(7, 3000, 100)
    clean = np.delete(spoilt, bad, axis=0)
    spoilt[bad, columns] = fault(spoilt[bad, columns])
    with pytest.warns(UserWarning, match="rows 7, 107, .*outliers='keep'") as caught:
        model = flat().fit(spoilt)
    assert len(caught) == 1
    assert_array_equal(model.outliers_, bad)
    assert_array_equal(model.archetypes_, flat().fit(clean).archetypes_)
    assert set(model.score_samples(spoilt).argsort()[:30]) == set(bad)


def test_outliers_can_be_kept():
    model = flat(outliers="keep").fit(np.r_[X, X[:1] + 50])
    assert not len(model.outliers_)
    assert model.archetypes_.max() > 50


@pytest.mark.parametrize("noise", [0, 0.1])
def test_a_rare_group_keeps_its_archetype(noise):
    group = np.arange(8) + 10 + noise * np.random.default_rng(0).normal(size=(10, 8))
    assert cdist(group, flat(4).fit(np.r_[X, group]).archetypes_).min() < 0.5


def test_a_small_far_class_is_no_outlier():
    model = quick().fit(np.r_[X[:200], 30 * X[:2]], [0] * 200 + [1] * 2)
    assert_array_equal(model.predict(30 * X[:2]), [1, 1])


@pytest.mark.parametrize("law", ["normal", "exponential", "lognormal"])
def test_clean_tails_are_no_outliers(law):
    assert not len(flat().fit(getattr(np.random.default_rng(0), law)(size=(2000, 5))).outliers_)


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


def test_boosting_and_fit_predict():
    data, y = blobs(n_features=2)
    assert (
        AdaBoostClassifier(quick(), n_estimators=2, random_state=0).fit(data, y).score(data, y)
        > 0.8
    )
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
