"""The defaults beside linear archetypal analysis, the paper's recipe and classifiers.

Each cell is the median over seeds. With --ablation, each addition is switched off in turn.
"""

import itertools
import warnings
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from sklearn import datasets
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold, cross_validate, train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from benchmarks import data
from benchmarks.common import header, options, published_model, row, timed
from rieaa import RiemannianArchetypalAnalysis, plot

VARIANTS = {"default": {}, "linear": {"hull": "flat"}, "paper": {"recipe": "paper"}}
CLASSIFIERS = {"SVC": SVC(), "logistic": LogisticRegression(max_iter=1000)}
ABLATIONS = {
    "no noise floor": {"noise_floor": 0},
    "no class separation": {"class_separation": 0},
    "no refinement": {"refine_steps": 0},
    "no distortion penalty": {"distortion_penalty": 0},
    "always curved": {"hull": "curved"},
}
LABELLED = ["digits", "iris", "wine", "cancer", "moons", "pbmc", "mnist"]


def weight_error(weights, truth):
    costs = cdist(weights.T, truth.T, "sqeuclidean")
    return np.sqrt(costs[linear_sum_assignment(costs)].sum() / truth.size)


def path_error(model, skeleton):
    # Points of an iso-geodesic are evenly spaced, so their mean is weighted by arc length.
    pairs = itertools.combinations(model.archetypes_, 2)
    return np.mean([KDTree(skeleton).query(model.geodesic(*pair, 200))[0] for pair in pairs])


def draw(model, path):
    """Save the archetypes, and geodesics between some of them."""
    figure, axes = plt.subplots(1, 2, figsize=(12, 5.5), layout="constrained")
    plot.archetype_images(model, n_columns=5, ax=axes[0])
    scale = len(model.archetypes_) // 10
    pairs = [(0, 1), (2, 3), (4, 5), (6, 9)] + [(i * scale, (i + 4) * scale) for i in (1, 3, 4, 5)]
    curves = {f"{i} to {j}": model.geodesic(*model.archetypes_[[i, j]], 10) for i, j in pairs}
    plot.image_rows(curves, model.image_shape, ax=axes[1]).set_xlabel("along the geodesic")
    figure.savefig(path, dpi=80)


def bent_tree(args, build):
    tree = data.arrays(args.data, "bent_tree")
    model = build(4).fit(tree.X_train)
    return {
        "denoising": np.square(model.project(tree.X_test) - tree.clean_test).sum(axis=1).mean(),
        "tip": cdist(tree.tips, model.archetypes_).min(axis=1).mean(),
        "path": path_error(model, tree.skeleton),
    }


def unlabelled_digits(args, build):
    train, test = train_test_split(datasets.load_digits().data, test_size=400, random_state=0)
    model = build(10).fit(train)
    if build.keywords == {"random_state": 0}:
        draw(model.set_params(image_shape=(8, 8)), args.output / "default_digits.png")
    return {"relative error": 1 - model.score(test)}


def classification(read, count, standardise=True):
    def task(args, build):
        model = make_pipeline(StandardScaler(), build(count)) if standardise else build(count)
        folds = StratifiedKFold(5, shuffle=True, random_state=0)
        results = cross_validate(model, *read(args), cv=folds, error_score="raise")
        return {"accuracy": results["test_score"].mean(), "fit, s": np.median(results["fit_time"])}

    return task


def pbmc(args):
    cells = data.arrays(args.data, "pbmc_700")
    return cells.X, cells.labels


def mnist(args, build):
    X_train, X_test, y_train, y_test = data.mnist(args.data)
    model = build(10, image_shape=data.MNIST_SHAPE)
    if getattr(model, "recipe", None) == "paper":
        model = published_model(10, data.MNIST_SHAPE, args.epochs, args.output)
        # Projecting through the multiscale flow is slow.
        X_test, y_test = X_test[:400], y_test[:400]
    _, seconds = timed(model.fit, X_train, y_train)
    if not isinstance(model, RiemannianArchetypalAnalysis):
        return {"accuracy": model.score(X_test, y_test), "fit, s": seconds}
    if build.keywords == {"random_state": 0}:
        draw(model, args.output / "default_mnist.png")
    # One projection serves both measures.
    weights = model.transform(X_test)
    predictions = (weights @ (model.archetype_classes_[:, None] == model.classes_)).argmax(axis=1)
    left, total = (
        np.square(X_test - guess).sum()
        for guess in (model.inverse_transform(weights), X_train.mean(axis=0))
    )
    return {
        "accuracy": np.mean(predictions == y_test),
        "fit, s": seconds,
        "relative error": left / total,
    }


def unmixing(read, count):
    def task(args, build):
        X, truth = read(args.data)
        model = build(count, weights="iso").fit(X)
        error = weight_error(model.transform(X), truth)
        return {"relative error": 1 - model.score(X), "weight RMSE": error}

    return task


def flat_simplex(args, build):
    random = np.random.default_rng(0)
    corners, truth = random.normal(size=(5, 50)), random.dirichlet([0.5] * 5, 2000)
    X = truth @ corners + 0.2 * random.normal(size=(2000, 50))
    model = build(5, weights="iso").fit(X)
    return {
        "tip": cdist(corners, model.archetypes_).min(axis=1).mean(),
        "weight RMSE": weight_error(model.transform(X), truth),
    }


TASKS = {
    "bent_tree": bent_tree,
    "unlabelled_digits": unlabelled_digits,
    "digits": classification(lambda _: datasets.load_digits(return_X_y=True), 5, standardise=False),
    "iris": classification(lambda _: datasets.load_iris(return_X_y=True), 3),
    "wine": classification(lambda _: datasets.load_wine(return_X_y=True), 3),
    "cancer": classification(lambda _: datasets.load_breast_cancer(return_X_y=True), 3),
    "moons": classification(lambda _: datasets.make_moons(500, noise=0.1, random_state=0), 3),
    "pbmc": classification(pbmc, 3),
    "mnist": mnist,
    "jasper": unmixing(data.jasper_ridge, 4),
    "rna": unmixing(data.rna_mixtures, 3),
    "flat_simplex": flat_simplex,
}


def measure(name, column, params, args):
    """Return a column's median figures on a task; none where it does not apply."""
    labelled = name in LABELLED
    if column in CLASSIFIERS:
        return TASKS[name](args, lambda *_, **__: params) if labelled else {}
    if column == ("always curved" if labelled else "no class separation"):
        return {}
    runs = [
        TASKS[name](args, partial(RiemannianArchetypalAnalysis, random_state=seed, **params))
        for seed in range(1 if name == "mnist" else args.seeds)
    ]
    return {figure: np.median([run[figure] for run in runs]) for figure in runs[0]}


def main():
    parser = options(__doc__, TASKS)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--epochs", type=int, default=10, help="of the paper's recipe on MNIST")
    parser.add_argument("--ablation", action="store_true")
    parser.add_argument("--columns", nargs="+", help="run only these")
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    warnings.filterwarnings("ignore", "The least populated class")
    columns = VARIANTS | CLASSIFIERS | (ABLATIONS if args.ablation else {})
    columns = {name: columns[name] for name in args.columns or columns}
    header("data", "measure", *columns)
    for name in args.only:
        results = [measure(name, column, params, args) for column, params in columns.items()]
        for figure in results[0]:
            row(name, figure, *(result.get(figure, "") for result in results))


if __name__ == "__main__":
    main()
