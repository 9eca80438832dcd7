"""The default ``transform`` beside version 0.3.0's, which comes from this clone's history."""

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

RELEASE, N_ROWS, N_TURNS = "94a2715", 10_000, 3
# Prints the seconds of the default weights, and the mean error.
SCRIPT = """
import sys, timeit, numpy, rieaa
path, count, hull, n_turns = sys.argv[1:]
train, test = numpy.split(numpy.load(path), 2)
model = rieaa.RiemannianArchetypalAnalysis(int(count), hull=hull, random_state=0).fit(train)
model.transform(test[:1000])
print(numpy.median(timeit.repeat(lambda: model.transform(test), number=1, repeat=int(n_turns))))
print(numpy.square(model.project(test) - test).sum(axis=1).mean())
"""


def run(place, *arguments):
    command = [sys.executable, "-c", SCRIPT, *map(str, arguments)]
    return [float(line) for line in subprocess.check_output(command, cwd=place).split()]


def main():
    options(__doc__).parse_args()
    cases = {
        ("curved", 8): noisy_simplex(2 * N_ROWS, bend=3.0),
        ("arms", 4): make_curved_tree(2 * N_ROWS, random_state=0).data,
        ("arms", 8): make_curved_tree(2 * N_ROWS, n_arms=8, n_features=50, random_state=0).data,
    }
    header("hull", "archetypes", "columns", "µs a row", "rate over 0.3.0's", "error over 0.3.0's")
    with tempfile.TemporaryDirectory() as folder:
        source = subprocess.check_output(["git", "archive", RELEASE, "rieaa"])
        with tarfile.open(fileobj=io.BytesIO(source)) as archive:
            archive.extractall(folder)
        for (hull, count), X in cases.items():
            np.save(path := f"{folder}/rows.npy", X)
            old, new = (run(place, path, count, hull, N_TURNS) for place in (folder, Path()))
            row(hull, count, X.shape[1], 1e6 * new[0] / N_ROWS, old[0] / new[0], new[1] / old[1])


if __name__ == "__main__":
    main()
