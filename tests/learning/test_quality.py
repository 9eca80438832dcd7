"""Small versions of the comparisons in benchmarks/quality.py."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.datasets import load_breast_cancer, load_digits, make_moons
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import scale
from sklearn.svm import SVC

from rieaa import RiemannianArchetypalAnalysis
from rieaa.datasets import make_curved_tree
from rieaa.inspection import bootstrap_stability


def fit(count, X, y=None, **params):
    return RiemannianArchetypalAnalysis(count, random_state=0, **params).fit(X, y)


def test_a_curved_tree_is_denoised_and_its_geodesics_follow_it():
    tree = make_curved_tree(1800, random_state=7)
    ours, linear = (fit(4, tree.data[:1500], hull=hull) for hull in ("auto", "flat"))

    def noise_left(model):
        return np.square(model.project(tree.data[1500:]) - tree.clean[1500:]).sum(axis=1).mean()

    assert ours.hull_ == "arms"
    assert noise_left(ours) < 0.005 < 0.02 < noise_left(linear)
    assert cdist(tree.archetypes, ours.archetypes_).min(axis=1).mean() < 0.15
    assert cdist(ours.geodesic(*ours.archetypes_[:2]), tree.skeleton).min(axis=1).mean() < 0.08
    rows = tree.data[1500:1550]
    round_trip = ours.set_params(weights="iso").inverse_transform(ours.transform(rows))
    assert round_trip == pytest.approx(ours.project(rows), abs=1e-3)


def test_too_few_arms_do_not_snake_over_a_tree():
    assert fit(3, make_curved_tree(500, random_state=7).data).hull_ == "flat"


def test_spare_archetypes_neither_wrap_a_tree_in_its_noise_nor_look_stable():
    tree = make_curved_tree(400, n_arms=3, random_state=7)
    ours, linear = (fit(6, tree.data, hull=hull) for hull in ("auto", "flat"))
    noise_left = [np.square(m.project(tree.data) - tree.clean).sum() for m in (ours, linear)]
    assert noise_left[0] < 0.7 * noise_left[1]
    assert bootstrap_stability(ours, tree.data, n_resamples=1, random_state=0).mean < 0.85


def test_straight_arms_stay_flat_with_archetypes_to_spare():
    assert fit(6, make_curved_tree(400, n_arms=3, curvature=0, random_state=7).data).hull_ == "flat"


def test_digits_are_fitted_better_than_linearly_or_by_the_published_steps():
    train, test = train_test_split(
        load_digits().data, train_size=700, test_size=100, random_state=1
    )
    ours, linear, paper = (
        1 - fit(10, train, **params).score(test)
        for params in ({}, {"hull": "flat"}, {"recipe": "paper", "max_iter": 5})
    )
    assert ours < 0.55 * min(linear, paper)


@pytest.mark.parametrize(
    "data",
    [load_breast_cancer(return_X_y=True), make_moons(400, noise=0.1, random_state=1)],
    ids=["cancer", "moons"],
)
def test_accuracy_is_near_an_svms(data):
    train, test, y_train, y_test = train_test_split(
        scale(data[0]), data[1], test_size=0.4, random_state=1
    )
    assert (
        fit(3, train, y_train).score(test, y_test)
        > SVC().fit(train, y_train).score(test, y_test) - 0.03
    )


def test_geodesics_between_digit_classes_stay_near_the_data():
    X, y = load_digits(n_class=4, return_X_y=True)
    model = fit(2, X, y, refine_steps=150)
    middles = [model.geodesic(model.archetypes_[0], end, 3)[1] for end in model.archetypes_[2:]]
    assert cdist(middles, X).min(axis=1).max() < np.linalg.norm(X.std(axis=0))


def test_a_flat_simplex_stays_flat_and_keeps_its_weights():
    random = np.random.default_rng(0)
    corners, weights = random.normal(size=(4, 50)), random.dirichlet([0.4] * 4, 500)
    X = weights @ corners + 0.2 * random.normal(size=(500, 50))
    model = fit(4, X, refine_steps=100)
    order = cdist(corners, model.archetypes_).argmin(axis=1)
    assert model.hull_ == "flat"
    assert np.sqrt(np.square(model.transform(X)[:, order] - weights).mean()) < 0.04
