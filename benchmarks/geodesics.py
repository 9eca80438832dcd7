"""How well the default's archetypes and geodesics follow the data, as medians over seeds."""

import itertools
import warnings
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import torch
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import train_test_split

from benchmarks import data, measures
from benchmarks.common import header, options, row, timed
from benchmarks.shapes import forked_tree
from rieaa import DataWarning, RiemannianArchetypalAnalysis, plot
from rieaa.datasets import make_curved_tree, make_river_cross

VARIANTS = {
    "default": {},
    "flat": {"hull": "flat"},
    "arms": {"hull": "arms"},
    "paper": {"recipe": "paper", "flow": "mlp"},
}


def fitted(args, count, seed, X, y=None, **params):
    model = RiemannianArchetypalAnalysis(
        count, random_state=seed, **VARIANTS[args.variant] | params
    )
    return model, {"fit, s": timed(model.fit, X, y)[1]}


def on_star(args, X, held_out, tips, skeleton, seed):
    model, figures = fitted(args, len(tips), seed, X)
    n_parts = len(getattr(model.density_, "shares", tips))
    peer = GaussianMixture(n_parts, random_state=seed).fit(X)
    return model, figures | {
        "tip": measures.tip_error(model, tips),
        "path": measures.path_error(model, skeleton),
        "forks": getattr(model._model.tree, "n_forks", 0),
        "Gaussians": n_parts,
        "log-density over GaussianMixture": model.score_samples(held_out).mean()
        - peer.score(held_out),
    }


def river(args, seed):
    truth = make_river_cross(4000, random_state=seed)
    pairs, times = (
        itertools.combinations(torch.tensor(truth.archetypes), 2),
        torch.linspace(0, 1, 500),
    )
    skeleton = np.vstack([truth.geometry.iso_geodesic(*pair, times).numpy() for pair in pairs])
    return on_star(args, *np.split(truth.data, 2), truth.archetypes, skeleton, seed)


def tree(args, seed, n_outliers=0, **shape):
    truth = make_curved_tree(4000, random_state=seed, **shape)
    X, held_out = np.split(truth.data, 2)
    X[:n_outliers] = 2 * np.random.default_rng(seed).normal(size=(n_outliers, X.shape[1]))
    return on_star(args, X, held_out, truth.archetypes, truth.skeleton, seed)


def forked(args, seed, n_forks, noise):
    truth = forked_tree(4000, n_forks, noise, seed)
    return on_star(args, *np.split(truth.data, 2), truth.archetypes, truth.skeleton, seed)


def bent_tree(args, seed):
    truth = data.arrays(args.data, "bent_tree")
    model, figures = on_star(args, truth.X_train, truth.X_test, truth.tips, truth.skeleton, seed)
    left = np.square(model.project(truth.X_test) - truth.clean_test).sum(axis=1).mean()
    return model, figures | {"denoising": left}


def small_tree(args, seed):
    truth = make_curved_tree(300, n_arms=3, random_state=0)
    models = [fitted(args, 3, 4 * seed + offset, truth.data)[0] for offset in range(4)]
    scores = [adjusted_rand_score(truth.target, model.predict(truth.data)) for model in models]
    return models[np.argmin(scores)], {"least ARI of 4 seeds": min(scores)}


def cells(name, args, seed):
    truth = data.arrays(args.data, f"branching/{name}")
    model, figures = fitted(args, len(truth.ends), seed, truth.X)
    return model, figures | {
        "ends": measures.ends_found(model.archetypes_, truth)[0],
        "strayness": measures.strayness(measures.geodesics(model, 20), truth.X),
    }


def images(name, count, labelled, args, seed):
    X, held_out, y, shape = IMAGES[name](args.data)
    model, figures = fitted(args, count, seed, X, y if labelled else None, image_shape=shape)
    curves = measures.geodesics(model, 11)
    lines = np.linspace(curves[:, 0], curves[:, -1], 11, axis=1)
    if labelled:
        within = measures.geodesics(model, 11, within_classes=True)
        figures["within a class"] = measures.over_the_line(within, X)
    if seed == 0:
        shown = {
            f"{kind} {i}": rows[i]
            for i in range(5)
            for kind, rows in (("line", lines), ("geodesic", curves))
        }
        plot.image_rows(shown, shape).figure.savefig(args.output / f"{name}_{count}.png", dpi=80)
        plt.close("all")
    # The chart's own geodesics are not held to the range of the data.
    ends = torch.tensor(curves[:, [0, -1]])
    free = model.geometry_.geodesic(ends[:, 0], ends[:, 1], torch.linspace(0, 1, 11)).numpy()
    return model, figures | {
        "middle strayness": measures.strayness(curves[:, 3:8], X),
        "ends' distance over the rows'": np.linalg.norm(curves[:, 0] - curves[:, -1], axis=1).mean()
        / (2 * X.var(axis=0).sum()) ** 0.5,
        "over the line's": measures.over_the_line(curves, X),
        "grey": measures.grey(partial(measures.midpoint, model), held_out, (X.min(), X.max())),
        "overshoot": max(X.min() - curves.min(), curves.max() - X.max(), 0) / np.ptp(X),
        "the chart's overshoot": max(X.min() - free.min(), free.max() - X.max(), 0) / np.ptp(X),
        "relative error": 1 - model.score(held_out[:400]),
    }


def digits(folder):
    X, held_out, y, _ = train_test_split(
        *load_digits(return_X_y=True), test_size=400, random_state=0
    )
    return X, held_out, y, (8, 8)


def faces(folder):
    X = data.arrays(folder, "frey_faces").images.reshape(-1, 560) / 255
    return *train_test_split(X, test_size=200, random_state=0), None, (28, 20)


def mnist(folder, kept=range(10)):
    X, held_out, y, y_test = data.mnist(folder)
    return (
        X[np.isin(y, kept)],
        held_out[np.isin(y_test, kept)],
        y[np.isin(y, kept)],
        data.MNIST_SHAPE,
    )


def turning_objects(args, seed):
    """Fit each object of COIL-20 alone, and return the medians over them."""
    coil, hulls, ratios = data.arrays(args.data, "coil20"), [], []
    for label in np.unique(coil.labels):
        X = coil.images[coil.labels == label].reshape(-1, 1024) / 255
        model, figures = fitted(args, 4, seed, X, image_shape=(32, 32))
        ratios.append(measures.over_the_line(measures.geodesics(model, 11), X))
        hulls.append(model.hull_)
    figures |= {"over the line's": np.median(ratios), "worst": max(ratios)}
    return model, figures | {"flat hulls": hulls.count("flat")}


def mixture(read, args, seed):
    X, truth = read(args.data)
    (model, figures), flat = (
        fitted(args, truth.shape[1], seed, X, hull=hull) for hull in ("auto", "flat")
    )
    ours, linear = (measures.weight_error(m.transform(X), truth) for m in (model, flat[0]))
    return model, figures | {"weight RMSE": ours, "over the flat hull's": ours / linear}


def measured_mixture(name, folder):
    truth = data.arrays(folder, f"mixtures/{name}")
    return truth.X, truth.weights


def flat_simplex(folder):
    random = np.random.default_rng(0)
    corners, truth = random.normal(size=(5, 50)), random.dirichlet([0.5] * 5, 2000)
    return truth @ corners + 0.2 * random.normal(size=(2000, 50)), truth


IMAGES = {"digits": digits, "faces": faces, "threes": partial(mnist, kept=[3]), "mnist": mnist}
MIXED = ["cellmix", "powders_al_ca_si", "powders_al_fe_si", "powders_ca_fe_si", "watercolours"]
TASKS = {
    "river": river,
    "tree_0.2": partial(tree, noise=0.2),
    "tree_0.3": partial(tree, noise=0.3),
    "tree_wide": partial(tree, noise=0.15, n_features=50),
    "tree_outliers": partial(tree, n_outliers=10),
    **{
        f"forks_{n_forks}_{noise}": partial(forked, n_forks=n_forks, noise=noise)
        for n_forks in (2, 3)
        for noise in (0.05, 0.2)
    },
    "bent_tree": bent_tree,
    "small_tree": small_tree,
    **{name: partial(cells, name) for name in ("guo2010", "pancreas", "paul2015")},
    "digits": partial(images, "digits", 10, False),
    "faces": partial(images, "faces", 8, False),
    "threes": partial(images, "threes", 6, False),
    "coil20": turning_objects,
    "labelled_digits": partial(images, "digits", 5, True),
    "labelled_mnist": partial(images, "mnist", 10, True),
    **{name: partial(mixture, partial(measured_mixture, name)) for name in MIXED},
    "rna": partial(mixture, data.rna_mixtures),
    "jasper": partial(mixture, data.jasper_ridge),
    "flat_simplex": partial(mixture, flat_simplex),
}


def main():
    parser = options(__doc__, TASKS)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--variant", choices=list(VARIANTS), default="default")
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", DataWarning)
    header("data", "hulls", "figures")
    for name in args.only:
        models, runs = zip(*(TASKS[name](args, seed) for seed in range(args.seeds)), strict=True)
        medians = (f"{key} {np.median([run[key] for run in runs]):.3g}" for key in runs[0])
        row(name, " ".join(model.hull_ for model in models), "; ".join(medians))


if __name__ == "__main__":
    main()
