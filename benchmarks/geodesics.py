"""How well the default's archetypes and geodesics follow the data, as medians over seeds."""

import itertools
import warnings
from functools import partial

import numpy as np
import torch
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import train_test_split

from benchmarks import data, measures
from benchmarks.common import header, options, row, timed
from benchmarks.shapes import forked_tree
from rieaa import DataWarning, RiemannianArchetypalAnalysis
from rieaa.datasets import make_curved_tree, make_river_cross
from rieaa.model_selection import explained_variance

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
        "forks": getattr(model._model.structure, "n_forks", 0),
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


def digits(count, labelled, args, seed):
    X, held_out, y, _ = train_test_split(
        *load_digits(return_X_y=True), test_size=400, random_state=0
    )
    model, figures = fitted(args, count, seed, X, y if labelled else None, image_shape=(8, 8))
    return model, figures | {
        "strayness over the line's": measures.over_the_line(measures.geodesics(model, 11), X),
        "relative error": 1 - explained_variance(model, held_out),
    }


def mixture(read, args, seed):
    X, truth = read(args.data)
    (model, figures), flat = (
        fitted(args, truth.shape[1], seed, X, hull=hull) for hull in ("auto", "flat")
    )
    ours, linear = (measures.weight_error(m.transform(X), truth) for m in (model, flat[0]))
    return model, figures | {"weight RMSE": ours, "over the flat hull's": ours / linear}


def jasper_by_brightness(args, seed):
    """Dark pixels are noisy once they are scaled, so they count for less."""
    X, truth = data.jasper_ridge(args.data)
    brightness = np.linalg.norm(data.arrays(args.data, "jasper_ridge").X, axis=1)
    model = RiemannianArchetypalAnalysis(4, hull="flat", random_state=seed)
    weights = model.fit_transform(X, sample_weight=brightness)
    return model, {"weight RMSE": measures.weight_error(weights, truth)}


def measured_mixture(name, folder):
    truth = data.arrays(folder, f"mixtures/{name}")
    return truth.X, truth.weights


def flat_simplex(folder):
    random = np.random.default_rng(0)
    corners, truth = random.normal(size=(5, 50)), random.dirichlet([0.5] * 5, 2000)
    return truth @ corners + 0.2 * random.normal(size=(2000, 50)), truth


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
    "digits": partial(digits, 10, False),
    "labelled_digits": partial(digits, 5, True),
    **{name: partial(mixture, partial(measured_mixture, name)) for name in MIXED},
    "rna": partial(mixture, data.rna_mixtures),
    "jasper": partial(mixture, data.jasper_ridge),
    "jasper_by_brightness": jasper_by_brightness,
    "flat_simplex": partial(mixture, flat_simplex),
}


def main():
    parser = options(__doc__, TASKS)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--variant", choices=list(VARIANTS), default="default")
    args = parser.parse_args()
    warnings.simplefilter("ignore", DataWarning)
    header("data", "hulls", "figures")
    for name in args.only:
        models, runs = zip(*(TASKS[name](args, seed) for seed in range(args.seeds)), strict=True)
        medians = (f"{key} {np.median([run[key] for run in runs]):.3g}" for key in runs[0])
        row(name, " ".join(model.hull_ for model in models), "; ".join(medians))


if __name__ == "__main__":
    main()
