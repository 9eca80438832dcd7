"""Time and peak memory on long, wide and image data. Each case has its own process."""

import multiprocessing
import resource
import sys
from pathlib import Path

import numpy as np

from benchmarks import data
from benchmarks.common import header, options, row, timed
from rieaa import RiemannianArchetypalAnalysis


def peak_gigabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def in_own_process(function, *args):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, args)


def noisy_simplex(n_rows):
    random = np.random.default_rng(0)
    corners, X = random.normal(size=(8, 50)), np.empty((n_rows, 50))
    for block in np.array_split(X, n_rows // 10_000):
        weights = random.dirichlet([0.3] * 8, len(block))
        block[:] = weights @ corners + 0.1 * random.normal(size=block.shape)
    return X


def long_case(n_rows):
    X, model = noisy_simplex(n_rows), RiemannianArchetypalAnalysis(8, random_state=0)
    seconds = timed(model.fit, X)[1], timed(model.transform, X)[1]
    return model.hull_, *seconds, peak_gigabytes(), 4 * X.nbytes / 1e9 + 1


def wide_case(folder):
    counts = data.arrays(folder, "rnamix_celseq2").counts
    model = RiemannianArchetypalAnalysis(3, random_state=0)
    return timed(model.fit, counts)[1], timed(model.transform, counts)[1], peak_gigabytes()


def fashion_case(folder, refine_steps):
    train, test, y_train, y_test = data.idx_split(folder)
    model = RiemannianArchetypalAnalysis(
        10, image_shape=(28, 28), refine_steps=refine_steps, random_state=0
    )
    _, fit_seconds = timed(model.fit, train.reshape(len(train), -1), y_train)
    accuracy, seconds = timed(model.score, test.reshape(len(test), -1), y_test)
    return model.n_iter_, fit_seconds, seconds, peak_gigabytes(), accuracy


def main():
    parser = options(__doc__, ["long", "wide", "fashion"])
    parser.add_argument("--fashion", type=Path, help="folder of Fashion-MNIST; --data by default")
    parser.add_argument("--refine-steps", type=int, default=700, help="on Fashion-MNIST")
    args = parser.parse_args()
    if "long" in args.only:
        header("rows", "hull", "fit, s", "transform, s", "peak, GB", "4 × data + 1 GB", "growth")
        before = None
        for n_rows in (10_000, 100_000, 1_000_000):
            figures = in_own_process(long_case, n_rows)
            row(n_rows, *figures, sum(figures[1:3]) / before if before else "")
            before = sum(figures[1:3])
    if "wide" in args.only:
        header("raw RNA counts: fit, s", "transform, s", "peak, GB")
        row(*in_own_process(wide_case, args.data))
    if "fashion" in args.only:
        header("Fashion-MNIST: likelihood epochs", "fit, s", "predict, s", "peak, GB", "accuracy")
        row(*in_own_process(fashion_case, args.fashion or args.data, args.refine_steps))


if __name__ == "__main__":
    main()
