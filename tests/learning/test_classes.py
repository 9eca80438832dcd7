import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from sklearn import datasets
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import scale
from sklearn.svm import SVC
from sklearn.tree import ExtraTreeClassifier

from rieaa import RiemannianArchetypalAnalysis
from rieaa._fitted.lift import lifted_weights
from rieaa._learning.labels.trees import grow_forest
from tests.helpers import blobs, quick

SEEDED = {"n_samples": 800, "random_state": 3}
SETS = {
    "cancer": datasets.load_breast_cancer(return_X_y=True),
    "shells": datasets.make_gaussian_quantiles(n_features=6, **SEEDED),
    "clusters": datasets.make_classification(
        n_features=6, n_informative=4, n_clusters_per_class=4, **SEEDED
    ),
    "unequal": datasets.make_classification(n_features=6, weights=[0.9], class_sep=0.6, **SEEDED),
    "noise": datasets.make_classification(n_features=60, n_informative=3, **SEEDED),
}


@pytest.mark.parametrize("name", SETS)
def test_accuracy_matches_an_svm_and_log_loss_a_logistic_regression(name):
    X, unseen, y, truth = train_test_split(
        scale(SETS[name][0]), SETS[name][1], test_size=0.4, random_state=1
    )
    model = RiemannianArchetypalAnalysis(random_state=0).fit(X, y)
    assert model.score(unseen, truth) > SVC().fit(X, y).score(unseen, truth) - 0.02
    ours, linear = (m.predict_proba(unseen) for m in (model, LogisticRegression().fit(X, y)))
    assert log_loss(truth, ours) < log_loss(truth, linear) + 0.04
    assert abs(ours.max(axis=1).mean() - model.score(unseen, truth)) < 0.06


def test_small_images_are_classified_by_convolutions():
    X, unseen, y, truth = train_test_split(*datasets.load_digits(return_X_y=True), random_state=1)
    model = RiemannianArchetypalAnalysis(1, image_shape=(8, 8), refine_steps=0, random_state=0)
    assert model.fit(X.reshape(-1, 8, 8), y).score(unseen, truth) > 0.98


@pytest.mark.parametrize("params", [{}, {"hull": "flat"}, {"recipe": "paper"}], ids=str)
def test_probabilities_are_calibrated_sums_of_weights(params):
    X, y = blobs(n_features=2)
    model, X = quick(2, **params).fit(X, y), np.r_[X, 1e4 * X[:5]]
    chances, guesses = model.predict_proba(X), model.predict(X)
    kind = model._model.calibration.kind if params else "relaxed"
    assert chances.min() > 0
    assert_array_equal(chances.argmax(axis=1), guesses)
    sums = model.set_params(weights=kind).transform(X).reshape(-1, 3, 2).sum(axis=2)
    assert_allclose(model.predict_proba(X), sums, atol=1e-4)
    assert_array_equal(sums.argmax(axis=1), guesses)


def test_lifted_weights_are_the_best_fit_that_has_the_given_class_sums():
    random, membership = np.random.default_rng(0), np.eye(2).repeat(3, axis=0)
    corners, points = random.normal(size=(6, 8)), random.normal(size=(4, 8))
    shares = random.dirichlet([1, 1], 4)
    found = lifted_weights(points, corners, shares, membership)
    for point, sums, weights in zip(points, shares, found, strict=True):
        best = minimize(
            lambda w, point=point: np.square(point - w @ corners).sum(),
            np.full(6, 1 / 6),
            bounds=[(0, 1)] * 6,
            constraints={"type": "eq", "fun": lambda w, sums=sums: w @ membership - sums},
        )
        assert_allclose(weights, best.x, atol=2e-3)


def test_the_trees_vote_as_scikit_learns_do(monkeypatch):
    X, y = blobs(200, 2)
    X, grown, original = X.astype(np.float32), [], ExtraTreeClassifier.fit
    monkeypatch.setattr(
        ExtraTreeClassifier, "fit", lambda t, *a, **k: grown.append(t) or original(t, *a, **k)
    )
    forest = grow_forest(X[:100], y[:100], np.ones(100), np.arange(100) % 8, 0)
    assert_array_equal(forest.votes(X, 3), sum(np.eye(3)[tree.predict(X)] for tree in grown))


def test_the_columns_units_hardly_matter_to_predictions():
    X, unseen, y, truth = train_test_split(*datasets.load_wine(return_X_y=True), random_state=0)
    with pytest.warns(UserWarning, match="different scales.*column 12.*StandardScaler"):
        assert quick().fit(X, y).score(unseen, truth) > 0.9
