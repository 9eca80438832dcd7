import itertools

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import nnls

from rieaa._numerics.simplex import (
    convex_weights,
    minimise_quadratic,
    mix,
    project_onto_simplex,
    response,
)
from rieaa._runtime import compiling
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


@pytest.mark.parametrize("width", [3, 40, 400])
def test_a_working_set_finds_the_minimum_that_scipy_finds_among_many_vertices(width):
    random = np.random.default_rng(0)
    vertices = random.normal(size=(300, width))
    points = np.vstack([random.normal(size=(4, width)), vertices[7]])
    summing = np.vstack([vertices.T, np.full(300, 1e4)])
    expected = np.array([nnls(summing, np.r_[point, 1e4])[0] for point in points])
    weights = convex_weights(points, vertices)
    assert_on_simplex(weights)
    assert_allclose(weights @ vertices, expected @ vertices, atol=1e-5)

    dense_start = random.dirichlet([1] * 300, 5)
    weights = minimise_quadratic(vertices @ vertices.T, points @ vertices.T, dense_start)
    assert_allclose(weights @ vertices, expected @ vertices, atol=1e-5)


def test_mixing_is_a_matrix_product():
    random = np.random.default_rng(0)
    weights, rows = random.normal(size=(5, 9)).clip(min=0), random.normal(size=(9, 4))
    assert_allclose(mix(weights, rows), weights @ rows)
    with pytest.raises(ValueError, match="shapes"):
        mix(weights, rows.T)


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


DEGENERATE = {
    "twins": lambda V, random: V[random.integers(len(V), size=len(V))],
    "near twins": lambda V, random: V[np.arange(len(V)) // 2] + 1e-8 * V,
    "on a line": lambda V, random: V[:, :1] * V[0],
    "all equal": lambda V, random: 0 * V + V[0],
    "on a grid": lambda V, random: V.round(),
    "mixed lengths": lambda V, random: V * 10 ** random.uniform(-4, 4, (len(V), 1)),
    "mixed columns": lambda V, random: V * 10 ** random.uniform(-4, 4, V.shape[1]),
}


@pytest.mark.parametrize("kind", DEGENERATE)
@given(
    st.integers(2, 40), st.integers(1, 12), st.sampled_from([1e-60, 1, 1e60]), st.integers(0, 99)
)
def test_degenerate_problems_match_scipy(kind, n_vertices, width, unit, seed):
    random = np.random.default_rng(seed)
    vertices = DEGENERATE[kind](random.normal(size=(n_vertices, width)), random)
    start = random.dirichlet(np.ones(n_vertices), 4)
    points = np.r_[random.normal(size=(2, width)), start[:2] @ vertices]
    problem = unit**2 * vertices @ vertices.T, unit**2 * points @ vertices.T
    for weights in (minimise_quadratic(*problem), minimise_quadratic(*problem, start)):
        assert_on_simplex(weights)
        for point, found in zip(points, weights, strict=True):
            # The nearest point of a hull lies on the ray of a non-negative least-squares fit.
            lifted = np.c_[vertices - point, np.ones(n_vertices)].T
            best = nnls(lifted, np.eye(width + 1)[-1], maxiter=10_000)[0]
            ours, theirs = (np.square(point - w @ vertices / w.sum()).sum() for w in (found, best))
            assert ours <= theirs * (1 + 1e-6) + 1e-11 * np.square(vertices).max()


def test_mismatched_shapes_never_reach_the_compiled_code():
    with pytest.raises(ValueError, match="shapes"):
        minimise_quadratic(np.eye(3), np.ones((2, 4)))


def test_cached_machine_code_is_reused_until_any_compiled_source_changes(tmp_path, monkeypatch):
    def n_cache_hits(source_of_another_file):
        def double(x):
            return 2 * x

        (tmp_path / "ram" / "other.py").write_text(source_of_another_file)
        dispatcher = compiling.compiled(double)
        assert dispatcher(2) == 4
        return sum(dispatcher.stats.cache_hits.values())

    (tmp_path / "ram").mkdir()
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(compiling, "_PACKAGE_FOLDER", tmp_path)
    monkeypatch.setattr(compiling, "_source_key", compiling._source_key.__wrapped__)
    assert [n_cache_hits(source) for source in ("old", "old", "new")] == [0, 1, 0]
