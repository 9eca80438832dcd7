import tracemalloc

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from rieaa._learning.classical import WeightedSamples, find_archetypes
from rieaa._numerics.simplex import convex_weights
from rieaa.datasets import make_curved_tree, make_river_cross, make_tree
from tests.helpers import assert_on_simplex, quick


def objective(X, vertices):
    return np.square(X - convex_weights(X, vertices) @ vertices).sum()


def find(X, n_archetypes, n_init):
    samples = WeightedSamples(X, np.ones(len(X)))
    (mixtures,) = find_archetypes([samples], [n_archetypes], n_init, seed=0)
    return mixtures


@pytest.mark.parametrize("n_archetypes", [3, 8])
def test_the_vertices_of_a_simplex_are_recovered(n_archetypes):
    rng = np.random.default_rng(0)
    vertices = rng.normal(size=(n_archetypes, 12))
    X = np.r_[rng.dirichlet([0.5] * n_archetypes, 300) @ vertices, vertices]
    found = find(X, n_archetypes, n_init=3)
    assert_on_simplex(found.coefficients)
    assert cdist(vertices, found.apply(X)).min(axis=1).max() < 0.02


def test_scipy_cannot_improve_the_result():
    X = np.random.default_rng(0).normal(size=(15, 4))
    found = find(X, 3, n_init=3)
    polished = minimize(
        lambda B: objective(X, B.reshape(3, 15) @ X),
        found.as_matrix(15).toarray().ravel(),
        bounds=[(0, 1)] * 45,
        constraints={"type": "eq", "fun": lambda B: B.reshape(3, 15).sum(axis=1) - 1},
    )
    assert objective(X, found.apply(X)) <= 1.001 * polished.fun


def test_one_archetype_is_the_mean():
    X = np.random.default_rng(0).normal(size=(50, 3))
    (archetype,) = find(X, 1, n_init=1).apply(X)
    assert_allclose(archetype, X.mean(axis=0), atol=1e-3)


def test_no_matrix_has_a_row_and_a_column_for_each_sample():
    X = make_tree(10_000, random_state=0).data
    tracemalloc.start()
    find(X, 4, n_init=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(X) ** 2 / 4


@pytest.mark.parametrize("make", [make_tree, make_curved_tree])
def test_trees_come_with_their_truth(make):
    tree = make(800, random_state=0)
    assert np.std(tree.data - tree.clean) == pytest.approx(0.05, rel=0.05)
    assert cdist(np.r_[tree.clean, tree.archetypes], tree.skeleton).min(axis=1).max() < 0.005
    assert np.bincount(tree.target).tolist() == [200] * 4


def test_river_cross_follows_its_own_star():
    river = make_river_cross(5000, random_state=0)
    lengths = river.geometry.diffeomorphism(torch.tensor(river.data)).norm(dim=1)
    assert float((lengths.expm1() / 10).square().mean()) == pytest.approx(2, rel=0.05)


def test_many_wide_samples_give_the_true_archetypes():
    rng = np.random.default_rng(0)
    vertices = rng.normal(size=(3, 400))
    data = rng.dirichlet([0.2] * 3, 600) @ vertices
    found = quick(hull="flat").fit(data).archetypes_
    assert cdist(vertices, found).min(axis=1).max() < 0.05 * np.linalg.norm(vertices[0])
