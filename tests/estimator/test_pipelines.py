"""The defaults are right before another step of a Pipeline, and beside other classifiers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.datasets import load_diabetes
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import Ridge
from sklearn.metrics import log_loss, roc_auc_score
from sklearn.pipeline import make_pipeline

from rieaa import DataWarning, RiemannianArchetypalAnalysis
from rieaa._fitted.class_head import Calibration
from rieaa._inputs.labels import is_regression_target
from tests.helpers import assert_on_simplex, blobs, quick, with_missing


def class_sums(model, weights):
    return weights @ (model.archetype_classes_[:, None] == model.classes_)


def accuracy(model, weights, y):
    return np.mean(class_sums(model, weights).argmax(axis=1) == y)


def weak_signal(n_samples, n_features):
    """Return samples whose classes a model can memorise, but only partly learn."""
    rng = np.random.default_rng(0)
    y = np.arange(n_samples) % 2
    return rng.normal(size=(n_samples, n_features)) + 0.14 * y[:, None], y


@pytest.mark.slow
@pytest.mark.parametrize(
    "params",
    [
        {},
        {"series_shape": -1, "flow": "mlp"},
        {"image_shape": (12, 12), "flow": "mlp", "image_shift": 0},
    ],
    ids=["table", "series", "images"],
)
def test_fit_transform_classifies_training_samples_no_better_than_new_ones(params):
    X, y = weak_signal(800, 144)
    model = RiemannianArchetypalAnalysis(2, refine_steps=5, max_iter=1, random_state=0, **params)
    weights = model.fit_transform(X[:200], y[:200])
    assert_on_simplex(weights)
    of_new = model.score(X[200:], y[200:])
    assert accuracy(model, weights, y[:200]) == pytest.approx(of_new, abs=0.1)
    assert model.score(X[:200], y[:200]) > accuracy(model, weights, y[:200]) + 0.05


def test_a_forest_cannot_read_random_labels_from_fit_transform():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(150, 60)), rng.integers(2, size=150)
    weights = RiemannianArchetypalAnalysis(random_state=0).fit_transform(X, y)
    forest = RandomForestClassifier(50, oob_score=True, random_state=0).fit(weights, y)
    assert forest.oob_score_ < 0.6


def test_fit_transform_makes_the_sources_of_archetypes_look_like_new_samples():
    X, y = weak_signal(400, 400)
    model = quick()
    weights = model.fit_transform(X[:60], y[:60])
    is_source = np.asarray(model.archetype_sources_.sum(axis=0)).ravel() > 0
    of_sources = weights[is_source].max(axis=1).mean()
    assert of_sources == pytest.approx(model.transform(X[60:]).max(axis=1).mean(), abs=0.08)


def test_fit_transform_leaves_the_model_that_fit_does():
    X, y = weak_signal(60, 40)
    model = quick()
    weights = model.fit_transform(X, y)
    assert_array_equal(model.transform(X), quick().fit(X, y).transform(X))
    assert np.abs(weights - model.transform(X)).max() > 0.05


def test_every_copy_of_a_sample_gets_its_out_of_fold_weights():
    X, y = weak_signal(60, 40)
    X = with_missing(X)
    rows = np.random.default_rng(0).permutation(np.r_[:60, :20])
    weights = quick().fit_transform(X, y, sample_weight=np.bincount(rows))
    assert_allclose(quick().fit_transform(X[rows], y[rows]), weights[rows], atol=1e-5)


def test_fit_transform_takes_sparse_data_and_gives_frames():
    X, y = weak_signal(60, 40)
    frame = pd.DataFrame(X, index=np.arange(60) + 100).add_prefix("x")
    weights = quick().set_output(transform="pandas").fit_transform(frame, y)
    assert_array_equal(weights.index, frame.index)
    assert_allclose(quick().fit_transform(sparse.csr_array(X), y), weights, atol=1e-5)


def test_equal_answers_to_a_survey_do_not_give_their_labels_away():
    rng = np.random.default_rng(0)
    X, y = rng.integers(2, size=(400, 3)), rng.integers(2, size=400)
    weights = quick().fit_transform(X, y)
    assert RandomForestClassifier(10, random_state=0).fit(weights, y).score(weights, y) < 0.65


@pytest.mark.parametrize("change", [lambda y: y, np.log, lambda y: np.c_[y, np.log(y)], list])
def test_before_a_regressor_the_target_is_ignored(change):
    X, y = load_diabetes(return_X_y=True)
    pipeline = make_pipeline(quick(5, hull="flat"), Ridge()).fit(X, change(y))
    assert_array_equal(pipeline[0].archetypes_, quick(5, hull="flat").fit(X).archetypes_)
    assert pipeline[-1].n_features_in_ == 5


def test_fit_alone_still_refuses_fractions():
    X, y = blobs()
    with pytest.raises(ValueError, match="Unknown label type: continuous"):
        quick().fit(X, y + 0.5)


@pytest.mark.parametrize(
    ("y", "expected"),
    [
        (np.arange(40) % 3, False),
        (np.arange(40) % 3 * 100.0, False),
        (np.arange(120) % 40, False),
        (np.arange(40).astype(str), False),
        (np.eye(40, dtype=bool), False),
        (np.arange(40), True),
        (np.arange(120) % 40 * 7, True),
        (np.arange(40) % 3 / 2, True),
        (pd.Series(np.arange(40) / 3, dtype=object), True),
        (pd.Series(np.arange(40) * 9, dtype="Int64"), True),
    ],
)
def test_which_targets_are_plainly_amounts(y, expected):
    assert is_regression_target(y) == expected


def test_counts_that_repeat_get_a_warning():
    counts = np.r_[np.arange(144) % 24, 24]
    with pytest.warns(DataWarning, match="each is taken for a class"):
        quick(1, hull="flat").fit_transform(blobs(150)[0][:145], counts)


def test_many_whole_numbers_that_repeat_are_classes_with_a_warning():
    X = blobs(150)[0]
    with pytest.warns(DataWarning, match="each is taken for a class"):
        weights = quick(1, hull="flat").fit_transform(X, 18 + np.arange(150) % 25)
    assert weights.shape[1] == 25


@pytest.mark.slow
def test_low_risks_are_ranked_as_well_as_the_class_head_ranks_them():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(6000, 3))
    y = rng.logistic(size=6000) < 2.5 * X[:, 0] - 6
    model = RiemannianArchetypalAnalysis(random_state=0).fit(X[:2000], y[:2000])
    X, y = X[2000:], y[2000:]
    sums = class_sums(model, model.transform(X))
    probabilities = model.predict_proba(X)
    assert np.mean(sums[:, 1] == 0) > 0.2
    assert len(np.unique(probabilities[:, 1])) > 0.99 * len(X)
    assert_array_equal(probabilities.argmax(axis=1), sums.argmax(axis=1))

    head = model._model.head
    of_head = head(model._model.standardise(X))[:, 1].numpy() / head.radius
    assert roc_auc_score(y, probabilities[:, 1]) > roc_auc_score(y, of_head) - 0.003
    assert log_loss(y, probabilities) < log_loss(y, of_head) + 0.003


def test_the_largest_sum_stays_the_most_probable_whatever_the_head_says():
    rng = np.random.default_rng(0)
    sums, of_head = rng.dirichlet([0.5] * 30, (2, 500))
    probabilities = Calibration(head_range=0.3)(sums, of_head)
    assert_on_simplex(probabilities)
    assert_array_equal(probabilities.argmax(axis=1), sums.argmax(axis=1))
