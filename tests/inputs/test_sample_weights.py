"""A sample weight acts as that many copies of its sample."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.ensemble import AdaBoostClassifier
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from tests.helpers import assert_on_simplex, blobs, quick, simplex

X, CORNERS = simplex(1000)
BLOBS, LABELS = blobs()


def flat(count=3, **params):
    return quick(count, hull="flat", **params)


@pytest.mark.parametrize(("n_rows", "heaviest"), [(12, 25), (300, 1e5)])
@pytest.mark.parametrize("hull", ["flat", "curved"])
def test_the_density_weighs_rows_by_their_mass(n_rows, heaviest, hull):
    rows, mass = X[:n_rows], np.r_[heaviest, np.ones(n_rows - 1)]
    scores = quick(hull=hull).fit(rows, sample_weight=mass).score_samples(rows)
    covariance = np.cov(rows.T, aweights=mass, ddof=0)
    one_gaussian = -np.linalg.slogdet(2 * np.pi * np.e * covariance)[1] / 2
    # Twelve rows overfit one Gaussian, against which the density is regularised.
    assert np.average(scores, weights=mass) > one_gaussian - (8 if n_rows == 12 else 0)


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


def test_routed_weights_that_miss_the_model_are_named():
    with config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(StandardScaler().set_fit_request(sample_weight=True), quick(1))
        with pytest.raises(UnsetMetadataPassedError, match="set_fit_request"):
            pipeline.fit(BLOBS, LABELS, sample_weight=1.0 * (LABELS > 0))
        pipeline[-1].set_fit_request(sample_weight=True)
        pipeline.fit(BLOBS, LABELS, sample_weight=1.0 * (LABELS > 0))
    assert pipeline[-1].archetype_classes_.tolist() == [1, 2]


@pytest.mark.slow
@pytest.mark.parametrize("weights", [[1e19], [1e300], [1e-300], [1e19, 1, 1e40, 1e5]], ids=str)
def test_weights_of_any_size_fit(weights):
    model = quick(2).fit(BLOBS, LABELS, sample_weight=np.resize(weights, len(BLOBS)))
    assert_on_simplex(model.predict_proba(BLOBS))
    assert model.score(BLOBS, LABELS) > 0.9


@pytest.mark.parametrize("labels", [LABELS, None])
def test_huge_weights_give_the_score_of_their_ratios(labels):
    model, mass = quick(1, hull="flat").fit(BLOBS, LABELS), np.linspace(0.1, 1, len(BLOBS))
    assert model.score(BLOBS, labels, 1e308 * mass) == pytest.approx(
        model.score(BLOBS, labels, mass)
    )
