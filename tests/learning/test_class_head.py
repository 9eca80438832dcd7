"""The labelled fit on the tables that people bring: mixed, wide, repeated, or saying nothing."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, softmax
from sklearn.datasets import make_classification
from sklearn.ensemble import RandomForestClassifier
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import log_loss
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import scale

import rieaa
from rieaa import RiemannianArchetypalAnalysis
from rieaa._learning.labels import linear
from rieaa._learning.labels.observations import Observations
from rieaa._learning.labels.stacking import stack
from tests.helpers import assert_on_simplex, blobs, quick


def observed(classes, sample_weight=None):
    """Make one observation of each sample, all in one fold."""
    ones = np.ones(len(classes))
    return Observations(
        indices=np.arange(len(classes)),
        classes=classes,
        sample_weight=ones if sample_weight is None else sample_weight,
        copies=ones,
        folds=np.zeros_like(classes),
    )


@pytest.mark.parametrize("n_features", [4, 30])
def test_left_out_scores_are_those_of_a_ridge_refitted_without_the_sample(n_features):
    X, y = blobs(12, n_features)
    sample_weight = np.linspace(0.5, 1.5, 12)
    one_hot = np.eye(3)[y]
    targets = one_hot - np.average(one_hot, axis=0, weights=sample_weight)
    mean = np.average(X, axis=0, weights=sample_weight)
    total_variance = np.average(np.square(X - mean).sum(axis=1), weights=sample_weight)
    reference = Ridge(alpha=total_variance)

    ridge = linear._Ridge(X, mean, targets, observed(y, sample_weight))
    weight = ridge.weight(penalty=1.0)
    assert_allclose(weight, reference.fit(X, targets, sample_weight).coef_.T, atol=1e-9)

    left_out = (X - mean) @ weight + ridge.leave_one_out_changes(1.0, np.arange(12))
    for sample, rest in enumerate(~np.eye(12, dtype=bool)):
        reference.fit(X[rest], targets[rest], sample_weight[rest])
        frequency_shift = np.average(targets[rest], axis=0, weights=sample_weight[rest])
        expected = reference.predict(X[[sample]])[0] - frequency_shift
        assert_allclose(left_out[sample], expected, atol=1e-8)


def test_a_table_that_is_solved_in_blocks_is_classified_as_well(monkeypatch):
    monkeypatch.setattr(linear, "_MAX_BLOCK_SIZE", 40)
    X, y = blobs(200, 50)
    X = X + np.random.default_rng(0).normal(0, 6, X.shape)
    found = linear.fit_linear(X[:80], observed(y[:80]), 3)
    scores = X[80:] @ found.weight + found.bias
    assert np.mean(scores.argmax(axis=1) == y[80:]) > 0.9


def test_stacking_finds_the_true_gain_and_drops_an_uninformative_model():
    rng = np.random.default_rng(0)
    model_scores = rng.normal(size=(2, 4000, 3))
    y = rng.multinomial(1, softmax(2 * model_scores[0], axis=1)).argmax(axis=1)
    stacking = stack(model_scores, observed(y), np.ones(2), np.zeros(3))
    assert_allclose(stacking.gains, [2, 0], atol=0.1)


# Each of these four returns X, y and the number of samples to train on.
def categories(rng):
    """Four informative numbers, and two uninformative categories of 50 levels."""
    numbers = rng.normal(size=(1400, 4))
    levels = rng.integers(0, 50, (1400, 2))
    one_hot = np.eye(50)[levels].reshape(1400, -1)
    y = numbers @ [1.5, 1, -1, 0.5] + 0.5 * rng.logistic(size=1400) > 0
    return np.hstack([numbers, one_hot]), y, 400


def words(rng):
    """Sparse documents of 60 words, on four topics that follow Zipf's law."""
    y = np.arange(600) % 4
    topics = np.exp(0.6 * rng.normal(size=(4, 800))) / np.arange(1, 801)
    topics /= topics.sum(axis=1, keepdims=True)
    counts = rng.multinomial(60, topics[y])
    return TfidfTransformer().fit_transform(counts), y, 200


def genes(rng):
    """Far more features than samples, of which 20 are informative."""
    X = rng.normal(size=(480, 1000))
    y = np.arange(480) % 2
    X[:, :20] += 1.4 * y[:, None]
    return X, y, 80


def answers(rng):
    """Four yes-or-no questions, so that equal samples have different labels."""
    X = rng.integers(2, size=(4000, 4)).astype(float)
    # No combination has even odds, at which the predicted class would be a matter of luck.
    y = rng.random(4000) < expit(X @ [2.4, 1.2, 0.6, 0] - 2.1)
    return X, y, 2000


@pytest.mark.slow
@pytest.mark.parametrize("make", [categories, words, genes, answers])
def test_a_table_of_another_kind_is_classified_as_by_logistic_regression(make, tmp_path):
    X, y, n_train = make(np.random.default_rng(0))
    X, X_test, y, y_test = train_test_split(X, y, train_size=n_train, shuffle=False)
    RiemannianArchetypalAnalysis(refine_steps=5, random_state=0).fit(X, y).save(tmp_path / "model")
    model = rieaa.load(tmp_path / "model")
    peer = LogisticRegression().fit(X, y)
    assert model.score(X_test, y_test) > peer.score(X_test, y_test) - 0.03
    loss = log_loss(y_test, model.predict_proba(X_test))
    assert loss < log_loss(y_test, peer.predict_proba(X_test)) + 0.03


@pytest.mark.slow
@pytest.mark.parametrize(("n_train", "n_features"), [(600, 20), (100, 500)])
def test_labels_that_are_noise_get_the_class_frequencies(n_train, n_features):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_train + 500, n_features))
    y = rng.random(n_train + 500) < 0.2
    X, X_test, y, y_test = train_test_split(X, y, train_size=n_train, shuffle=False)
    model = RiemannianArchetypalAnalysis(refine_steps=5, random_state=0).fit(X, y)
    loss_of_frequencies = log_loss(y_test, np.full(500, y.mean()))
    assert log_loss(y_test, model.predict_proba(X_test)) < loss_of_frequencies + 0.04


@pytest.mark.slow
def test_the_weights_do_not_give_wrong_labels_away_to_the_next_step():
    X, y = make_classification(1300, 30, n_informative=5, flip_y=0.2, random_state=0)
    X, X_test, y, y_test = train_test_split(scale(X), y, train_size=300, shuffle=False)

    def loss_of(classifier):
        return log_loss(y_test, classifier.fit(X, y).predict_proba(X_test))

    forest = RandomForestClassifier(random_state=0)
    pipeline = make_pipeline(RiemannianArchetypalAnalysis(random_state=0), forest)
    assert loss_of(pipeline) < 1.5 * loss_of(forest)


def test_max_iter_bounds_a_labelled_fit():
    assert RiemannianArchetypalAnalysis(max_iter=1, random_state=0).fit(*blobs(2700)).n_iter_ == 1


@pytest.mark.parametrize("y", [[0, 1, 2, 3], [0, 1, 2, 2]])
def test_classes_of_a_single_sample_are_predicted_for_that_sample(y):
    X = blobs(4)[0]
    model = quick(2).fit(X, y)
    assert_on_simplex(model.transform(X + 0.1))
    assert model.predict(X[:2]).tolist() == [0, 1]
