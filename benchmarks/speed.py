"""Times as ratios beside a peer in the same run. Set OMP_NUM_THREADS=1 and run nothing else."""

import copy
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import warnings
from pathlib import Path

import joblib
import numpy as np
from scipy import sparse
from sklearn.datasets import load_digits
from sklearn.model_selection import GridSearchCV, train_test_split
from sklearn.svm import SVC

from benchmarks import data
from benchmarks.common import header, options, row, timed
from benchmarks.scale import noisy_simplex
from rieaa import RiemannianArchetypalAnalysis
from rieaa.datasets import make_curved_tree

FIRST_RELEASE = "fa95679"
FIT_SCRIPT = """
import sys, time, joblib
from rieaa import RiemannianArchetypalAnalysis as Model
params, X, y = joblib.load(sys.argv[1])
Model(2, random_state=0).fit(X[:60, :4], None if y is None else y[:60] % 2)
start = time.perf_counter()
Model(**params, random_state=0).fit(X, y)
print(time.perf_counter() - start)
"""


def model(count=3, **params):
    return RiemannianArchetypalAnalysis(count, random_state=0, **params)


def compare(name, ours, theirs, n_turns=1):
    """Take turns, after a warm-up if there are several, and print the medians."""
    turns = [(timed(ours)[1], timed(theirs)[1]) for _ in range(n_turns + (n_turns > 1))]
    first, second = np.median(turns[-n_turns:], axis=0)
    row(name, first, second, first / second)


def predictions(args):
    X, unseen, y, _ = train_test_split(*load_digits(return_X_y=True), test_size=540, random_state=0)
    peer = SVC().fit(X, y)
    for name, shape in (("digits as a table", None), ("digits as images", (8, 8))):
        ours = model(5, image_shape=shape).fit(X, y)
        for task, method, rows in (
            ("predict", ours.predict, unseen),
            ("predict one row", ours.predict, unseen[:1]),
            ("predict, relaxed", copy.copy(ours).set_params(weights="relaxed").predict, unseen),
        ):
            calls = (lambda call=call, rows=rows: call(rows) for call in (method, peer.predict))
            compare(f"{task}, {name}, over SVC's predict", *calls, 21)


def mnist(args):
    X, unseen, y, _ = data.mnist(args.data)
    ours, peer = model(10, image_shape=data.MNIST_SHAPE).fit(X, y), SVC().fit(X, y)
    compare("predict, MNIST, over SVC", lambda: ours.predict(unseen), lambda: peer.predict(unseen))


def sparse_mixtures(n_rows, width):
    random = np.random.default_rng(0)
    corners = sparse.random(8, width, 0.01, "csr", random_state=0)
    weights = sparse.csr_matrix(random.dirichlet([0.3] * 8, n_rows).round(1))
    return weights @ corners + 0.1 * sparse.random(n_rows, width, 0.005, "csr", random_state=random)


def linear(args):
    for name, make in {
        "10,000 × 50": lambda: noisy_simplex(10_000),
        "100,000 × 1,536": lambda: noisy_simplex(100_000, 1536),
        "sparse 300,000 × 2,000": lambda: sparse_mixtures(300_000, 2000),
    }.items():
        X = make()
        fitted = [timed(model(8, hull=hull).fit, X) for hull in ("auto", "flat")]
        (default, ours), (_, flat) = fitted
        row(f"default fit ({default.hull_}) over flat, {name}", ours, flat, ours / flat)


def release(args):
    X, _, y, _ = data.mnist(args.data)
    tasks = {
        "tree": ({"n_archetypes": 4}, make_curved_tree(random_state=0).data, None, 5),
        "MNIST": ({"n_archetypes": 10, "image_shape": data.MNIST_SHAPE}, X, y, 1),
    }
    with tempfile.TemporaryDirectory() as folder:
        source = subprocess.check_output(["git", "archive", FIRST_RELEASE, "rieaa"])
        with tarfile.open(fileobj=io.BytesIO(source)) as archive:
            archive.extractall(folder)
        command = [sys.executable, "-c", FIT_SCRIPT, os.path.join(folder, "task")]
        for name, (*task, n_turns) in tasks.items():
            joblib.dump(task, command[-1])
            turns = [
                [float(subprocess.check_output(command, cwd=place)) for place in (Path(), folder)]
                for _ in range(n_turns)
            ]
            ours, theirs = np.median(turns, axis=0)
            row(f"fit over version 0.1.0's, {name}", ours, theirs, ours / theirs)


def workers(args):
    X, y = load_digits(return_X_y=True)
    grid = {"n_archetypes": [2, 3, 4, 5]}
    searches = [GridSearchCV(model(), grid, cv=3, refit=False, n_jobs=n) for n in (1, 2)]
    searches[1].fit(X[:200], y[:200])
    compare("search, one worker over two", *(lambda s=s: s.fit(X, y) for s in searches))
    fitted = model(5).fit(X, y)
    many = np.repeat(X, 20, axis=0) + np.random.default_rng(0).normal(size=(20 * len(X), 64))
    calls = (lambda n=n: fitted.set_params(n_jobs=n).transform(many) for n in (1, 2))
    compare("transform, one worker over two", *calls, 2)


def main():
    parts = {part.__name__: part for part in (predictions, mnist, linear, release, workers)}
    args = options(__doc__, parts).parse_args()
    warnings.simplefilter("ignore")
    model().fit(*load_digits(n_class=3, return_X_y=True)).predict(np.zeros((1, 64)))
    header("work", "rieaa, s", "peer, s", "ratio")
    for name in args.only:
        parts[name](args)


if __name__ == "__main__":
    main()
