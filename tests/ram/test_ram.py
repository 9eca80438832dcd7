import copy
import itertools

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.optimize import linprog, nnls
from sklearn.exceptions import ConvergenceWarning
from torch.testing import assert_close

from rieaa.flows import mlp_flow
from rieaa.flows._base import Chain
from rieaa.geometry import PullbackGeometry
from rieaa.ram import RiemannianArchetypalMapping
from rieaa.ram._descent import SolverSettings
from rieaa.ram._newton import quasi_newton
from tests.helpers import Identity, blobs, quick, shaken, shared_fit

BLOBS, LABELS = blobs()


@pytest.fixture(scope="module")
def mapping(river):
    return RiemannianArchetypalMapping(river.geometry, river.corners)


@pytest.fixture(scope="module")
def fitted():
    X, y = blobs(n_features=12)
    model = quick(2, recipe="paper", refine_steps=0).fit(X, y)
    return model.geometry_, torch.tensor(model.archetypes_), torch.tensor(X[:30])


def errors(solution, X):
    return (solution.projections - X).square().sum(dim=1)


def test_projection_finds_the_optimum_of_a_dense_search(river, mapping):
    pairs = itertools.combinations(river.corners, 2)
    times = torch.linspace(0, 1, 4000, dtype=torch.float64)
    boundary = torch.cat([river.geometry.geodesic(x, y, times) for x, y in pairs])
    best = torch.cdist(river.X, boundary).amin(dim=1).square()
    solution = mapping.solve(river.X)
    assert solution.converged.all()
    assert (errors(solution, river.X) <= 1.01 * best + 1e-5).all()


@pytest.mark.parametrize("solver", ["auto", "pgd"])
def test_a_point_of_the_hull_projects_to_itself(river, solver):
    weights = torch.tensor(np.random.default_rng(0).dirichlet([0.5] * 4, 50))
    points = river.geometry.barycentre(river.corners, weights)
    solution = RiemannianArchetypalMapping(river.geometry, river.corners, solver=solver).solve(
        points
    )
    assert_close(solution.projections, points, atol=1e-6 if solver == "auto" else 2e-3, rtol=0)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_each_solver_improves_on_the_one_before(fitted):
    geometry, archetypes, X = fitted
    auto, pgd = (
        RiemannianArchetypalMapping(geometry, archetypes, solver=s) for s in ("auto", "pgd")
    )
    relaxed, descended, solved = (
        errors(solve(X), X) for solve in (auto.solve_relaxed, pgd.solve, auto.solve)
    )
    assert descended.mean() < 0.9 * relaxed.mean()
    assert (solved <= relaxed + 1e-9).all()
    assert (solved <= descended * 1.0001).double().mean() >= 0.9


def test_converged_rows_are_stationary_by_autograd(fitted):
    geometry, archetypes, X = fitted
    solution = RiemannianArchetypalMapping(geometry, archetypes, tol=1e-10).solve(X)
    weights, chart = solution.weights.requires_grad_(), geometry.diffeomorphism
    error = (chart.inverse(weights @ chart(archetypes)) - X).square().sum(dim=1)
    (gradient,) = torch.autograd.grad(error.sum(), weights)
    assert ((weights * gradient).sum(dim=1) - gradient.amin(dim=1) < 1e-2 * error + 1e-6).all()


def test_a_second_start_rescues_rows_from_a_shallow_basin(river, mapping):
    objective = mapping._projection.objective

    def errors_from(*corners):
        starts = np.eye(4)[list(corners), None].repeat(len(river.X), axis=1)
        descent = quasi_newton(objective, river.X, *starts, 500, SolverSettings.of(tol=1e-6))
        return objective.errors(river.X, descent.weights)

    found = np.stack([errors_from(0, 0), errors_from(2, 2), errors_from(0, 2)])
    first, second, both = (found > 1.01 * found.min(axis=0) + 1e-6).mean(axis=1)
    assert both < min(first, second) / 3


def test_unconverged_rows_are_counted_and_no_worse_than_their_start(fitted):
    geometry, archetypes, X = fitted
    start = RiemannianArchetypalMapping(geometry, archetypes, max_iter=0).solve(X, warn=False)
    with pytest.warns(ConvergenceWarning, match=r"\d+ of 30 samples"):
        solution = RiemannianArchetypalMapping(geometry, archetypes, max_iter=1).solve(X)
    assert (errors(solution, X) <= errors(start, X)).all()
    assert solution.n_iter.max() == 1


@pytest.mark.parametrize("solver", ["auto", "pgd"])
def test_a_row_does_not_depend_on_its_batch(river, solver):
    mapping = RiemannianArchetypalMapping(river.geometry, river.corners, solver=solver)
    alone = torch.cat([mapping.solve(row[None]).weights for row in river.X[:15]])
    assert_close(mapping.solve(river.X[:60]).weights[:15], alone, atol=1e-7, rtol=0)


def test_ties_go_to_near_archetypes_as_a_linear_programme_says(river, mapping):
    solution, chart = mapping.solve(river.X[:30]), river.geometry.diffeomorphism
    constraints = np.vstack([chart(river.corners).T, np.ones(4)])
    for weights, point in zip(solution.weights.numpy(), solution.projections.numpy(), strict=True):
        costs = np.square(river.archetypes - point).sum(axis=1)
        best = linprog(costs, A_eq=constraints, b_eq=constraints @ weights)
        assert costs @ weights <= best.fun + 1e-3


def test_corrected_weights_balance_the_iso_logs(river, mapping):
    solution = mapping.solve(river.X[:40])
    iso_logs = river.geometry.iso_log(solution.projections[:, None], river.corners)

    def imbalance(weights):
        return torch.einsum("nk,nkd->nd", weights, iso_logs).norm(dim=1).max()

    assert (
        imbalance(mapping.iso_correct(solution.weights)) < 0.02 < 0.5 < imbalance(solution.weights)
    )


def test_the_iso_correction_can_be_undone(fitted):
    geometry, archetypes, X = fitted
    mapping = RiemannianArchetypalMapping(geometry, archetypes)
    weights = mapping.solve(X).weights
    corrected = mapping.iso_correct(weights)
    assert (corrected - weights).abs().max() > 0.05
    assert_close(mapping.undo_iso_correction(corrected).weights, weights, atol=1e-4, rtol=0)


def test_without_curvature_all_weights_are_the_classical_ones():
    random = np.random.default_rng(0)
    archetypes, X = random.normal(size=(4, 6)), random.normal(size=(20, 6))
    summing = np.vstack([archetypes.T, np.full(4, 1e5)])
    classical = np.array([nnls(summing, np.r_[x, 1e5])[0] for x in X])
    mapping = RiemannianArchetypalMapping(PullbackGeometry(Identity()), torch.tensor(archetypes))
    weights = mapping.solve(torch.tensor(X)).weights
    for found in (
        weights,
        mapping.iso_correct(weights),
        mapping.solve_relaxed(torch.tensor(X)).weights,
    ):
        assert_allclose(found, classical, atol=1e-6)


@pytest.mark.parametrize("has_twins", [False, True])
def test_many_archetypes_give_the_weights_of_whole_hessians(has_twins, monkeypatch):
    generator = torch.Generator().manual_seed(0)
    archetypes, X = torch.randn(146, 30, generator=generator).double().split([140, 6])
    flow = shaken(mlp_flow(archetypes, generator, width=8, noise=1.0), 0.1).double()
    if has_twins:
        archetypes[1] = archetypes[0] + 1e-4

    def solve():
        return RiemannianArchetypalMapping(PullbackGeometry(flow), archetypes).solve(X)

    from_terms = solve()
    monkeypatch.setattr("rieaa.ram._state.MAX_HESSIAN_TERMS", 1000)
    monkeypatch.setattr("rieaa.ram._newton.MAX_HESSIAN_TERMS", 1000)
    assert from_terms.n_iter.min() > 2
    assert_close(from_terms.weights, solve().weights, atol=1e-7, rtol=0)


def test_float32_tensors_are_solved_in_float32():
    mapping = RiemannianArchetypalMapping(PullbackGeometry(Identity()), torch.eye(3))
    assert_close(mapping.solve(torch.tensor([[1.0, 1, 0]])).weights, torch.tensor([[0.5, 0.5, 0]]))


def test_the_correction_is_accurate_in_float32(river, mapping):
    weights = torch.tensor(np.random.default_rng(0).dirichlet([0.5] * 4, 300))
    coarse = RiemannianArchetypalMapping(river.geometry, river.corners.float())
    found = coarse.iso_correct(weights.float()).double()
    assert_close(found, mapping.iso_correct(weights, tol=1e-6), atol=0.01, rtol=0)


def test_many_slight_arcs_are_corrected_accurately_in_float32():
    generator = torch.Generator().manual_seed(0)
    archetypes = torch.randn(20, 64, generator=generator)
    flow = shaken(mlp_flow(archetypes, generator, width=8, noise=1.0), 0.2)
    mapping = RiemannianArchetypalMapping(PullbackGeometry(flow), archetypes)
    weights = torch.tensor(np.random.default_rng(0).dirichlet([0.2] * 20, 30))
    found = mapping.iso_correct(weights)
    assert_close(found, mapping.iso_correct(weights, tol=1e-5), atol=0.005, rtol=0)
    assert (found - weights).abs().max() > 0.01


def test_the_river_takes_float32_too(river, mapping):
    coarse = RiemannianArchetypalMapping(river.geometry, river.corners.float())
    found, expected = coarse.solve(river.X.float(), warn=False), mapping.solve(river.X)
    assert_close(errors(found, river.X), errors(expected, river.X), atol=1e-4, rtol=0.01)


@pytest.mark.parametrize(
    ("X", "message"), [(torch.ones(2, 3), "shape"), (torch.full((1, 2), torch.nan), "NaN")]
)
def test_bad_rows_are_refused(mapping, X, message):
    with pytest.raises(ValueError, match=message):
        mapping.solve(X)


def test_a_large_image_hull_ends_no_worse_than_pgd():
    images, labels = blobs(60, 64)
    model = quick(6, recipe="paper", image_shape=(8, 8), flow_steps=1, n_scales=1).fit(
        images, labels
    )
    rows = blobs(66, 64)[0][60:]
    ours = np.square(model.project(rows) - rows).sum(axis=1)
    with pytest.warns(ConvergenceWarning):
        theirs = np.square(model.set_params(solver="pgd", solver_max_iter=30).project(rows) - rows)
    assert (ours <= 1.001 * theirs.sum(axis=1)).all()


def test_the_papers_solver_agrees_with_the_default_on_a_labelled_model():
    model = shared_fit(quick(1), BLOBS, LABELS)
    slow = copy.copy(model).set_params(solver="pgd")
    assert_allclose(slow.transform(BLOBS[:10]), model.transform(BLOBS[:10]), atol=0.01)


def test_the_mapping_takes_whole_numbers_and_refuses_an_unknown_solver():
    geometry = PullbackGeometry(Chain())
    archetypes = torch.tensor([[0, 0], [2, 4]])
    mapping = RiemannianArchetypalMapping(geometry, archetypes)
    assert mapping.decode(torch.tensor([[0.5, 0.5]])).tolist() == [[1, 2]]
    with pytest.raises(ValueError, match="solver must be"):
        RiemannianArchetypalMapping(geometry, archetypes, solver="other")
