"""Fit on a GPU and on the CPU, check that they agree, and print the speed-up."""

import copy

import numpy as np
from scipy import ndimage
from sklearn.datasets import load_digits

from benchmarks.common import header, options, row, timed
from rieaa import RiemannianArchetypalAnalysis

# Two fits round differently and drift apart, so they need only be equally good.
MOST_SCORE_DIFFERENCE = 0.05


def cases():
    """Yield each case's name, data, parameters, and the tolerance of its weights."""
    X, y = load_digits(return_X_y=True)
    yield "table", X, y, {}, 1e-4
    images = ndimage.zoom(X.reshape(-1, 8, 8), (1, 2, 2), order=1)
    yield (
        "image flow",
        images,
        y,
        {"image_shape": (16, 16), "flow": "multiscale", "refine_steps": 50},
        0.02,
    )


def main():
    parser = options(__doc__)
    parser.add_argument("--device", default="cuda")
    device, agree = parser.parse_args().device, True
    header(
        "data",
        "fit speed-up",
        "transform speed-up",
        "weights' difference",
        "scores' difference",
        "agree",
    )
    for name, X, y, params, tolerance in cases():
        models = [
            RiemannianArchetypalAnalysis(3, device=d, random_state=0, **params)
            for d in ("cpu", device)
        ]
        for model in models:
            copy.copy(model).set_params(max_iter=1, refine_steps=2).fit(X[:100], y[:100]).transform(
                X[:2]
            )
        fits = [timed(model.fit, X[200:], y[200:])[1] for model in models]
        scores = [(model.score(X[:200], y[:200]), model.score(X[:200])) for model in models]
        # One model on both devices must give the same weights.
        twins = copy.copy(models[1]).set_params(device="cpu"), models[1]
        (here, slow), (there, fast) = (timed(twin.transform, X[:200]) for twin in twins)
        missing = (
            np.quantile(np.abs(here - there).max(axis=1), 0.95),
            np.abs(np.subtract(*scores)).max(),
        )
        close = missing[0] <= tolerance and missing[1] <= MOST_SCORE_DIFFERENCE
        row(name, fits[0] / fits[1], slow / fast, *missing, close)
        agree &= close
    if not agree:
        raise SystemExit(f"{device} and the CPU disagree.")


if __name__ == "__main__":
    main()
