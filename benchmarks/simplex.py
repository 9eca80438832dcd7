"""The simplex solver, beside the NumPy solver of version 0.1.0 from this clone's history."""

import subprocess
import types

import numpy as np

from benchmarks.common import header, options, row, timed
from rieaa._numerics.simplex import minimise_quadratic

N_ROWS = 1000


def numpy_solver():
    source = subprocess.check_output(["git", "show", "fa95679:rieaa/_simplex.py"], text=True)
    module = types.ModuleType("numpy_simplex")
    exec(source, vars(module))
    return module.minimise_quadratic


def problems(count, random):
    """Yield noisy mixtures of a few vertices: from scratch, warm, and with their own Hessians."""
    vertices = random.normal(size=(count, 128))
    points = random.dirichlet([2 / count] * count, N_ROWS) @ vertices
    hessian = vertices @ vertices.T
    linear = (points + 0.3 * random.normal(size=points.shape)) @ vertices.T
    yield hessian, linear
    yield hessian, linear, minimise_quadratic(hessian, linear + random.normal(size=linear.shape))
    yield hessian * random.uniform(0.8, 1.2, (N_ROWS, 1, 1)), linear


def main():
    options(__doc__).parse_args()
    solvers = minimise_quadratic, numpy_solver()
    header("archetypes", "speed-up: shared", "warm start", "per-row Hessians", "largest difference")
    for count in (4, 10, 30, 100):
        ratios, missing = [], []
        for problem in problems(count, np.random.default_rng(0)):
            missing.append(np.abs(solvers[0](*problem) - solvers[1](*problem)).max())
            turns = [[timed(solver, *problem)[1] for solver in solvers] for _ in range(9)]
            ours, theirs = np.median(turns, axis=0)
            ratios.append(theirs / ours)
        row(count, *ratios, max(missing))


if __name__ == "__main__":
    main()
