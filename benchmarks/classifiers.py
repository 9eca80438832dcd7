"""The default beside scikit-learn's classifiers, at their defaults but for the MLP's limit."""

import copy
import warnings
from pathlib import Path

import numpy as np
from scipy import ndimage
from sklearn import datasets
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import balanced_accuracy_score, log_loss
from sklearn.model_selection import GridSearchCV, StratifiedKFold
from sklearn.neural_network import MLPClassifier
from sklearn.svm import SVC

from benchmarks import data
from benchmarks.common import header, options, row, timed
from rieaa import RiemannianArchetypalAnalysis
from rieaa.model_selection import explained_variance

MODELS = {
    "rieaa": RiemannianArchetypalAnalysis(random_state=0),
    "SVC": SVC(),
    "forest": RandomForestClassifier(random_state=0),
    "MLP": MLPClassifier(max_iter=500, random_state=0),
    "boosting": HistGradientBoostingClassifier(random_state=0),
    "logistic": LogisticRegression(),
}
MEASURES = "accuracy", "balanced accuracy", "log loss", "fit, s", "relative error", "accuracy of β"


def scores(model, X, held_out, y, truth):
    seconds = timed(model.fit, X, y)[1]
    guesses, loss = model.predict(held_out), np.nan
    if hasattr(model, "predict_proba"):
        # A class that is missing from the training fold has no probability.
        known = np.isin(truth, model.classes_)
        loss = log_loss(truth[known], model.predict_proba(held_out[known]), labels=model.classes_)
    error = nearest = np.nan
    if isinstance(model, RiemannianArchetypalAnalysis):
        error = 1 - explained_variance(model, held_out)
        nearest = copy.copy(model).set_params(weights="ram").score(held_out, truth)
    accuracies = np.mean(guesses == truth), balanced_accuracy_score(truth, guesses)
    return *accuracies, loss, seconds, error, nearest


def mean_scores(model, folds):
    return np.mean([scores(model, *fold) for fold in folds], axis=0)


def compare(tables, args):
    """Print each table's accuracies, and return all scores by table, model and measure."""
    header("accuracy", *args.models)
    found = []
    for name, folds in tables:
        found.append([mean_scores(MODELS[model], folds) for model in args.models])
        row(name, *(f"{score[0]:.3f}" for score in found[-1]))
    return np.array(found)


def suite(tables, args):
    found = compare(tables, args)
    header("mean", *args.models)
    for measure, means in zip(MEASURES, found.mean(axis=0).T, strict=True):
        row(measure, *means)
    accuracies = found[:, :, 0]
    row("tables where another is more accurate", *(accuracies.max(axis=1) > accuracies.T).sum(1))
    row(f"largest shortfall from {args.models[-1]}", *(accuracies[:, -1:] - accuracies).max(axis=0))


def tables(args):
    suite(data.tables(args.data), args)


def mixed(args):
    suite(data.mixed_tables(args.data), args)


def wide(args):
    suite(data.wide_tables(args.data), args)


def seeds(args):
    """Give the worst of three seeds on each mixed table."""
    header("worst of 3 seeds", "accuracy", "log loss")
    worst = []
    for name, folds in data.mixed_tables(args.data):
        models = (RiemannianArchetypalAnalysis(random_state=seed) for seed in range(3))
        found = np.array([mean_scores(model, folds) for model in models])
        worst.append([found[:, 0].min(), found[:, 2].max()])
        row(name, *worst[-1])
    row("mean", *np.mean(worst, axis=0))


def diamonds(args):
    suite([("all the diamonds", [data.all_diamonds(args.data)])], args)


def search(args):
    """Choose among 1, 3 and 10 archetypes a class on inner folds of the training rows."""
    header("accuracy", "3 a class", "searched", "counts chosen")
    inner, means = StratifiedKFold(3, shuffle=True, random_state=1), []
    for name, folds in data.tables(args.data):
        found, counts = [], []
        for X, held_out, y, truth in folds:
            grid = GridSearchCV(MODELS["rieaa"], {"n_archetypes": [1, 3, 10]}, cv=inner).fit(X, y)
            found.append([m.score(held_out, truth) for m in (MODELS["rieaa"].fit(X, y), grid)])
            counts.append(grid.best_params_["n_archetypes"])
        means.append(np.mean(found, axis=0))
        row(name, *means[-1], counts)
    row("mean", *np.mean(means, axis=0), "")


def small(args):
    cells = data.arrays(args.data, "pbmc_700")
    sets = {
        "wine": datasets.load_wine(return_X_y=True),
        "breast cancer": datasets.load_breast_cancer(return_X_y=True),
        "PBMC cells": (cells.X, cells.labels),
    }
    compare(((name, data.folds(*sets[name], 5)) for name in sets), args)


def generated(args):
    make, seeded = datasets.make_classification, {"n_samples": 1500, "random_state": 1}
    sets = {
        "circles": datasets.make_circles(noise=0.1, factor=0.6, **seeded),
        "shells": datasets.make_gaussian_quantiles(n_features=8, **seeded),
        "clusters": make(
            n_features=6, n_informative=4, n_classes=3, n_clusters_per_class=4, **seeded
        ),
        "overlap": make(n_features=6, class_sep=0.5, flip_y=0.1, **seeded),
        "unequal": make(n_features=10, n_informative=4, weights=[0.95], **seeded),
        "noise columns": make(n_features=100, n_informative=4, **seeded),
    }
    compare(((name, data.folds(*sets[name], 3)) for name in sets), args)


def for_images(count, shape, shift):
    moves = "auto" if shift else 0
    return RiemannianArchetypalAnalysis(count, image_shape=shape, image_shift=moves, random_state=0)


def with_shifts(X, y, shape):
    """Add each image's four copies that are moved by one pixel."""
    moves = [(0, 0, 0), (0, 1, 0), (0, -1, 0), (0, 0, 1), (0, 0, -1)]
    copies = [ndimage.shift(X.reshape(-1, *shape), m, order=0, mode="nearest") for m in moves]
    return np.vstack(copies).reshape(-1, X.shape[1]), np.tile(y, len(moves))


def digits(args):
    X, y = datasets.load_digits(return_X_y=True)
    splits = StratifiedKFold(5, shuffle=True, random_state=0).split(X, y)
    images(args, {"digits": (5, (8, 8), [(X[a], X[b], y[a], y[b]) for a, b in splits])})


def mnist(args):
    images(args, {"MNIST": (10, data.MNIST_SHAPE, [data.mnist(args.data)])})


def images(args, sets):
    header("accuracy", "moved copies", "rieaa", "SVC")
    for name, (count, shape, folds) in sets.items():
        for shift in (False, True):
            found = [
                (
                    for_images(count, shape, shift).fit(X, y).score(held_out, truth),
                    SVC()
                    .fit(*(with_shifts(X, y, shape) if shift else (X, y)))
                    .score(held_out, truth)
                    if "SVC" in args.models
                    else np.nan,
                )
                for X, held_out, y, truth in folds
            ]
            row(name, shift, *np.mean(found, axis=0))


def fashion(args):
    X, held_out, y, truth = data.idx_split(args.fashion or args.data)
    model, seconds = timed(for_images(10, (28, 28), True).fit, X, y)
    header("Fashion-MNIST: accuracy", "fit, s", "predict, s")
    accuracy, predicting = timed(model.score, held_out, truth)
    row(accuracy, seconds, predicting)


def main():
    suites = tables, mixed, wide, seeds, diamonds, search, small, generated, digits, mnist, fashion
    parts = {part.__name__: part for part in suites}
    parser = options(__doc__, parts)
    parser.add_argument("--models", nargs="+", choices=list(MODELS), default=list(MODELS))
    parser.add_argument("--fashion", type=Path, help="folder of Fashion-MNIST; --data by default")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    MODELS["rieaa"].fit(*datasets.load_iris(return_X_y=True))  # A warm-up.
    for name in args.only:
        parts[name](args)


if __name__ == "__main__":
    main()
