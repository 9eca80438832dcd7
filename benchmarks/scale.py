"""Time and peak memory on long data, wide data and many classes. Each case has its own process."""

import multiprocessing
import resource
import sys

import numpy as np
import psutil
from sklearn.datasets import load_digits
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
    for block in np.array_split(X, max(n_rows // 10_000, 1)):
        weights = random.dirichlet([0.3] * 8, len(block))
        block[:] = weights @ corners + bend * (weights * np.roll(weights, 1, axis=1)) @ bows
        block += 0.1 * random.normal(size=block.shape)
    return X


def long_case(n_rows):
    X = noisy_simplex(n_rows, bend=3.0)
    model = RiemannianArchetypalAnalysis(8, hull="curved", random_state=0)
    seconds = timed(model.fit, X)[1], timed(model.transform, X)[1]
    return *seconds, 1e6 * seconds[1] / n_rows, peak_gigabytes(), 2 * X.nbytes / 1e9 + 1


def rna_mixtures(folder):
    counts = data.arrays(folder, "rnamix_celseq2").counts
    return np.log1p(counts / counts.sum(axis=1, keepdims=True) * 1e4)


def wide_case(folder):
    X = rna_mixtures(folder)
    model = RiemannianArchetypalAnalysis(3, random_state=0)
    return timed(model.fit, X)[1], timed(model.transform, X)[1], model.hull_, peak_gigabytes()


def gaussian_classes(n_classes):
    """Return X_train, X_test, y_train and y_test, with 20,000 and 2,000 samples."""
    random, y = np.random.default_rng(0), np.arange(22_000) % n_classes
    X = 1.5 * random.normal(size=(n_classes, 20))[y] + random.normal(size=(len(y), 20))
    return *np.split(X, [20_000]), *np.split(y, [20_000])


def classes_case(n_classes, ours):
    X, X_test, y, y_test = gaussian_classes(n_classes)
    model = RiemannianArchetypalAnalysis(1, random_state=0) if ours else LogisticRegression()
    fitting = timed(model.fit, X, y)[1]
    accuracy, predicting = timed(model.score, X_test, y_test)
    return fitting, predicting, peak_gigabytes(), accuracy


def calls_case():
    """Return the megabytes that 5,000 calls add, with other samples and settings in each."""
    X, y = load_digits(return_X_y=True)
    model = RiemannianArchetypalAnalysis(random_state=0).fit(X, y)
    X[::3, 20] = np.nan
    resident = []
    for call in range(5500):
        weights = ("auto", "ram", "relaxed")[call % 3]
        model.set_params(weights=weights, solver_tol=1e-6 + 1e-12 * call)
        model.predict(X[call % 1000 :][: 1 + call % 7])
        resident.append(psutil.Process().memory_info().rss / 1e6)
    return resident[-1] - resident[500]


def main():
    args = options(__doc__, ["long", "wide", "classes", "calls"]).parse_args()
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
    if "calls" in args.only:
        header("MB added by 5,000 calls of predict")
        row(in_own_process(calls_case))


if __name__ == "__main__":
    main()
