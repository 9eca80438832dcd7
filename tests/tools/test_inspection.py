from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn.model_selection import GridSearchCV, ShuffleSplit
from sklearn.neighbors import NearestNeighbors
from sklearn.pipeline import Pipeline

from rieaa import RiemannianArchetypalAnalysis
from rieaa.datasets import make_curved_tree
from rieaa.inspection import bootstrap_stability, describe_archetypes
from rieaa.model_selection import elbow
from tests.helpers import blobs, quick


def results(scores, name="score"):
    return {
        "params": [{"n_archetypes": k + 2} for k in range(len(scores))],
        f"mean_test_{name}": scores,
    }


@pytest.mark.parametrize(
    ("scores", "expected"),
    [
        ([0.3, 0.6, 0.95, 0.96, 0.97], 2),
        ([-7.0, -4.0, -0.5, -0.4, -0.3], 2),
        ([0.3, np.nan, 1.0, 1.0], 2),
        ([0.9, 0.901, 0.9], 0),
        ([0.2, 0.4, 0.6, 0.8], 3),
        ([0.5], 0),
        ([0.96, 0.9821, 0.9835, 0.9835, 0.9834], 2),
        ([0.3, 0.8, 0.804, 0.807, 0.808, 0.809], 1),
        ([0.81, 0.976, 0.983, 0.83, 0.986, 0.986, 0.986], 4),
        ([0.7, 0.8, 0.983, 0.983, 0.8, 0.984, 0.984], 2),
    ],
)
def test_elbow_on_known_curves(scores, expected):
    assert elbow(results(scores)) == expected
    assert partial(elbow, scorer="fit")(results(scores, "fit")) == expected


def test_elbow_names_what_it_cannot_use():
    with pytest.raises(ValueError, match="n_archetypes"):
        elbow({"params": [{"C": 1}], "mean_test_score": [0.5]})
    with pytest.raises(ValueError, match="finite"):
        elbow(results([np.nan, np.nan]))
    with pytest.raises(ValueError, match="exceed 1"):
        elbow(results([0.5, 2.0]))
    with pytest.raises(ValueError, match="no metric 'fit'"):
        elbow(results([0.5, 0.6]), scorer="fit")


@pytest.mark.slow
def test_elbow_finds_the_arms_of_a_curved_tree_inside_a_pipeline():
    search = GridSearchCV(
        Pipeline([("model", RiemannianArchetypalAnalysis(hull="arms", random_state=0))]),
        {"model__n_archetypes": [5, 2, 3, 4]},
        cv=ShuffleSplit(1, test_size=0.25, random_state=0),
        refit=elbow,
    )
    search.fit(make_curved_tree(500, n_arms=3, random_state=0).data)
    assert search.best_params_ == {"model__n_archetypes": 3}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_elbow_finds_the_four_arms_of_a_straight_tree(seed):
    # A hull that may bend can reach two arms with one edge, so that elbow answers 3 for some seeds.
    search = GridSearchCV(
        RiemannianArchetypalAnalysis(hull="flat", random_state=0),
        {"n_archetypes": [2, 3, 4, 5, 6]},
        cv=ShuffleSplit(1, test_size=0.25, random_state=0),
        refit=False,
    )
    search.fit(make_curved_tree(400, curvature=0, random_state=seed).data)
    assert search.cv_results_["params"][elbow(search.cv_results_)] == {"n_archetypes": 4}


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
