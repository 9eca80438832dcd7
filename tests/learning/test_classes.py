"""A labelled fit classifies well, and does so through its weights."""

import copy
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize, nnls
from scipy.special import expit
from scipy.stats import norm
from sklearn import datasets
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss, recall_score
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import scale
from sklearn.svm import SVC
from sklearn.utils.class_weight import compute_sample_weight

import rieaa
from rieaa import RiemannianArchetypalAnalysis
from rieaa._fitted.class_head import ClassHead
from rieaa._learning.training.weights import Mixing, simplex_weights
from rieaa.ram._hull import GeodesicHull
from rieaa.ram._labelled import LabelledProjection
from rieaa.ram._projection import Projection
from tests.helpers import Identity, blobs, quick, shared_fit, with_missing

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
DIGITS, DIGIT_LABELS = load_digits(return_X_y=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", SETS)
def test_accuracy_matches_an_svm_and_log_loss_a_logistic_regression(name):
    X, y = SETS[name]
    X, X_test, y, y_test = train_test_split(scale(X), y, test_size=0.4, random_state=1)
    model = RiemannianArchetypalAnalysis(random_state=0).fit(X, y)
    accuracy = model.score(X_test, y_test)
    assert accuracy > SVC().fit(X, y).score(X_test, y_test) - 0.02

    probabilities = model.predict_proba(X_test)
    linear_probabilities = LogisticRegression().fit(X, y).predict_proba(X_test)
    assert log_loss(y_test, probabilities) < log_loss(y_test, linear_probabilities) + 0.04
    mean_confidence = probabilities.max(axis=1).mean()
    assert mean_confidence == pytest.approx(accuracy, abs=0.06)


@pytest.mark.slow
def test_small_images_are_classified_by_convolutions():
    X, y = datasets.load_digits(return_X_y=True)
    X, X_test, y, y_test = train_test_split(X, y, random_state=1)
    model = RiemannianArchetypalAnalysis(1, image_shape=(8, 8), refine_steps=0, random_state=0)
    model.fit(X.reshape(-1, 8, 8), y)
    assert model.score(X_test, y_test) > 0.98


def test_default_weights_minimise_the_error_in_the_features_and_the_class_coordinates_together():
    X, y = blobs(n_features=3)
    X = X / 3 + np.random.default_rng(0).normal(size=X.shape)
    model = quick(2, refine_steps=40).fit(X, y)
    fitted = model._model

    def class_coordinates(points):
        return fitted.head(fitted.standardise(points)).numpy()

    archetype_coordinates = class_coordinates(model.archetypes_)

    def error(weights, sample, coordinates):
        # SciPy's solver may step slightly off the simplex.
        on_simplex = weights.clip(0) / weights.clip(0).sum()
        residual = (model.inverse_transform([on_simplex]) - sample) / fitted.units.scale
        class_residual = weights @ archetype_coordinates - coordinates
        return np.square(residual).sum() + np.square(class_residual).sum()

    simplex = {"bounds": [(0, 1)] * 6, "constraints": {"type": "eq", "fun": lambda w: w.sum() - 1}}
    X = X[:6]
    for sample, coordinates, weights in zip(
        X, class_coordinates(X), model.transform(X), strict=True
    ):
        best = minimize(error, np.full(6, 1 / 6), args=(sample, coordinates), **simplex)
        assert error(weights, sample, coordinates) == pytest.approx(best.fun, rel=1e-3, abs=1e-6)


def test_gradients_pass_through_the_weights_as_finite_differences_say():
    generator = torch.Generator().manual_seed(0)
    points = torch.randn(6, 5, generator=generator).double().requires_grad_()
    vertices = torch.randn(4, 5, generator=generator).double().requires_grad_()

    def weights(points, vertices):
        return simplex_weights(Mixing(points / 2, vertices))

    assert torch.autograd.gradcheck(weights, (points, vertices), atol=2e-3, rtol=1e-2)


def with_parts(model, **parts):
    """Copy a fitted estimator, and replace some of what it has learned."""
    changed = copy.copy(model)
    changed._model = replace(model._model, **parts)
    return changed


def uninformative(head):
    """Return a class head that gives every sample the same probabilities."""
    ensemble = copy.deepcopy(head.ensemble)
    ensemble.scale(torch.zeros(1, 1, 1))
    return ClassHead(head.clip, head.stem, 0 * head.weight, head.bias, ensemble, head.radius)


@pytest.mark.parametrize("seed", range(20))
def test_a_majority_is_only_called_sure_if_the_weights_give_it(seed):
    random = np.random.default_rng(seed)
    archetypes, X = torch.tensor(random.normal(size=(156, 2))).split([6, 150])
    membership = np.eye(3).repeat(2, axis=0)
    radius = 10 ** random.uniform(0.7, 2)
    of_archetypes = radius * torch.tensor(3 * membership + random.normal(size=(6, 3))).softmax(1)
    of_samples = radius * torch.tensor(random.dirichlet([0.3] * 3, 150))
    projection = LabelledProjection(Projection(GeodesicHull(Identity(), archetypes)), of_archetypes)
    is_sure = projection.sure_majorities(X, of_samples, membership)

    corners = np.c_[archetypes, of_archetypes, np.full(6, 1e5)].T
    weights = np.array([nnls(corners, np.r_[row, 1e5])[0] for row in np.c_[X, of_samples]])
    assert (weights @ membership)[is_sure].min() > 0.5


def test_predict_only_runs_the_solver_for_close_calls(monkeypatch):
    X, y = blobs()
    model = shared_fit(quick(), X, y)
    between = (X + np.roll(X, 1, axis=0)) / 2
    rows = np.r_[X, between, with_missing(between), 3 * between]
    sums = model.transform(rows).reshape(-1, 3, 3).sum(axis=2)
    nearest = mock.create_autospec(
        LabelledProjection.nearest, side_effect=LabelledProjection.nearest
    )
    monkeypatch.setattr(LabelledProjection, "nearest", nearest)
    assert_array_equal(model.predict(rows), sums.argmax(axis=1))
    assert 0 < len(nearest.call_args.args[1]) < len(rows) - len(X)


def test_the_archetypes_decide_the_class():
    X, y = blobs()
    model = shared_fit(quick(), X, y)

    relabelled = copy.copy(model)
    relabelled.archetype_classes_ = (model.archetype_classes_ + 1) % 3
    assert_array_equal(relabelled.predict(X), (model.predict(X) + 1) % 3)

    # Each class takes the three archetypes of the next.
    moved = with_parts(model, archetypes=model._model.archetypes.roll(-3, 0))
    assert_array_equal(moved.predict(X), (model.predict(X) - 1) % 3)

    # If the class head decided alone, this model would be right for a third of the samples.
    without_head = with_parts(model, head=uninformative(model._model.head))
    assert without_head.score(X, y) > 0.9


@pytest.mark.slow
def test_probabilities_are_true_on_a_table_of_few_distinct_samples():
    rng = np.random.default_rng(1)
    X = rng.integers(5, size=(3000, 3))
    true_probabilities = expit((X - 2) @ [0.6, 0.45, 0.25])
    y = rng.random(3000) < true_probabilities
    model = RiemannianArchetypalAnalysis(2, random_state=0).fit(X, y)
    errors = model.predict_proba(X[:500])[:, 1] - true_probabilities[:500]
    assert np.abs(errors).mean() < 0.08


@pytest.mark.slow
def test_missing_values_lower_the_confidence():
    X, y = datasets.load_iris(return_X_y=True)
    X, X_test, y, y_test = train_test_split(X, y, random_state=2)
    model = RiemannianArchetypalAnalysis(2, random_state=0).fit(X, y)
    # Missing values are drawn from one Gaussian, which fits iris roughly, so the error is about
    # 0.1. Filling in the mean would be sure of the middle class.
    nothing_observed = model.predict_proba(np.full((1, 4), np.nan))[0]
    assert_allclose(nothing_observed, np.bincount(y) / len(y), atol=0.2)

    X_test[:, 2:] = np.nan
    probabilities = model.predict_proba(X_test)
    assert log_loss(y_test, probabilities) < 0.65
    # A sample's probabilities do not depend on its batch.
    assert_allclose(model.predict_proba(X_test[5:7]), probabilities[5:7], atol=1e-7)


@pytest.mark.slow
def test_a_sample_with_missing_values_has_the_probabilities_of_its_observed_part():
    y = np.arange(1000) % 2
    X = np.random.default_rng(0).normal(size=(1000, 2)) + np.outer(2 * y - 1, [0.5, 4])
    model = RiemannianArchetypalAnalysis(2, random_state=0).fit(X, y)
    X[:, 1] = np.nan
    confidence = model.predict_proba(X[:200]).max(axis=1).mean()
    # The gap is drawn from the Gaussian that fits both classes, and its sign decides the class.
    expected = norm.cdf(1.6 * np.abs(X[:200, 0]) / np.sqrt(13.8)).mean()
    assert confidence == pytest.approx(expected, abs=0.05)
    assert model.predict_proba([[np.nan, np.nan]])[0, 0] == pytest.approx(0.5, abs=0.1)


@pytest.mark.slow
def test_balanced_weights_balance_the_recalls():
    rng = np.random.default_rng(1)
    shift = [1, 1, 0, 0, 0, 0]
    y = (np.arange(600) < 30).astype(int)
    X = rng.normal(size=(600, 6)) + np.outer(y, shift)
    y_test = np.arange(2000) % 2
    X_test = rng.normal(size=(2000, 6)) + np.outer(y_test, shift)
    model = RiemannianArchetypalAnalysis(2, random_state=0)
    model.fit(X, y, compute_sample_weight("balanced", y))
    assert recall_score(y_test, model.predict(X_test), average=None).min() > 0.65


def test_a_class_without_weight_keeps_its_column(tmp_path):
    X, y = blobs()
    quick().fit(X, y, sample_weight=y != 1).save(tmp_path / "model")
    model = rieaa.load(tmp_path / "model")
    assert model.classes_.tolist() == [0, 1, 2]
    assert not model.predict_proba(X)[:, 1].any()
    assert model.score(X, y, y != 1) == 1


def test_the_units_of_the_features_hardly_matter_to_predictions():
    X, y = datasets.load_wine(return_X_y=True)
    X, X_test, y, y_test = train_test_split(X, y, random_state=0)
    with pytest.warns(UserWarning, match="different scales.*column 12.*StandardScaler"):
        model = quick().fit(X, y)
    assert model.score(X_test, y_test) > 0.9


def test_summed_weights_of_the_nearest_point_classify():
    order = np.random.default_rng(0).permutation(len(DIGITS))
    seen, held_out = order[:500], order[500:]
    model = RiemannianArchetypalAnalysis(weights="ram", random_state=0)
    model.fit(DIGITS[seen], DIGIT_LABELS[seen])
    assert model.score(DIGITS[held_out], DIGIT_LABELS[held_out]) > 0.9
    weights = model.transform(DIGITS[:20])
    assert_allclose(model.predict_proba(DIGITS[:20]), weights.reshape(20, 10, 3).sum(axis=2))
    assert_allclose(model.inverse_transform(weights), model.project(DIGITS[:20]), atol=1e-8)


def test_a_small_learning_rate_only_slows_the_flow():
    model = RiemannianArchetypalAnalysis(learning_rate=1e-4, random_state=0)
    model.fit(DIGITS[:1000:2], DIGIT_LABELS[:1000:2])
    assert model.score(DIGITS[1:1000:2], DIGIT_LABELS[1:1000:2]) > 0.9
