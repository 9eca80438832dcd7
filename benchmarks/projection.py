"""The projection: accuracy and time beside the paper's solver, and beside classifiers."""

import warnings

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning

from benchmarks import data
from benchmarks.common import header, options, published_model, row, timed
from rieaa.datasets import make_river_cross
from rieaa.ram import RiemannianArchetypalMapping


def solve(geometry, archetypes, X, **settings):
    """Return the solution, each row's squared error, and the seconds, set-up included."""
    solution, seconds = timed(
        lambda: RiemannianArchetypalMapping(geometry, archetypes, **settings).solve(X, warn=False)
    )
    return solution, (solution.projections - X).square().sum(dim=1).numpy(), seconds


def river(args):
    known, geometry = data.arrays(args.data, "river_cross"), make_river_cross().geometry
    X, corners = torch.tensor(known.X), torch.tensor(known.archetypes)
    pairs = X[:20, None], corners
    header("river cross, against the authors' values", "largest difference")
    row("chart", np.abs(geometry.diffeomorphism(X).numpy() - known.phi_X).max())
    row("midpoints", np.abs(geometry.geodesic(*pairs, 0.5).numpy() - known.midpoints).max())
    row("logs", np.abs(geometry.log(*pairs).numpy() - known.logs).max())
    arcs = geometry.iso_distance(*pairs).numpy()
    row("arc lengths, relative", np.abs(arcs / known.arc_lengths - 1).max())
    header("solver", "share within 1% of the optimum", "seconds")
    for solver in ("auto", "pgd"):
        _, errors, seconds = solve(geometry, corners, X, solver=solver)
        row(solver, np.mean(errors <= 1.01 * known.best_squared_error + 1e-5), seconds)


def mnist_problem(args):
    """Return the paper's model, the arguments of `solve`, and the test rows' variance."""
    X_train, X_test, y_train, _ = data.mnist(args.data)
    model = published_model(10, data.MNIST_SHAPE, args.epochs, args.output).fit(X_train, y_train)
    rows = X_test[: args.rows]
    problem = model.geometry_, torch.tensor(model.archetypes_), torch.tensor(rows)
    return model, problem, np.square(rows - X_train.mean(axis=0)).sum(axis=1).mean()


def mnist(args):
    model, problem, variance = mnist_problem(args)
    slow, slow_errors, slow_seconds = solve(*problem, solver="pgd", max_iter=500, tol=1e-5)

    def report(name, solution, errors, seconds):
        counts = (float(column.double().mean()) for column in (solution.n_iter, solution.converged))
        no_higher = (np.mean(errors <= slack * slow_errors) for slack in (1, 1 + 1e-6))
        row(name, errors.mean() / variance, *counts, *no_higher, seconds, slow_seconds / seconds)

    comparisons = "no higher than pgd", "or within rounding"
    header("solver", "error", "iterations", "converged", *comparisons, "s", "speed-up")
    report("pgd", slow, slow_errors, slow_seconds)
    solution, errors, seconds = solve(*problem)
    report("auto", solution, errors, seconds)
    for max_iter in range(1, 40):
        early = solve(*problem, max_iter=max_iter)
        if early[1].mean() <= slow_errors.mean():
            break
    # So short a run is easily disturbed.
    seconds = np.median([early[2], *(solve(*problem, max_iter=max_iter)[2] for _ in range(2))])
    report(f"auto, {max_iter} iterations", *early[:2], seconds)
    # A fitted estimator keeps its set-up, which is a negligible part of pgd's time.
    model.set_params(solver_max_iter=max_iter)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        seconds = np.median([timed(model.transform, problem[2])[1] for _ in range(4)][1:])
        errors = np.square(model.project(problem[2]) - problem[2].numpy()).sum(axis=1)
    report("the same by a warm transform", early[0], errors, seconds)

    mapping = RiemannianArchetypalMapping(*problem[:2])
    alone = torch.cat([mapping.solve(one[None]).weights for one in problem[2][:20]])
    print(
        "\nLargest change of a weight, solved alone:",
        float((alone - solution.weights[:20]).abs().max()),
    )


def iso(args):
    model, problem, _ = mnist_problem(args)
    runs = [
        timed(model.set_params(weights=kind).transform, problem[2]) for kind in ["ram", "iso"] * 3
    ]
    plain, corrected = torch.tensor(runs[0][0]), runs[1][0]
    plain_seconds, iso_seconds = np.median(np.reshape([run[1] for run in runs], (3, 2)), axis=0)
    mapping = RiemannianArchetypalMapping(*problem[:2])
    misses = np.abs(mapping.iso_correct(plain[:50], tol=3e-4).numpy() - corrected[:50])
    few = plain[:4]
    independent = np.abs(finely_corrected(*problem[:2], few) - corrected[: len(few)])
    header("ram, s", "iso, s", "ratio", "miss, tight tolerance", "miss, 200 chords per arc")
    row(plain_seconds, iso_seconds, iso_seconds / plain_seconds, misses.max(), independent.max())


def finely_corrected(geometry, archetypes, weights):
    """Correct the weights with autograd's logs and a fixed fine grid."""
    corrected, times = weights.clone(), torch.linspace(0, 1, 201, dtype=torch.float64)
    for mixture in corrected:
        point, used = geometry.barycentre(archetypes, mixture), mixture > 0
        arcs = geometry.geodesic(point, archetypes[used], times).diff(dim=1).norm(dim=2).sum(dim=1)
        mixture[used] *= geometry.log(point, archetypes[used]).norm(dim=1) / arcs
    return (corrected / corrected.sum(dim=1, keepdim=True)).numpy()


if __name__ == "__main__":
    parts = {"river": river, "mnist": mnist, "iso": iso}
    parser = options(__doc__, parts)
    parser.add_argument("--epochs", type=int, default=10)
    parser.add_argument("--rows", type=int, default=200)
    arguments = parser.parse_args()
    warnings.simplefilter("always", ConvergenceWarning)
    for part in arguments.only:
        parts[part](arguments)
