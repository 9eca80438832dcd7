"""Time, peak memory and quality beside version 0.6.0, which comes from this clone's history.

Each version does each piece of work in a process of its own, after a warm-up that loads the
compiled code. The score is the accuracy with labels, and the explained variance without.
"""

import io
import json
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import joblib
import numpy as np
from sklearn.datasets import load_iris, load_wine
from sklearn.preprocessing import scale

from benchmarks import data
from benchmarks.common import header, options, row
from benchmarks.images import threes
from benchmarks.scale import gaussian_classes, rna_mixtures
from rieaa.datasets import make_moving_peaks

RELEASE = "89de88d"
SCRIPT = """
import contextlib, json, resource, sys, time, joblib, numpy
from torch.utils._python_dispatch import TorchDispatchMode
from rieaa import RiemannianArchetypalAnalysis
from rieaa._learning.training.adam import Adam

X = numpy.random.default_rng(0).random((60, 5))
RiemannianArchetypalAnalysis().fit(X, numpy.arange(60) % 2).predict(X)
fitting = scoring = 0
scores = []
for path in sys.argv[1:]:
    params, X, X_test, y, y_test = joblib.load(path)
    start = time.perf_counter()
    model = RiemannianArchetypalAnalysis(random_state=0, **params).fit(X, y)
    fitted = time.perf_counter()
    if y is None:
        errors = [numpy.square(X_test - at).sum() for at in (model.project(X_test), X.mean(axis=0))]
        scores.append(1 - errors[0] / errors[1])
    else:
        scores.append(model.score(X_test, y_test))
    fitting += fitted - start
    scoring += time.perf_counter() - fitted
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


class Counting(TorchDispatchMode):
    n_operations = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.n_operations += not function.is_view
        return function(*args, **kwargs or {})


def counted_step(*args, step=Adam.step):
    step(*args)
    totals.append(counting.n_operations)
    if len(totals) == 2:
        raise KeyboardInterrupt


totals = []
Adam.step = counted_step
with contextlib.suppress(KeyboardInterrupt), Counting() as counting:
    model.fit(X, y)
print(json.dumps([fitting, scoring, peak, totals[1] - totals[0], numpy.mean(scores)]))
"""


def classes(args):
    yield {"n_archetypes": 1}, *gaussian_classes(1000)


def rna(args):
    X = rna_mixtures(args.data)
    yield {"n_archetypes": 3}, X, X, None, None


def wide_tables(args):
    for _, folds in data.wide_tables(args.data):
        yield {}, *next(iter(folds))


def few_wide_samples(args):
    """Yield the wide tables that have at least ten times as many features as samples."""
    for params, X, *rest in wide_tables(args):
        if X.shape[1] >= 10 * len(X):
            yield params, X, *rest


def ordinary_tables(args):
    for name in data.ORDINARY_TABLES:
        yield {"n_archetypes": 6}, *data.ordinary_table(args.data, name)[:2], None, None


def images(args):
    X, X_test = threes(args)[:2]
    yield {"n_archetypes": 10, "image_shape": data.MNIST_SHAPE}, X, X_test[:400], None, None


def series(args):
    trace = data.arrays(args.data, "series/Trace")
    yield {"n_archetypes": 6, "series_shape": -1}, trace.X_train, trace.X_test, None, None
    peaks = make_moving_peaks(400, random_state=0).data
    yield {"n_archetypes": 6, "series_shape": -1}, peaks[:300], peaks[300:], None, None


def small_tables(args):
    for X, y in (load_iris(return_X_y=True), load_wine(return_X_y=True)) * 3:
        yield {}, scale(X), scale(X), y, y
        yield {"hull": "curved"}, scale(X), scale(X), None, None


def measure(problems, release):
    """Return what the script prints for the release, and then for this clone."""
    paths = []
    for number, problem in enumerate(problems):
        paths.append(f"{release}/{number}.joblib")
        joblib.dump(problem, paths[-1])
    command = [sys.executable, "-W", "ignore", "-c", SCRIPT, *paths]
    return [json.loads(subprocess.check_output(command, cwd=at)) for at in (release, Path())]


def main():
    parts = classes, rna, wide_tables, few_wide_samples, ordinary_tables, images
    parts += series, small_tables
    parts = {part.__name__: part for part in parts}
    args = options(__doc__, parts).parse_args()
    ratios = (
        "fit over 0.6.0's",
        "score's time over it",
        "peak memory over it",
        "operations in a step over it",
    )
    header("data", "all fits, s", *ratios, "score", "0.6.0's")
    with tempfile.TemporaryDirectory() as release:
        source = subprocess.check_output(["git", "archive", RELEASE, "rieaa"])
        with tarfile.open(fileobj=io.BytesIO(source)) as archive:
            archive.extractall(release)
        for name in args.only:
            old, new = measure(parts[name](args), release)
            row(name, new[0], *np.divide(new[:4], old[:4]), new[4], old[4])


if __name__ == "__main__":
    main()
