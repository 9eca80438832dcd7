import itertools

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from rieaa._simplex import convex_weights, minimise_quadratic, project_onto_simplex, response
from tests.helpers import assert_on_simplex


def error_by_trying_every_face(point, vertices):
    best = np.inf
    for size in range(1, len(vertices) + 1):
        for first, *rest in itertools.combinations(vertices, size):
            edges = np.reshape(rest, (-1, len(point))) - first
            shares = np.linalg.lstsq(edges.T, point - first, rcond=None)[0]
            if (shares >= 0).all() and shares.sum() <= 1:
                best = min(best, np.square(point - first - shares @ edges).sum())
    return best


@given(st.integers(1, 6), st.integers(1, 7), st.sampled_from([3, 80]), st.integers(0, 999))
def test_least_squares_equals_brute_force(n_vertices, width, n_points, seed):
    random = np.random.default_rng(seed)
    vertices, points = (
        random.normal(size=(n_vertices, width)),
        random.normal(size=(n_points, width)),
    )
    weights = convex_weights(points, vertices)
    assert_on_simplex(weights)
    errors = np.square(points - weights @ vertices).sum(axis=1)
    assert_allclose(
        errors[:3], [error_by_trying_every_face(p, vertices) for p in points[:3]], atol=1e-9
    )


def test_each_row_can_have_its_own_hessian():
    random = np.random.default_rng(0)
    vertices, points = random.normal(size=(8, 5, 6)), random.normal(size=(8, 6))
    hessians, linear = (
        vertices @ vertices.transpose(0, 2, 1),
        np.einsum("nkd,nd->nk", vertices, points),
    )
    weights = minimise_quadratic(hessians, linear, np.full((8, 5), 0.2))
    for point, own, found in zip(points, vertices, weights, strict=True):
        assert_allclose(
            np.square(point - found @ own).sum(), error_by_trying_every_face(point, own)
        )


def test_projection_is_least_squares_on_the_unit_vectors():
    points = np.random.default_rng(0).normal(size=(50, 6))
    assert_allclose(project_onto_simplex(points), convex_weights(points, np.eye(6)), atol=1e-9)


def test_response_equals_finite_differences():
    random = np.random.default_rng(0)
    vertices, linear, change = random.normal(size=(5, 9)), *random.normal(size=(2, 20, 5))
    hessian = vertices @ vertices.T
    weights = minimise_quadratic(hessian, linear)
    moved = minimise_quadratic(hessian, linear + 1e-5 * change)
    assert_allclose(response(hessian, weights, change), (moved - weights) / 1e-5, atol=1e-5)
