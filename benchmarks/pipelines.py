"""Whether ``fit_transform`` leaks, ``predict_proba`` ranks low risks, and weights converge."""

import numpy as np
import torch
from sklearn.base import clone
from sklearn.metrics import log_loss, roc_auc_score

from benchmarks import data
from benchmarks.common import by_name, header, options, row, run_parts, timed
from rieaa import RiemannianArchetypalAnalysis

# A table is imbalanced if it has two classes, and the smaller has at most this share.
MAX_RARE_SHARE = 0.3


def summed_accuracy(model, weights, y):
    sums = weights @ (model.archetype_classes_[:, None] == model.classes_)
    return np.mean(model.classes_[sums.argmax(axis=1)] == y)


def leak(X, X_test, y, y_test, **params):
    """Return the accuracies of the summed weights of training and new samples, and the seconds."""
    model = RiemannianArchetypalAnalysis(random_state=0, **params)
    weights, seconds = timed(model.fit_transform, X, y)
    plain = summed_accuracy(model, model.transform(X), y)
    return plain, summed_accuracy(model, weights, y), model.score(X_test, y_test), seconds


def leak_header():
    header("accuracy", "transform of the training samples", "fit_transform", "new samples", "s")


def wide(args):
    leak_header()
    figures = []
    for name, folds in data.wide_tables(args.data):
        figures.append(np.mean([leak(*fold) for fold in folds], axis=0))
        row(name, *figures[-1])
    row("mean", *np.mean(figures, axis=0))


def grids(args):
    leak_header()
    for name in ("ArrowHead", "MedicalImages"):
        split = data.arrays(args.data, f"series/{name}")
        row(name, *leak(split.X_train, split.X_test, split.y_train, split.y_test, series_shape=-1))
    X, X_test, y, y_test = data.mnist(args.data)
    row("300 MNIST digits", *leak(X[:300], X_test, y[:300], y_test, image_shape=data.MNIST_SHAPE))


def head_probabilities(model, X):
    coordinates = model._model.head(model._model.units(torch.from_numpy(X))).numpy()
    return coordinates / coordinates.sum(axis=1, keepdims=True)


def imbalanced(args):
    header("table", "rare share", "ROC AUC", "the class head's", "log loss", "the class head's")
    figures = []
    for name, folds in [*data.tables(args.data), *data.mixed_tables(args.data)]:
        X, X_test, y, y_test = folds[0]
        _, sizes = np.unique(y, return_counts=True)
        if len(sizes) > 2 or sizes.min() > MAX_RARE_SHARE * len(y):
            continue
        model = RiemannianArchetypalAnalysis(random_state=0).fit(X, y)
        both = model.predict_proba(X_test), head_probabilities(model, X_test)
        areas = [roc_auc_score(y_test, probabilities[:, 1]) for probabilities in both]
        losses = [log_loss(y_test, probabilities) for probabilities in both]
        figures.append([areas[1] - areas[0], losses[0] - losses[1]])
        row(name, sizes.min() / len(y), *areas, *losses)
    header("behind the class head", "ROC AUC", "log loss")
    row("mean", *np.mean(figures, axis=0))
    row("worst", *np.max(figures, axis=0))


def largest_error(model, X):
    """Return how far any default weight is from that of a far tighter tolerance."""
    default = model.transform(X)
    return np.abs(default - model.set_params(solver_tol=1e-12).transform(X)).max()


def converged(args):
    header("data", "largest error of a weight")
    errors = []
    for _, folds in data.tables(args.data):
        X, X_test, y, _ = folds[0]
        errors.append(largest_error(RiemannianArchetypalAnalysis(random_state=0).fit(X, y), X_test))
    row(f"{len(errors)} tables with labels", max(errors))

    model = RiemannianArchetypalAnalysis(6, hull="curved", random_state=0)
    splits = [data.ordinary_table(args.data, name) for name in data.ORDINARY_TABLES]
    errors = [largest_error(clone(model).fit(X), X_test) for X, X_test in splits]
    row(f"{len(errors)} tables without labels", max(errors))

    X, X_test, y, y_test = data.mnist(args.data)
    model = RiemannianArchetypalAnalysis(10, image_shape=data.MNIST_SHAPE, random_state=0)
    row("threes", largest_error(model.fit(X[y == 3]), X_test[y_test == 3][:100]))


def main():
    parts = by_name(wide, grids, imbalanced, converged)
    run_parts(parts, options(__doc__, parts).parse_args())


if __name__ == "__main__":
    main()
