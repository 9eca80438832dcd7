"""Whether the default's paths between images change shape, and what that costs."""

import warnings
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from sklearn.model_selection import train_test_split
from sklearn.svm import SVC

from benchmarks import data, measures
from benchmarks.common import header, options, row, timed
from benchmarks.shapes import ellipse_sizes, ellipses
from rieaa import DataWarning, RiemannianArchetypalAnalysis, plot
from rieaa.model_selection import explained_variance


def threes(args):
    X, held_out, y, y_test = data.mnist(args.data, whole=True)
    return X[y == 3][:4904], held_out[y_test == 3], data.MNIST_SHAPE


def fashion(args):
    X, held_out = (part.reshape(-1, 784) / 255 for part in data.idx_split(args.fashion)[:2])
    return X[:5000], held_out[:1000], (28, 28)


def a_fifth_held_out(name, args):
    images = data.arrays(args.data, name).images
    X = images.reshape(len(images), -1) / 255
    return *train_test_split(X, test_size=0.2, random_state=0), images.shape[1:]


def paths(model, pairs):
    """Return each pair's cross-fade and its geodesic, as named rows of a picture."""
    return {
        f"{kind} {number}": path(*ends, 10)
        for number, ends in enumerate(pairs, 1)
        for kind, path in (("cross-fade", np.linspace), ("geodesic", model.geodesic))
    }


def draw(model, held_out, path):
    archetypes = model.archetypes_[:: len(model.archetypes_) // 10]
    shown = paths(model, [*held_out[:6].reshape(3, 2, -1), archetypes[[0, 5]], archetypes[[2, 8]]])
    shown |= {"archetypes": archetypes, "held out": held_out[:10]}
    shown["projected"] = model.project(held_out[:10])
    plot.image_rows(shown, model.image_shape).figure.savefig(path, dpi=110)
    plt.close("all")


def sharpness(model, X, held_out):
    ends, rows = (X.min(), X.max()), held_out[:400]
    projections = model.project(rows)
    return {
        "grey": measures.grey(partial(measures.midpoint, model), held_out, ends),
        "haze": measures.grey_share(projections, ends) / measures.grey_share(rows, ends),
        "relative error": measures.relative_error(projections, rows, X.mean(axis=0)),
    }


def unlabelled(read, args, name, seed, **params):
    X, held_out, shape = read(args)
    model = RiemannianArchetypalAnalysis(10, image_shape=shape, random_state=seed, **params)
    figures = {"fit, s": timed(model.fit, X)[1]} | sharpness(model, X, held_out)
    draw(model, held_out, args.output / f"{name}_{seed}.png")
    flat = RiemannianArchetypalAnalysis(10, hull="flat", random_state=seed).fit(X)
    return figures | {"the flat hull's": 1 - explained_variance(flat, held_out[:400])}


def labelled(args, name, seed):
    X, held_out, y, y_test = data.mnist(args.data)
    model = RiemannianArchetypalAnalysis(10, image_shape=data.MNIST_SHAPE, random_state=seed)
    figures = {"fit, s": timed(model.fit, X, y)[1]} | sharpness(model, X, held_out)
    draw(model, held_out, args.output / f"{name}_{seed}.png")
    (accuracy, ours), peer = (timed(m.score, held_out, y_test) for m in (model, SVC().fit(X, y)))
    return figures | {"accuracy": accuracy, "predict over the SVC's": ours / peer[1]}


def drawn(shape, args, name, seed):
    """Compare midpoints with the ellipse that has the mean centre and half-axes."""

    def images(sizes):
        colour = [1, 0.7, 0.3] if len(shape) == 3 else [1]
        return np.outer(ellipses(sizes, shape[0]), colour).reshape(len(sizes), -1)

    model = RiemannianArchetypalAnalysis(10, image_shape=shape, random_state=seed)
    model.set_params(max_iter=args.epochs or "auto")
    seconds = timed(model.fit, images(ellipse_sizes(500, 0)))[1]
    starts, ends = np.split(ellipse_sizes(200, 1), 2)
    truth, pairs = images((starts + ends) / 2), np.stack([images(starts), images(ends)], axis=1)
    middles = np.stack([measures.midpoint(model, *pair) for pair in pairs])
    draw(model, pairs[:, 0], args.output / f"{name}_{seed}.png")
    error = measures.relative_error(middles, truth, pairs.mean(axis=1))
    return {"fit, s": seconds, "error in the middle, over the cross-fade's": error}


def turning(flow, args, name, seed):
    """Fit each object of COIL-20 alone."""
    coil, ratios = data.arrays(args.data, "coil20"), []
    for label in np.unique(coil.labels)[: args.objects]:
        X = coil.images[coil.labels == label].reshape(-1, 1024) / 255
        model = RiemannianArchetypalAnalysis(4, flow=flow, image_shape=(32, 32), random_state=seed)
        ratios.append(measures.over_the_line(measures.geodesics(model.fit(X), 11), X))
    return {"median strayness over the line's": np.median(ratios), "worst": max(ratios)}


TASKS = {
    "threes": partial(unlabelled, threes),
    "threes_star": partial(unlabelled, threes, hull="star"),
    "threes_mlp": partial(unlabelled, threes, flow="mlp"),
    "fashion": partial(unlabelled, fashion),
    "faces": partial(unlabelled, partial(a_fifth_held_out, "frey_faces")),
    "emoji": partial(unlabelled, partial(a_fifth_held_out, "emoji")),
    "coil20": partial(unlabelled, partial(a_fifth_held_out, "coil20")),
    "labelled_mnist": labelled,
    "ellipses": partial(drawn, (32, 32)),
    **{f"ellipses_{side}": partial(drawn, (side, side, 3)) for side in (32, 64, 128)},
    "turning": partial(turning, "auto"),
    "turning_mlp": partial(turning, "mlp"),
}


def main():
    parser = options(__doc__, TASKS)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--epochs", type=int, help="shortens the fits of ellipses, to time them")
    parser.add_argument("--objects", type=int, default=20, help="of COIL-20, to fit one by one")
    parser.add_argument("--fashion", type=Path, default=Path("data/fashion"))
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", DataWarning)
    header("data", "seed", "figures")
    for name in args.only:
        for seed in range(args.seeds):
            figures = TASKS[name](args, name, seed)
            row(name, seed, "; ".join(f"{key} {value:.4g}" for key, value in figures.items()))


if __name__ == "__main__":
    main()
