import copy
from dataclasses import replace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.special import expit
from sklearn import datasets
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss, recall_score
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import scale
from sklearn.svm import SVC
from sklearn.utils.class_weight import compute_sample_weight

import rieaa
from rieaa import RiemannianArchetypalAnalysis
from rieaa._learning.training.weights import inner_products, simplex_weights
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


@pytest.mark.slow
@pytest.mark.parametrize("name", SETS)
def test_accuracy_matches_an_svm_and_log_loss_a_logistic_regression(name):
    X, held_out, y, truth = train_test_split(
        scale(SETS[name][0]), SETS[name][1], test_size=0.4, random_state=1
    )
    model = RiemannianArchetypalAnalysis(random_state=0).fit(X, y)
    assert model.score(held_out, truth) > SVC().fit(X, y).score(held_out, truth) - 0.02
    ours, linear = (m.predict_proba(held_out) for m in (model, LogisticRegression().fit(X, y)))
    assert log_loss(truth, ours) < log_loss(truth, linear) + 0.04
    assert abs(ours.max(axis=1).mean() - model.score(held_out, truth)) < 0.06


@pytest.mark.slow
def test_small_images_are_classified_by_convolutions():
    X, held_out, y, truth = train_test_split(*datasets.load_digits(return_X_y=True), random_state=1)
    model = RiemannianArchetypalAnalysis(1, image_shape=(8, 8), refine_steps=0, random_state=0)
    assert model.fit(X.reshape(-1, 8, 8), y).score(held_out, truth) > 0.98


def test_default_weights_minimise_the_error_in_the_columns_and_the_class_coordinates_together():
    X, y = blobs(n_features=3)
    model = quick(2, refine_steps=40).fit(
        X := X / 3 + np.random.default_rng(0).normal(size=X.shape), y
    )
    fitted = model._model
    class_coordinates, corners = (
        fitted.head(fitted.standardise(A)).numpy() for A in (X, model.archetypes_)
    )
    for row, head, weights in zip(X[:6], class_coordinates, model.transform(X), strict=False):

        def error(w, row=row, head=head):
            miss = (
                model.inverse_transform([w.clip(0) / w.clip(0).sum()]) - row
            ) / fitted.units.scale
            return np.square(miss).sum() + np.square(w @ corners - head).sum()

        total = {"type": "eq", "fun": lambda w: w.sum() - 1}
        best = minimize(error, np.full(6, 1 / 6), bounds=[(0, 1)] * 6, constraints=total)
        assert error(weights) == pytest.approx(best.fun, rel=1e-3, abs=1e-6)


def test_gradients_pass_through_the_weights_as_finite_differences_say():
    generator = torch.Generator().manual_seed(0)
    points, corners = (
        torch.randn(n, 5, generator=generator).double().requires_grad_() for n in (6, 4)
    )

    def weights(points, corners):
        return simplex_weights(inner_products(points / 2, corners)[None])

    assert torch.autograd.gradcheck(weights, (points, corners), atol=2e-3, rtol=1e-2)


def test_the_archetypes_decide_the_class():
    X, y = blobs()
    model = quick().fit(X, y)
    relabelled, moved = copy.copy(model), copy.copy(model)
    relabelled.archetype_classes_ = (model.archetype_classes_ + 1) % 3
    moved._model = replace(model._model, archetypes=model._model.archetypes.roll(-3, 0))
    assert_array_equal(relabelled.predict(X), (model.predict(X) + 1) % 3)
    assert_array_equal(moved.predict(X), (model.predict(X) - 1) % 3)


@pytest.mark.slow
def test_probabilities_are_true_on_a_table_of_few_distinct_rows():
    random = np.random.default_rng(1)
    X = random.integers(5, size=(3000, 3))
    truth = expit((X - 2) @ [0.6, 0.45, 0.25])
    model = RiemannianArchetypalAnalysis(2, random_state=0).fit(X, random.random(3000) < truth)
    assert np.abs(model.predict_proba(X[:500])[:, 1] - truth[:500]).mean() < 0.08


@pytest.mark.slow
def test_missing_values_lower_the_confidence():
    X, held_out, y, truth = train_test_split(*datasets.load_iris(return_X_y=True), random_state=2)
    model = RiemannianArchetypalAnalysis(2, random_state=0).fit(X, y)
    assert_allclose(
        model.predict_proba(np.full((1, 4), np.nan))[0], np.bincount(y) / len(y), atol=0.1
    )
    held_out[:, 2:] = np.nan
    assert log_loss(truth, chances := model.predict_proba(held_out)) < 0.65
    assert_allclose(model.predict_proba(held_out[5:7]), chances[5:7], atol=1e-7)


@pytest.mark.slow
def test_a_row_with_missing_values_has_the_chances_of_its_observed_part():
    random, y = np.random.default_rng(0), np.arange(1000) % 2
    X = random.normal(size=(1000, 2)) + np.outer(2 * y - 1, [0.5, 4])
    model = RiemannianArchetypalAnalysis(2, random_state=0).fit(X, y)
    X[:, 1] = np.nan
    confidence = model.predict_proba(X[:200]).max(axis=1).mean()
    assert confidence == pytest.approx(expit(np.abs(X[:200, 0])).mean(), abs=0.05)


@pytest.mark.slow
def test_balanced_weights_balance_the_recalls():
    random, shift = np.random.default_rng(1), np.array([1, 1, 0, 0, 0, 0])
    y, truth = 1 * (np.arange(600) < 30), np.arange(2000) % 2
    X, held_out = (random.normal(size=(len(c), 6)) + c[:, None] * shift for c in (y, truth))
    model = RiemannianArchetypalAnalysis(2, random_state=0)
    model.fit(X, y, compute_sample_weight("balanced", y))
    assert recall_score(truth, model.predict(held_out), average=None).min() > 0.65


def test_a_class_without_weight_keeps_its_column(tmp_path):
    X, y = blobs()
    quick().fit(X, y, sample_weight=y != 1).save(tmp_path / "model")
    model = rieaa.load(tmp_path / "model")
    assert model.classes_.tolist() == [0, 1, 2]
    assert not model.predict_proba(X)[:, 1].any()
    assert model.score(X, y, y != 1) == 1


def test_the_columns_units_hardly_matter_to_predictions():
    X, held_out, y, truth = train_test_split(*datasets.load_wine(return_X_y=True), random_state=0)
    with pytest.warns(UserWarning, match="different scales.*column 12.*StandardScaler"):
        assert quick().fit(X, y).score(held_out, truth) > 0.9
