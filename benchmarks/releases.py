"""The time of default fits beside version 0.4.0's, which comes from this clone's history."""

import io
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import joblib

from benchmarks import data
from benchmarks.common import header, options, row
from benchmarks.images import threes

RELEASE = "66b7e5d"
# Prints the seconds of some fits, after one that loads the compiled solvers.
SCRIPT = """
import sys, time, joblib, numpy
from rieaa import RiemannianArchetypalAnalysis
RiemannianArchetypalAnalysis().fit(numpy.random.default_rng(0).random((60, 5)))
fits, start = joblib.load(sys.argv[1]), time.perf_counter()
for count, shape, X, y in fits:
    RiemannianArchetypalAnalysis(count, image_shape=shape, random_state=0).fit(X, y)
print((time.perf_counter() - start) / len(fits))
"""
FITS = {
    "threes": lambda args: [(10, data.MNIST_SHAPE, threes(args)[0], None)],
    "labelled_mnist": lambda args: [(10, data.MNIST_SHAPE, *data.mnist(args.data)[::2])],
    "ordinary_tables": lambda args: [
        (6, None, data.ordinary_table(args.data, name)[0], None) for name in data.ORDINARY_TABLES
    ],
}


def main():
    args = options(__doc__, FITS).parse_args()
    header("data", "seconds a fit", "over 0.4.0's")
    with tempfile.TemporaryDirectory() as folder:
        source = subprocess.check_output(["git", "archive", RELEASE, "rieaa"])
        with tarfile.open(fileobj=io.BytesIO(source)) as archive:
            archive.extractall(folder)
        for name in args.only:
            joblib.dump(FITS[name](args), path := f"{folder}/fits.joblib")
            command = [sys.executable, "-W", "ignore", "-c", SCRIPT, path]
            old, new = (float(subprocess.check_output(command, cwd=at)) for at in (folder, Path()))
            row(name, new, new / old)


if __name__ == "__main__":
    main()
