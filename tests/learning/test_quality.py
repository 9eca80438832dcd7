"""Small versions of the comparisons in benchmarks/geodesics.py."""

import itertools

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import train_test_split
from sklearn.neighbors import NearestNeighbors

from rieaa import RiemannianArchetypalAnalysis
from rieaa.datasets import make_curved_tree, make_river_cross, make_tree
from rieaa.model_selection import explained_variance

pytestmark = pytest.mark.slow


def fit(n_archetypes, X, y=None, **params):
    return RiemannianArchetypalAnalysis(n_archetypes, **{"random_state": 0} | params).fit(X, y)


def midpoint_distance_ratio(model, X):
    """Compare how far the midpoints of geodesics, and of straight lines, are from the samples."""
    search = NearestNeighbors().fit(X)
    pairs = list(itertools.combinations(model.archetypes_, 2))
    on_geodesics = [model.geodesic(end, start, 3)[1] for start, end in pairs]
    on_lines = np.mean(pairs, axis=1)
    return search.kneighbors(on_geodesics)[0].mean() / search.kneighbors(on_lines)[0].mean()


def test_a_curved_tree_is_denoised_and_its_geodesics_follow_it():
    tree = make_curved_tree(1800, random_state=7)
    train, test = np.split(tree.data, [1500])
    ours, linear = (fit(4, train, hull=hull) for hull in ("auto", "flat"))

    def noise_left(model):
        return np.square(model.project(test) - tree.clean[1500:]).sum(axis=1).mean()

    assert ours.hull_ == max(ours.hull_scores_, key=ours.hull_scores_.get) == "arms"
    assert set(ours.hull_scores_) == {"flat", "curved", "arms"}
    assert noise_left(ours) < 0.005
    assert noise_left(linear) > 0.02
    assert cdist(tree.archetypes, ours.archetypes_).min(axis=1).mean() < 0.15
    assert cdist(ours.geodesic(*ours.archetypes_[:2]), tree.skeleton).min(axis=1).mean() < 0.08
    peer = GaussianMixture(4, random_state=0).fit(train)
    assert ours.score_samples(test).mean() > peer.score(test)
    round_trip = ours.inverse_transform(ours.transform(test[:50]))
    assert round_trip == pytest.approx(ours.project(test[:50]), abs=1e-3)


def test_the_river_cross_is_learned():
    river = make_river_cross(2000, random_state=5)
    model = fit(4, river.data)
    assert model.hull_ == "arms"
    # Seeds give about 0.5, and the flat hull gives 1.4.
    assert cdist(river.archetypes, model.archetypes_).min(axis=1).mean() < 0.8


def test_weights_are_graded_along_an_arm_whatever_the_seed():
    tree = make_curved_tree(300, n_arms=3, random_state=0)
    first, second = (fit(3, tree.data, random_state=seed) for seed in (1, 2))
    weights = first.transform(tree.data)
    assert (weights.max(axis=1) > 0.9).mean() < 0.3
    assert np.corrcoef(weights.max(axis=1), np.linalg.norm(tree.clean, axis=1))[0, 1] > 0.9
    assert np.abs(weights - second.transform(tree.data)).max(axis=1).mean() < 0.1
    for model in (first, second):
        assert adjusted_rand_score(tree.target, model.predict(tree.data)) > 0.9


def rare_and_unequal():
    tree = make_tree(1600, random_state=0)
    kept = (tree.target > 0) | (np.arange(1600) % 10 == 0)
    lengths = np.array([1, 2, 0.6, 1])[:, None]
    X = tree.clean * lengths[tree.target] + tree.data - tree.clean
    return X[kept], tree.archetypes * lengths


def forked():
    rng = np.random.default_rng(0)
    ends = np.array([[-1, 0, 0], [1, 0, 0], [-2, 1, 0], [-2, -1, 0], [2, 0, 1], [2, 0, -1]])
    starts = ends[[0, 0, 0, 1, 1]]
    stops = ends[[1, 2, 3, 4, 5]]
    edges = rng.integers(5, size=1000)
    times = rng.random((1000, 1))
    clean = starts[edges] + times * (stops - starts)[edges]
    return clean + rng.normal(0, 0.05, (1000, 3)), ends[2:]


@pytest.mark.parametrize("make", [rare_and_unequal, forked])
def test_awkward_arms_are_followed(make):
    X, tips = make()
    model = fit(4, X)
    assert model.hull_ == "arms"
    assert cdist(tips, model.archetypes_).min(axis=1).max() < 0.3
    assert cdist(model.geodesic(*model.archetypes_[[0, -1]]), X).min(axis=1).mean() < 0.1


def test_arms_join_separate_clusters():
    rng = np.random.default_rng(0)
    X = 10 * np.eye(3).repeat(50, axis=0) + 0.1 * rng.normal(size=(150, 3))
    assert cdist(10 * np.eye(3), fit(3, X, hull="arms").archetypes_).min(axis=1).max() < 1


def test_digits_are_fitted_well_along_geodesics_that_stay_near_them():
    train, test = train_test_split(
        load_digits().data, train_size=1200, test_size=100, random_state=1
    )
    ours, linear = (fit(8, train, hull=hull) for hull in ("auto", "flat"))
    assert ours.hull_ == "curved"
    assert 1 - explained_variance(ours, test) < 0.55 * (1 - explained_variance(linear, test))
    assert midpoint_distance_ratio(ours, train) < 0.9
    for points in (ours.archetypes_, ours.project(test), ours.geodesic(*test[:2])):
        assert 0 <= points.min() <= points.max() <= 16.8


def test_many_archetypes_do_not_hide_that_digits_are_curved():
    scores = fit(16, load_digits().data[:1000], refine_steps=100).hull_scores_
    assert scores["curved"] > max(scores["flat"], scores["arms"])


def test_geodesics_between_classes_stay_near_the_data_and_the_archetypes_in_their_class():
    X, y = load_digits(n_class=4, return_X_y=True)
    model = fit(2, X, y)
    assert midpoint_distance_ratio(model, X) < 0.95
    assert (y[cdist(model.archetypes_, X).argmin(axis=1)] == model.archetype_classes_).all()


@pytest.mark.parametrize("noise", [0.01, 0.2])
def test_a_flat_simplex_stays_flat_and_keeps_its_weights(noise):
    rng = np.random.default_rng(0)
    vertices = rng.normal(size=(4, 50))
    weights = rng.dirichlet([0.4] * 4, 500)
    X = weights @ vertices + noise * rng.normal(size=(500, 50))
    model = fit(4, X)
    order = cdist(vertices, model.archetypes_).argmin(axis=1)
    assert model.hull_ == "flat"
    assert np.sqrt(np.square(model.transform(X)[:, order] - weights).mean()) < 0.04


def test_two_archetypes_follow_one_bent_curve():
    tree = make_curved_tree(300, n_arms=2, random_state=11)
    model = fit(2, tree.data)
    assert cdist(model.geodesic(*model.archetypes_), tree.skeleton).min(axis=1).mean() < 0.05


@pytest.mark.parametrize(("n_arms", "n_archetypes"), [(3, 2), (4, 3)])
def test_too_few_arms_do_not_double_back_to_reach_every_tip(n_arms, n_archetypes):
    tree = make_curved_tree(400, n_arms=n_arms, random_state=7)
    path = fit(n_archetypes, tree.data, hull="arms").project(tree.archetypes)
    assert (np.linalg.norm(path - tree.archetypes, axis=1) < 0.5).sum() == n_archetypes
