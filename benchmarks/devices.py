"""Time default fits and ``transform`` on the CPU and on a GPU, and check that the two agree."""

import copy

import numpy as np
from sklearn.base import clone
from sklearn.datasets import load_digits, load_iris, load_wine
from sklearn.preprocessing import scale

from benchmarks import data
from benchmarks.common import header, options, row, timed
from rieaa import RiemannianArchetypalAnalysis
from rieaa.model_selection import explained_variance

BATCH_SIZES = (1, 100, 1000)
# Two fits round differently and drift apart, so they need only be equally good.
MAX_SCORE_DIFFERENCE = 0.05
# One model must give the same weights on both devices, for all but the few samples that tie.
MAX_WEIGHT_DIFFERENCE = 0.005
N_COMPARED = 100


def bent_simplex(n_samples, n_features):
    """Return noisy non-linear mixtures of 8 archetypes, and 4 classes."""
    rng = np.random.default_rng(0)
    weights = rng.dirichlet(np.full(8, 0.3), n_samples)
    hidden = np.tanh(1.5 * weights @ rng.normal(size=(8, 32)))
    X = hidden @ rng.normal(size=(32, n_features)) + rng.normal(0, 0.5, (n_samples, n_features))
    return scale(X), weights.argmax(axis=1) % 4


def trace(folder):
    return data.arrays(folder, "series/Trace").X_train, None


def mnist(folder):
    X, _, y, _ = data.mnist(folder)
    return X, y


def threes(folder):
    X, y = mnist(folder)
    return X[y == 3][:800], None


# How to get each workload's samples and labels from the data folder, and its parameters.
WORKLOADS = {
    "iris": (lambda _: load_iris(return_X_y=True), {}),
    "wine": (lambda _: (scale(load_wine().data), None), {}),
    "digits": (lambda _: (load_digits().data, None), {"n_archetypes": 10}),
    "long": (lambda _: (bent_simplex(100_000, 50)[0], None), {"n_archetypes": 8}),
    "long_labelled": (lambda _: bent_simplex(100_000, 50), {}),
    "wide": (lambda _: (bent_simplex(20_000, 768)[0], None), {"n_archetypes": 8}),
    "series": (trace, {"n_archetypes": 6, "series_shape": -1}),
    "threes": (threes, {"n_archetypes": 10, "image_shape": data.MNIST_SHAPE}),
    "mnist": (mnist, {"image_shape": data.MNIST_SHAPE}),
}


def warmed_up(model, X, y):
    """Load the compiled code and the device's libraries, which only the first call waits for."""
    brief = clone(model).set_params(max_iter=1, refine_steps=2)
    chosen = np.linspace(0, len(X) - 1, 60).astype(int)
    brief.fit(X[chosen], None if y is None else y[chosen]).transform(X[:2])
    return model


def quality(model, X, y):
    """Return the accuracy, or else the explained variance, of some training samples."""
    if y is None:
        return explained_variance(model, X[:N_COMPARED])
    return model.score(X[:N_COMPARED], y[:N_COMPARED])


def compare(X, y, params, device):
    """Return the cells of one row, and whether the devices agree."""
    models = [
        warmed_up(RiemannianArchetypalAnalysis(device=name, random_state=0, **params), X, y)
        for name in ("cpu", device)
    ]
    cells = [timed(model.fit, X, y)[1] for model in models]
    scores = [quality(model, X, y) for model in models]

    twins = copy.copy(models[1]).set_params(device="cpu"), models[1]
    here, there = (twin.transform(X[:N_COMPARED]) for twin in twins)
    for size in BATCH_SIZES:
        batch = X[np.arange(size) % len(X)]
        cells.append(" / ".join(f"{1000 * timed(twin.transform, batch)[1]:.0f}" for twin in twins))

    difference = np.quantile(np.abs(here - there).max(axis=1), 0.95)
    agree = difference <= MAX_WEIGHT_DIFFERENCE and np.ptp(scores) <= MAX_SCORE_DIFFERENCE
    return [*cells, difference], agree


def main():
    parser = options(__doc__, WORKLOADS)
    parser.add_argument("--device", default="cuda")
    args = parser.parse_args()
    transforms = [f"transform of {size}, ms: CPU / GPU" for size in BATCH_SIZES]
    header("data", "fit on the CPU, s", "on the GPU, s", *transforms, "weights' difference")
    disagreeing = []
    for name in args.only:
        read, params = WORKLOADS[name]
        cells, agree = compare(*read(args.data), params, args.device)
        row(name, *cells)
        if not agree:
            disagreeing.append(name)
    if disagreeing:
        raise SystemExit(f"{args.device} and the CPU disagree on: {', '.join(disagreeing)}.")


if __name__ == "__main__":
    main()
