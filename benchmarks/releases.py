"""``transform`` beside version 0.2.0's from this clone's history, on a model that it stored."""

import io
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import header, options, row
from benchmarks.scale import noisy_simplex
from rieaa.datasets import make_curved_tree

RELEASE, N_ROWS, N_TURNS = "85032e4", 10_000, 3
FIT = """
import sys, numpy, rieaa
folder, count, hull = sys.argv[1:]
model = rieaa.RiemannianArchetypalAnalysis(int(count), hull=hull, random_state=0)
model.fit(numpy.load(f"{folder}/train.npy")).save(f"{folder}/model")
"""
# Prints the seconds of each kind of weights and of one inverse pass, and the mean error.
TIME = """
import sys, timeit, numpy, rieaa, torch
folder, *kinds = sys.argv[1:]
model, X = rieaa.load(f"{folder}/model"), numpy.load(f"{folder}/test.npy")
for kind in kinds:
    model.set_params(weights=kind).transform(X[:1000])
    print(timeit.timeit(lambda: model.transform(X), number=1))
flow = model.geometry_.diffeomorphism.flow
parts = flow(torch.from_numpy(X)).split(1024)
print(min(timeit.repeat(lambda: [flow.inverse(part) for part in parts], number=1, repeat=3)))
print(numpy.square(model.project(X) - X).sum(axis=1).mean())
"""


def run(script, place, *arguments):
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return [float(line) for line in subprocess.check_output(command, cwd=place).split()]


def main():
    options(__doc__).parse_args()
    cases = {
        ("curved", 8): noisy_simplex(2 * N_ROWS, bend=3.0),
        ("arms", 4): make_curved_tree(2 * N_ROWS, random_state=0).data,
        ("arms", 8): make_curved_tree(2 * N_ROWS, n_arms=8, n_features=50, random_state=0).data,
    }
    titles = "rate over 0.2.0's", "error over 0.2.0's", "inverse passes", "iso over ram"
    header("hull", "archetypes", "columns", "µs a row", *titles)
    with tempfile.TemporaryDirectory() as folder:
        source = subprocess.check_output(["git", "archive", RELEASE, "rieaa"])
        with tarfile.open(fileobj=io.BytesIO(source)) as archive:
            archive.extractall(folder)
        for (hull, count), X in cases.items():
            for name, rows in zip(("train", "test"), np.split(X, 2), strict=True):
                np.save(f"{folder}/{name}", rows)
            run(FIT, folder, folder, count, hull)
            turns = [
                run(TIME, folder, folder, "auto") + run(TIME, Path(), folder, "ram", "iso")
                for _ in range(N_TURNS)
            ]
            old, _, old_error, ram, iso, one_pass, error = np.median(turns, axis=0)
            default = iso if hull == "arms" else ram
            ratios = old / default, f"{error / old_error:.6f}", default / one_pass, iso / ram
            row(hull, count, X.shape[1], 1e6 * default / N_ROWS, *ratios)


if __name__ == "__main__":
    main()
