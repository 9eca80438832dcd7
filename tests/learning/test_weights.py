"""Weights can be read as percentages: small versions of benchmarks/weights.py."""

import copy
import itertools
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.datasets import load_breast_cancer
from sklearn.preprocessing import scale

import rieaa
from rieaa import RiemannianArchetypalAnalysis
from rieaa.datasets import make_curved_tree
from rieaa.model_selection import explained_variance
from tests.estimator.test_identities import assert_identities
from tests.helpers import FORK, TIPS, quick, two_forks, with_missing

X, EDGES = two_forks()


@pytest.fixture(scope="module")
def forked():
    return RiemannianArchetypalAnalysis(4, random_state=0).fit(X)


@pytest.mark.slow
def test_samples_on_a_shared_stem_lean_to_neither_of_its_tips(forked):
    assert forked.hull_ == "arms"
    order = cdist(TIPS, forked.archetypes_).argmin(axis=1)
    weights = forked.transform(X[EDGES == 4])[:, order]
    assert np.abs(weights[:, 2] - weights[:, 3]).mean() < 0.05
    assert np.corrcoef(weights[:, 2], X[EDGES == 4, 0])[0, 1] > 0.95


@pytest.mark.slow
@pytest.mark.parametrize("iso", [True, False])
@pytest.mark.parametrize(("ends", "length"), [([2, 3], 3), ([0, 3], 6.5), ([1, 0], 4)])
def test_a_geodesic_passes_through_the_forks_between_its_ends(forked, ends, length, iso):
    path = forked.geodesic(*TIPS[ends], 100, iso=iso)
    assert_allclose(path[[0, -1]], TIPS[ends], atol=1e-6)
    assert np.linalg.norm(np.diff(path, axis=0), axis=1).sum() == pytest.approx(length, rel=0.1)
    assert cdist(path, X).min(axis=1).max() < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("weights", ["auto", "ram", "iso", "relaxed"])
def test_the_identities_hold_on_forks(forked, weights):
    samples = np.r_[X[:30], with_missing(X[30:40])]
    assert_identities(copy.copy(forked).set_params(weights=weights), samples)


def test_known_tips_are_the_ends_of_a_forked_principal_tree():
    model = quick(archetypes=TIPS, hull="arms", refine_steps=60, flow_width=32).fit(with_missing(X))
    assert_array_equal(model.archetypes_, TIPS)
    assert_identities(model, np.r_[X[:30], with_missing(X[30:40])])


@pytest.mark.parametrize(("n_arms", "noise"), [(3, 0.05), (5, 0.2)])
def test_a_star_has_one_fork(n_arms, noise):
    tree = make_curved_tree(1000, n_arms=n_arms, noise=noise, random_state=2)
    assert quick(n_arms, hull="arms").fit(tree.data)._model.structure.n_forks == 1


@pytest.mark.parametrize(
    ("n_archetypes", "n_samples", "n_features"),
    [(1, 1, 6), (1, 3, 6), (2, 3, 6), (7, 7, 6), *itertools.product([1, 2, 7], [40], [1, 6])],
)
def test_arms_on_few_samples_or_features_still_give_weights(n_archetypes, n_samples, n_features):
    samples = X[:n_samples, :n_features]
    model = quick(n_archetypes, hull="arms").fit(samples)
    weights = model.transform(samples)
    assert weights.shape == (len(samples), n_archetypes)
    assert_allclose(model.inverse_transform(weights), model.project(samples), atol=1e-6)


def test_forks_are_stored(forked, tmp_path):
    forked.save(tmp_path / "model")
    for twin in (rieaa.load(tmp_path / "model"), pickle.loads(pickle.dumps(forked))):
        assert_array_equal(twin.transform(X), forked.transform(X))
        assert_array_equal(twin.geodesic(*TIPS[1:3]), forked.geodesic(*TIPS[1:3]))


@pytest.mark.parametrize("parents", [[4, 4, 5, 5, 4], [4, 4, 5, 5, 9], [0, 4, 5, 5, 5]])
def test_a_principal_tree_that_is_no_tree_is_refused(forked, parents, tmp_path):
    damaged = copy.deepcopy(forked)
    damaged._model.structure.parents[:] = parents

    def save_and_load():
        damaged.save(tmp_path / "model")
        rieaa.load(tmp_path / "model")

    with pytest.raises(ValueError, match="principal tree"):
        save_and_load()


@pytest.mark.slow
def test_bending_lowers_the_error_and_keeps_what_the_weights_mean():
    train, test = np.split(scale(load_breast_cancer().data[:, :10]), [450])
    flat, first, second = (
        RiemannianArchetypalAnalysis(4, hull=hull, random_state=seed).fit(train)
        for hull, seed in (("flat", 0), ("curved", 0), ("curved", 1))
    )
    weights = first.transform(test)
    assert explained_variance(first, test) > explained_variance(flat, test)
    assert np.abs(weights - second.transform(test)).sum(axis=1).mean() / 2 < 0.1
    linear_error = np.square(weights @ first.archetypes_ - test).sum() / np.square(test).sum()
    assert linear_error < 1.6 * (1 - explained_variance(flat, test))


def test_the_row_at_a_fork_is_half_of_each_of_its_tips():
    X = two_forks(600)[0]
    model = RiemannianArchetypalAnalysis(4, hull="arms", random_state=0).fit(X)
    (weights,) = model.transform([FORK])
    assert_allclose(weights[model.archetypes_[:, 0] > 1.5], [0.5, 0.5], atol=0.1)
