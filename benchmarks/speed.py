"""Times as ratios beside a peer in the same run. ``conditions`` sets the threads and the load."""

import copy
import warnings
from functools import partial

import numpy as np
from scipy import sparse
from sklearn.datasets import load_digits
from sklearn.model_selection import GridSearchCV, train_test_split
from sklearn.svm import SVC

from benchmarks import data
from benchmarks.common import header, options, row, timed
from benchmarks.scale import noisy_simplex
from rieaa import RiemannianArchetypalAnalysis
from rieaa.inspection import explain


def model(count=3, **params):
    return RiemannianArchetypalAnalysis(count, random_state=0, **params)


def compare(name, ours, theirs, n_turns=1):
    """Take turns, after a warm-up if there are several, and print the medians."""
    turns = [(timed(ours)[1], timed(theirs)[1]) for _ in range(n_turns + (n_turns > 1))]
    first, second = np.median(turns[-n_turns:], axis=0)
    row(name, first, second, first / second)


def predictions(args):
    X, held_out, y, _ = train_test_split(
        *load_digits(return_X_y=True), test_size=500, random_state=0
    )
    incomplete = np.where(np.random.default_rng(0).random(held_out.shape) < 0.1, np.nan, held_out)
    peer, singly = SVC().fit(X, y), np.split(held_out[:20], 20)
    for name, shape in (("digits as a table", None), ("digits as images", (8, 8))):
        ours = model(image_shape=shape).fit(X, y)
        relaxed = copy.copy(ours).set_params(weights="relaxed")
        for task, fitted, given, whole in (
            ("500 rows", ours, [held_out], [held_out]),
            ("20 rows, one at a time", ours, singly, singly),
            ("500 rows with missing values", ours, [incomplete], [held_out]),
            ("500 rows, relaxed", relaxed, [held_out], [held_out]),
        ):
            calls = (partial(predict_each, *pair) for pair in ((fitted, given), (peer, whole)))
            compare(f"predict {task}, {name}, over SVC", *calls, 21)


def predict_each(fitted, batches):
    return [fitted.predict(rows) for rows in batches]


def mnist(args):
    X, held_out, y, _ = data.mnist(args.data)
    ours, peer = model(10, image_shape=data.MNIST_SHAPE).fit(X, y), SVC().fit(X, y)
    compare(
        "predict, MNIST, over SVC", lambda: ours.predict(held_out), lambda: peer.predict(held_out)
    )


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


def explanations(args):
    calls = []
    for width in (10_000, 1000):
        X = noisy_simplex(300, width, bend=3.0)
        calls.append(partial(explain, model().fit(X), X[0], X))
    compare("explain, 10,000 features over 1,000", *calls, 3)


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
    parts = {part.__name__: part for part in (predictions, mnist, linear, explanations, workers)}
    args = options(__doc__, parts).parse_args()
    warnings.simplefilter("ignore")
    model().fit(*load_digits(n_class=3, return_X_y=True)).predict(np.zeros((1, 64)))
    header("work", "rieaa, s", "peer, s", "ratio")
    for name in args.only:
        parts[name](args)


if __name__ == "__main__":
    main()
