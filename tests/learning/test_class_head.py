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
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import scale

import rieaa
from rieaa import RiemannianArchetypalAnalysis
from rieaa._learning.labels import linear
from rieaa._learning.labels.observations import Observations
from rieaa._learning.labels.stacking import stack
from tests.helpers import assert_on_simplex, blobs, quick


def observed(classes, mass=None):
    ones = np.ones(len(classes))
    return Observations(
        np.arange(len(classes)), classes, ones if mass is None else mass, ones, 0 * classes
    )


@pytest.mark.parametrize("width", [4, 30])
def test_left_out_scores_are_those_of_a_ridge_refitted_without_the_row(width):
    X, y = blobs(12, width)
    mass = np.linspace(0.5, 1.5, 12)
    targets, centre = np.eye(3)[y] - mass @ np.eye(3)[y] / 12, mass @ X / 12
    ridge = linear._Ridge(X, centre, targets, observed(y, mass))
    weight, changes = ridge.weight(1.0), ridge.changes(1.0, np.arange(12))
    penalty = mass @ np.square(X - centre).sum(axis=1) / 12
    assert_allclose(weight, Ridge(penalty).fit(X, targets, mass).coef_.T, atol=1e-9)
    for row, rest in enumerate(~np.eye(12, dtype=bool)):
        refit = Ridge(penalty).fit(X[rest], targets[rest], mass[rest]).predict(X[[row]])[0]
        frequencies = np.average(targets[rest], axis=0, weights=mass[rest])
        found = (X[row] - centre) @ weight + changes[row]
        assert_allclose(found, refit - frequencies, atol=1e-8)


def test_a_table_that_is_solved_in_blocks_is_classified_as_well(monkeypatch):
    monkeypatch.setattr(linear, "_LARGEST_SIDE", 40)
    X, y = blobs(200, 50)
    X = X + np.random.default_rng(0).normal(0, 6, X.shape)
    found = linear.fit_linear(X[:80], observed(y[:80]), 3)
    assert np.mean((X[80:] @ found.weight + found.bias).argmax(axis=1) == y[80:]) > 0.9


def test_stacking_finds_the_true_gain_and_drops_a_part_that_says_nothing():
    random = np.random.default_rng(0)
    parts = random.normal(size=(2, 4000, 3))
    y = random.multinomial(1, softmax(2 * parts[0], axis=1)).argmax(axis=1)
    assert_allclose(stack(parts, observed(y), np.ones(2), np.zeros(3)).gains, [2, 0], atol=0.1)


def categories(random):
    numbers, levels = random.normal(size=(1400, 4)), random.integers(0, 50, (1400, 2))
    y = numbers @ [1.5, 1, -1, 0.5] + 0.5 * random.logistic(size=1400) > 0
    return np.c_[numbers, np.eye(50)[levels].reshape(1400, -1)], y, 400


def words(random):
    y, topics = np.arange(600) % 4, np.exp(0.6 * random.normal(size=(4, 800))) / np.arange(1, 801)
    counts = random.multinomial(60, (topics / topics.sum(axis=1, keepdims=True))[y])
    return TfidfTransformer().fit_transform(counts), y, 200


def genes(random):
    X, y = random.normal(size=(480, 1000)), np.arange(480) % 2
    X[:, :20] += 1.2 * y[:, None]
    return X, y, 80


def answers(random):
    X = 1.0 * random.integers(2, size=(4000, 4))
    return X, random.random(4000) < expit(X @ [1.8, 1.2, 0.6, 0] - 1.8), 2000


@pytest.mark.slow
@pytest.mark.parametrize("make", [categories, words, genes, answers])
def test_a_table_of_another_kind_is_classified_as_by_logistic_regression(make, tmp_path):
    X, y, n = make(np.random.default_rng(0))
    RiemannianArchetypalAnalysis(random_state=0).fit(X[:n], y[:n]).save(tmp_path / "model")
    ours, peer = rieaa.load(tmp_path / "model"), LogisticRegression().fit(X[:n], y[:n])
    assert ours.score(X[n:], y[n:]) > peer.score(X[n:], y[n:]) - 0.03
    losses = [log_loss(y[n:], model.predict_proba(X[n:])) for model in (ours, peer)]
    assert losses[0] < losses[1] + 0.03


@pytest.mark.slow
@pytest.mark.parametrize(("n_rows", "width"), [(600, 20), (100, 500)])
def test_labels_that_are_noise_get_the_class_frequencies(n_rows, width):
    random = np.random.default_rng(0)
    X, y = random.normal(size=(n_rows + 500, width)), random.random(n_rows + 500) < 0.2
    model = RiemannianArchetypalAnalysis(random_state=0).fit(X[:n_rows], y[:n_rows])
    usual = log_loss(y[n_rows:], np.full(500, y[:n_rows].mean()))
    assert log_loss(y[n_rows:], model.predict_proba(X[n_rows:])) < usual + 0.04


@pytest.mark.slow
def test_the_weights_do_not_give_wrong_labels_away_to_the_next_step():
    X, y = make_classification(1300, 30, n_informative=5, flip_y=0.2, random_state=0)
    X, forest = scale(X), RandomForestClassifier(random_state=0)
    after = make_pipeline(RiemannianArchetypalAnalysis(random_state=0), forest)
    ours, alone = (m.fit(X[:300], y[:300]).predict_proba(X[300:]) for m in (after, forest))
    assert log_loss(y[300:], ours) < 1.5 * log_loss(y[300:], alone)


def test_max_iter_bounds_a_labelled_fit():
    assert RiemannianArchetypalAnalysis(max_iter=1, random_state=0).fit(*blobs(2700)).n_iter_ == 1


@pytest.mark.parametrize("y", [[0, 1, 2, 3], [0, 1, 2, 2]])
def test_classes_of_a_single_row_are_predicted_for_that_row(y):
    X = blobs(4)[0]
    model = quick(2).fit(X, y)
    assert_on_simplex(model.transform(X + 0.1))
    assert model.predict(X[:2]).tolist() == [0, 1]
