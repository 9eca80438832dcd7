import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn.neighbors import NearestNeighbors

from rieaa.datasets import make_curved_tree
from rieaa.inspection import bootstrap_stability, describe_archetypes
from tests.helpers import blobs, quick


def test_descriptions_name_the_marked_feature_and_the_nearest_rows():
    rng = np.random.default_rng(0)
    X = np.c_[rng.dirichlet([0.3] * 3, 200), np.ones(200)]
    frame = pd.DataFrame(X, columns=["salt", "sweet", "sour", "constant"])
    model = quick(hull="flat").fit(frame)
    descriptions = describe_archetypes(model, frame, n_nearest=3)
    assert {str(d).split()[0] for d in descriptions} == {"salt", "sweet", "sour"}
    nearest = NearestNeighbors().fit(X).kneighbors(model.archetypes_, 3)[1]
    assert_array_equal([list(d.nearest) for d in descriptions], nearest)
    for description, archetype in zip(descriptions, model.archetypes_, strict=True):
        mixed = sum(share * X[row] for row, share in description.sources.items())
        assert mixed == pytest.approx(archetype)


def test_stability_is_high_at_the_true_count_and_lower_at_twice_that():
    X = make_curved_tree(400, curvature=0, random_state=0).data
    true, doubled = (
        bootstrap_stability(quick(k, hull="flat").fit(X), X, n_resamples=6, random_state=0)
        for k in (4, 8)
    )
    assert true.per_archetype.min() > 0.9
    assert doubled.mean < 0.75
    assert true.weight_drift < 0.05 < 0.1 < doubled.weight_drift
    assert f"{true.weight_drift:.0%} of a row's weight moves; 10% or less is good" in str(true)


def test_a_lone_archetype_is_judged_against_the_spread_of_the_data():
    X, _ = blobs()
    model = quick(1, hull="flat").fit(X)
    stability = bootstrap_stability(model, X, n_resamples=2, random_state=0)
    distances = np.linalg.norm(stability.archetypes - model.archetypes_, axis=2)
    assert stability.scores == pytest.approx(1 - distances / np.sqrt(X.var(axis=0).sum()))


@pytest.mark.slow
@pytest.mark.usefixtures("without_seed_offset")
def test_stability_matches_within_classes_whatever_n_jobs_is():
    X, y = blobs()
    model = quick(2).fit(X, y)
    serial, parallel = (
        bootstrap_stability(model, X, y, n_resamples=2, n_jobs=n, random_state=0) for n in (1, 2)
    )
    assert serial.scores == pytest.approx(parallel.scores, abs=1e-3)
    assert_array_equal(model.predict(serial.archetypes[0]), model.archetype_classes_)
    with pytest.raises(ValueError, match="same labels"):
        bootstrap_stability(model, X)
