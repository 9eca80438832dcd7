"""Time and peak memory on long data, wide data and many classes. Each case has its own process."""

import multiprocessing
import resource
import sys

import numpy as np
from sklearn.linear_model import LogisticRegression

from benchmarks import data
from benchmarks.common import header, options, row, timed
from rieaa import RiemannianArchetypalAnalysis


def peak_gigabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def in_own_process(function, *args):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, args)


def noisy_simplex(n_rows, width=50, bend=0.0):
    random = np.random.default_rng(0)
    (corners, bows), X = random.normal(size=(2, 8, width)), np.empty((n_rows, width))
    for block in np.array_split(X, n_rows // 10_000):
        weights = random.dirichlet([0.3] * 8, len(block))
        block[:] = weights @ corners + bend * (weights * np.roll(weights, 1, axis=1)) @ bows
        block += 0.1 * random.normal(size=block.shape)
    return X


def long_case(n_rows):
    X = noisy_simplex(n_rows, bend=3.0)
    model = RiemannianArchetypalAnalysis(8, hull="curved", random_state=0)
    seconds = timed(model.fit, X)[1], timed(model.transform, X)[1]
    return *seconds, 1e6 * seconds[1] / n_rows, peak_gigabytes(), 2 * X.nbytes / 1e9 + 1


def wide_case(folder):
    counts = data.arrays(folder, "rnamix_celseq2").counts
    X = np.log1p(counts / counts.sum(axis=1, keepdims=True) * 1e4)
    model = RiemannianArchetypalAnalysis(3, random_state=0)
    return timed(model.fit, X)[1], timed(model.transform, X)[1], model.hull_, peak_gigabytes()


def classes_case(n_classes, ours):
    random, y = np.random.default_rng(0), np.arange(22_000) % n_classes
    X = 1.5 * random.normal(size=(n_classes, 20))[y] + random.normal(size=(len(y), 20))
    model = RiemannianArchetypalAnalysis(1, random_state=0) if ours else LogisticRegression()
    fitting = timed(model.fit, X[:20_000], y[:20_000])[1]
    accuracy, predicting = timed(model.score, X[20_000:], y[20_000:])
    return fitting, predicting, peak_gigabytes(), accuracy


def main():
    args = options(__doc__, ["long", "wide", "classes"]).parse_args()
    if "long" in args.only:
        header("rows", "fit, s", "transform, s", "µs a row", "peak, GB", "2 × data + 1 GB")
        for n_rows in (10_000, 100_000, 1_000_000):
            row(n_rows, *in_own_process(long_case, n_rows))
    if "wide" in args.only:
        header("RNA, all genes: fit, s", "transform, s", "hull", "peak, GB")
        row(*in_own_process(wide_case, args.data))
    if "classes" in args.only:
        header("classes", "model", "fit, s", "predict, s", "peak, GB", "accuracy")
        for n_classes in (10, 100, 1000):
            for name in ("rieaa", "logistic"):
                row(n_classes, name, *in_own_process(classes_case, n_classes, name == "rieaa"))


if __name__ == "__main__":
    main()
