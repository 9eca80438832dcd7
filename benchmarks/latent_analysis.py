"""Classical archetypal analysis, beside the archetypes and spams-bin packages."""

import contextlib
import os
import warnings

import archetypes
import numpy as np
import spams
import torch
from sklearn.datasets import load_digits

from benchmarks import data
from benchmarks.common import header, options, row, timed
from rieaa import RiemannianArchetypalAnalysis
from rieaa._numerics.simplex import convex_weights


@contextlib.contextmanager
def silenced():
    """Hide what SPAMS prints from C++."""
    saved = os.dup(1)
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), 1)
    try:
        yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)


def with_rieaa(X, count, seed):
    return RiemannianArchetypalAnalysis(count, hull="flat", random_state=seed).fit(X).archetypes_


def with_archetypes(X, count, seed):
    # It stops on an absolute change of the error, so it gets the unit that rieaa works in.
    unit = X.var(axis=0).mean() ** 0.5
    return archetypes.AA(count, random_state=seed).fit(X / unit).archetypes_ * unit


def with_archetypes_relative(X, count, seed):
    # Its manual calls the tolerance relative, and this makes it so.
    tol = 1e-4 * len(X) * X.var(axis=0).sum()
    return archetypes.AA(count, tol=tol, random_state=seed).fit(X).archetypes_


def with_spams(X, count, seed):
    # SPAMS takes no seed; shuffling the rows changes its start.
    columns = np.asfortranarray(np.random.default_rng(seed).permutation(X).T)
    with silenced():
        # SPAMS ignores OMP_NUM_THREADS, and crawls when its threads outnumber the free cores.
        threads = torch.get_num_threads()
        return spams.archetypalAnalysis(columns, p=count, numThreads=threads).T


def threes(folder):
    X, _, y, _ = data.mnist(folder)
    return X[y == 3]


def main():
    tasks = {
        "digits": (10, lambda folder: load_digits().data),
        "threes": (10, threes),
        "jasper": (4, lambda folder: data.jasper_ridge(folder)[0]),
    }
    solvers = {
        "rieaa": with_rieaa,
        "spams-bin": with_spams,
        "archetypes": with_archetypes,
        "archetypes-relative": with_archetypes_relative,
    }
    parser = options(__doc__, tasks)
    parser.add_argument("--solvers", nargs="+", choices=list(solvers), default=list(solvers))
    parser.add_argument("--seeds", type=int, default=5)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    header("data", "solver", "median objective", "over rieaa's", "median s", "over rieaa's")
    for task in args.only:
        count, read = tasks[task]
        X, ours = read(args.data), None
        with_rieaa(X[:50], count, 0)  # Loads the compiled solver.
        # Taking turns spreads the machine's changes of pace over all solvers.
        turns = [
            [timed(solvers[name], X, count, seed) for name in args.solvers]
            for seed in range(args.seeds)
        ]
        for name, runs in zip(args.solvers, zip(*turns, strict=True), strict=True):
            # Every solver's archetypes are given their exact weights.
            objectives = [np.square(X - convex_weights(X, A) @ A).sum() for A, _ in runs]
            objective, seconds = np.median(objectives), np.median([run[1] for run in runs])
            ours = ours or (objective, seconds)
            row(
                task,
                name,
                f"{objective:.6g}",
                f"{objective / ours[0]:.4f}",
                seconds,
                seconds / ours[1],
            )


if __name__ == "__main__":
    main()
