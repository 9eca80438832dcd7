import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.sparse.csgraph import shortest_path

from rieaa._fitted.tree_projection import TreeProjection
from rieaa._parts.tree import Tree

# Five tips. The root, 7, has tip 0 and the forks 5 and 6.
TREE = Tree(np.array([7, 5, 5, 6, 6, 7, 7]), np.array([2.0, 1, 3, 2, 2, 1, 4]))


def unit_steps(tree):
    """Cut the edges into steps of length 1; return the links, and each edge's points."""
    n_points, edges = len(tree.parents) + 1, []
    for j, (parent, length) in enumerate(zip(tree.parents, tree.lengths.astype(int), strict=True)):
        edges.append([parent, *range(n_points, n_points + length - 1), j])
        n_points += length - 1
    links = np.zeros((n_points, n_points))
    for points in edges:
        links[points[:-1], points[1:]] = links[points[1:], points[:-1]] = 1
    return links, edges


def test_weights_are_the_chances_that_a_random_walk_reaches_each_tip_first():
    links, edges = unit_steps(TREE)
    moves = links / links.sum(axis=1, keepdims=True)
    moves[:5] = np.eye(len(moves))[:5]
    chances = np.linalg.matrix_power(moves, 4096)[:, :5]
    for j, points in enumerate(edges):
        found = TREE.weights(np.array(j), np.linspace(0, 1, len(points)))
        assert_allclose(found, chances[points], atol=1e-9)


@pytest.mark.parametrize("first", range(7))
def test_the_forks_between_two_edges_are_those_of_the_shortest_way(first):
    links, edges = unit_steps(Tree(TREE.parents, np.full(7, 2.0)))
    away = shortest_path(links)
    for second in range(7):
        start, stop = edges[first][1], edges[second][1]
        passed = [j for j in (5, 6, 7) if away[start, j] + away[j, stop] == away[start, stop]]
        assert TREE.forks_between(first, second) == sorted(passed, key=lambda j: away[start, j])


def test_renumbered_tips_keep_their_weights():
    order = np.array([3, 0, 4, 1, 2])
    assert_allclose(TREE.reordered(order).node_weights()[5:], TREE.node_weights()[5:, order])


@given(st.integers(0, 999), st.booleans())
def test_a_rows_projection_is_the_nearest_point_that_brute_force_finds(seed, incomplete):
    random = np.random.default_rng(seed)
    tips, X = 2 * random.normal(size=(5, 4)), random.normal(size=(20, 4))
    missing = incomplete * (random.random(X.shape) < 0.25)

    def decode(weights):
        return weights @ tips + 0.3 * np.sin(weights @ tips[:, ::-1])

    def errors(points):
        return (~missing * np.square(points - X)).sum(axis=-1)

    places = TreeProjection(TREE, decode, np.array([[-np.inf], [np.inf]]))(X, missing)
    grid = decode(TREE.weights(np.arange(7).repeat(1000), np.tile(np.linspace(0, 1, 1000), 7)))
    assert (errors(decode(TREE.weights(*places))) <= errors(grid[:, None]).min(axis=0) + 1e-3).all()
