"""The paper's experiments with their figures, and its recipe beside the default."""

import itertools
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import torch
from PIL import Image
from sklearn.decomposition import PCA

from benchmarks import data, measures
from benchmarks.common import header, options, row
from rieaa import RiemannianArchetypalAnalysis, load, plot
from rieaa._parts.grid import Grid
from rieaa.datasets import make_river_cross, make_tree
from rieaa.geometry import PullbackGeometry
from rieaa.model_selection import explained_variance
from rieaa.plot._images import draw_images
from rieaa.radial import RadialMaps, StarChart
from rieaa.ram import RiemannianArchetypalMapping

N_SHOWN = 10
BLUE, ORANGE, RED = "#0072B2", "#E69F00", "#D55E00"


def save(figure, args, name, dpi=70):
    """Write a picture with few colours, which keeps it small."""
    path = args.output / f"paper_{name}.png"
    figure.savefig(path, dpi=dpi)
    Image.open(path).convert("RGB").quantize(48).save(path, optimize=True)
    plt.close(figure)


def river(args):
    truth = make_river_cross(1000, random_state=0)
    X, archetypes = torch.tensor(truth.data), torch.tensor(truth.archetypes)
    chart, times = truth.geometry.diffeomorphism, torch.linspace(0, 1, 40)
    uncontracted = PullbackGeometry(StarChart(chart.flow, RadialMaps(chart.radial.star, 0.0)))
    mapping = RiemannianArchetypalMapping(truth.geometry, archetypes)
    relaxed, full = (solve(X).projections for solve in (mapping.solve_relaxed, mapping.solve))
    curves = {
        "Geodesics of B∘A": uncontracted.geodesic,
        "Geodesics of C∘B∘A": truth.geometry.geodesic,
        "Iso-geodesics of C∘B∘A": truth.geometry.iso_geodesic,
    }
    figure, axes = plt.subplots(1, 4, figsize=(13, 3.4), sharey=True, layout="constrained")
    for ax, title in zip(axes, [*curves, "Projections"], strict=True):
        ax.scatter(*X.T, s=6, color=BLUE, alpha=0.4, lw=0)
        ax.scatter(*archetypes.T, color=RED, marker="D", zorder=3)
        ax.set(title=title, xlim=(-5.5, 5.5), ylim=(-4.5, 4.5))
    for ax, curve in zip(axes, curves.values(), strict=False):
        for ends in itertools.combinations(archetypes, 2):
            ax.plot(*curve(*ends, times).T, "k.-", lw=0.6, ms=3)
    axes[-1].scatter(*full.T, s=6, color=ORANGE, lw=0)
    save(figure, args, "river")
    header("river cross", "relaxed", "full")
    row("mean squared error", *(float((X - p).square().sum(dim=1).mean()) for p in (relaxed, full)))


def trees(args):
    truth = make_tree(random_state=0)
    cases = {
        "B alone": {"contraction": 0, "star_floor": 0.01},
        "C∘B, a = 5": {"contraction": 5, "star_floor": 0.01},
        "C∘B with the MNIST floor of 1": {"contraction": 5},
    }
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.4), sharey=True, layout="constrained")
    header("tree", "tip error", "path error")
    for ax, (title, params) in zip(axes, cases.items(), strict=True):
        model = RiemannianArchetypalAnalysis(
            4, recipe="paper", flow="identity", random_state=0, **params
        ).fit(truth.data)
        # The first two columns show all four arms.
        ax.scatter(*truth.data.T[:2], s=6, c=model.predict(truth.data), alpha=0.4, lw=0)
        ax.scatter(*model.archetypes_.T[:2], color=RED, marker="D", zorder=3)
        ax.plot(*measures.geodesics(model, 100).T[:2], "k", lw=0.8)
        ax.set_title(title)
        errors = (
            measures.tip_error(model, truth.archetypes),
            measures.path_error(model, truth.skeleton),
        )
        row(title, *errors)
    save(figure, args, "trees")


def flow_path(model, x, y, n_points):
    """Return the geodesic of the flow alone, without the star."""
    geometry = PullbackGeometry(model.geometry_.diffeomorphism.flow)
    return geometry.geodesic(*map(torch.tensor, (x, y, np.linspace(0, 1, n_points)))).numpy()


def interpolations(model, x, y):
    return {
        "linear": np.linspace(x, y, N_SHOWN),
        "flow": flow_path(model, x, y, N_SHOWN),
        "star": model.geodesic(x, y, N_SHOWN, iso=False),
        "iso": model.geodesic(x, y, N_SHOWN),
    }


def latent_rows(model, X):
    flow = model.geometry_.diffeomorphism.flow
    return torch.cat([flow(part) for part in torch.tensor(X).split(250)]).numpy()


def loss_per_pixel(model, X):
    """Return the flow's negative log-likelihood in the data's units, without the constant."""
    log_abs_det = float(model.geometry_.diffeomorphism.flow.log_abs_det())
    return np.square(latent_rows(model, X)).mean() / 2 - log_abs_det / X.shape[1]


def most_cross_like(latent):
    """Return the two coordinates that are least often large together, among the wider half."""
    wide = latent[:, latent.var(axis=0).argsort()[latent.shape[1] // 2 :]]
    squares = np.square(wide) / np.square(wide).mean(axis=0)
    together = squares.T @ squares
    return wide[:, np.unravel_index(together.argmin(), together.shape)]


def draw_figures(model, X, shown, pairs):
    """Draw the archetypes, paths between pairs of images, projections, and latent views."""
    figure, axes = plt.subplot_mosaic(
        [["archetypes"] * 2 + ["first"], ["archetypes"] * 2 + ["second"], ["plane", "pair", "ram"]],
        figsize=(12, 8.5),
        width_ratios=[1, 1, 2],
        layout="constrained",
    )
    shape, ends = data.MNIST_SHAPE, (X.min(), X.max())
    plot.archetype_images(model, n_columns=4, ax=axes["archetypes"]).set_title("Archetypes")
    for place, pair in zip(("first", "second"), pairs, strict=True):
        paths = interpolations(model, *pair)
        draw_images(paths, Grid.of_images(shape), ends, axes[place]).set_title("Interpolations")
    projections = {"unseen": shown, "relaxed": model.set_params(weights="relaxed").project(shown)}
    for solver in ("pgd", "auto"):
        model.set_params(weights="ram", solver=solver)
        projections[f"full, {solver}"] = model.project(shown)
    draw_images(projections, Grid.of_images(shape), ends, axes["ram"]).set_title("Projections")
    latent = latent_rows(model, X[:2000])
    views = {"plane": PCA(2, random_state=0).fit_transform(latent), "pair": most_cross_like(latent)}
    titles = "Leading latent plane", "Most cross-like pair"
    for (place, points), title in zip(views.items(), titles, strict=True):
        axes[place].scatter(*points.T, s=5, color=BLUE, lw=0)
        axes[place].set(title=title, aspect="equal", adjustable="datalim")
    return figure


def draw_class_weights(model, shown, args):
    figure, axes = plt.subplots(2, 5, figsize=(12, 4), sharey=True, layout="constrained")
    for kind, name, shift, colour in (("ram", "β", -0.2, BLUE), ("iso", "β̃", 0.2, ORANGE)):
        sums = model.set_params(weights=kind).predict_proba(shown)
        for digit, ax in enumerate(axes.flat):
            ax.bar(np.arange(10) + shift, sums[digit], 0.4, color=colour, label=name)
            ax.set(title=f"A held-out {digit}", xticks=range(10))
    axes[0, 0].legend()
    save(figure, args, "class_weights")


def digits_of(args, kept):
    """Return some digits' training images, test images, training labels and test labels."""
    X, X_test, y, y_test = data.mnist(args.data, whole=True)
    train, test = np.isin(y, kept), np.isin(y_test, kept)
    return X[train], X_test[test], y[train], y_test[test]


def published_fit(args, name, X, y):
    """Fit the paper's recipe to all of X. On a CPU it takes hours, so it resumes, and is saved."""
    path = args.output / f"{name}_{args.epochs}_epochs_seed_{args.seed}.rieaa"
    if path.exists():
        return load(path)
    model = RiemannianArchetypalAnalysis(
        10,
        recipe="paper",
        image_shape=data.MNIST_SHAPE,
        max_iter=args.epochs,
        validation_fraction=0,
        max_samples=len(X),
        checkpoint=args.output / "checkpoints",
        verbose=True,
        random_state=args.seed,
    )
    model.fit(X, y).save(path)
    return model


def mnist(args, kept):
    """Fit both recipes to the same images, and draw the paper's figures from its own.

    As in the paper, the last fifth of the training images is held out. The accuracies are those of
    the test images, and all else is measured on that fifth.
    """
    images, X_test, labels, y_test = digits_of(args, kept)
    tested = X_test[: args.test_rows], y_test[: args.test_rows]
    labelled, name = len(kept) > 1, "digits" if len(kept) > 1 else "threes"
    X, held_out = np.split(images, [len(images) * 4 // 5])
    y = labels[: len(X)] if labelled else None
    if labelled:
        shown = held_out[[np.flatnonzero(labels[len(X) :] == digit)[0] for digit in kept]]
    else:
        shown = held_out[:N_SHOWN]
    paper = published_fit(args, name, X, y)
    # Among the threes, the first pair is the authors'.
    save(draw_figures(paper, X, shown, shown[[[2, 3], [4, 0]]]), args, name)
    if labelled:
        draw_class_weights(paper, shown, args)

    ends = X.min(), X.max()
    header(name, "epochs", "loss per pixel", "grey of the flow's midpoints")
    grey = measures.grey(lambda x, y: flow_path(paper, x, y, 3)[1], held_out, ends)
    row("the paper's flow", paper.n_iter_, loss_per_pixel(paper, held_out), grey)
    default = RiemannianArchetypalAnalysis(10, image_shape=data.MNIST_SHAPE, random_state=args.seed)
    kinds = ("ram", "iso", "auto") if labelled else ()
    header(name, "grey", "middle strayness over the line's", "error of β", *kinds)
    for recipe, model in {"paper": paper, "default": default.fit(X, y)}.items():
        grey = measures.grey(partial(measures.midpoint, model), held_out, ends)
        strayness = measures.over_the_line(measures.geodesics(model, 11, most=40), X)
        error = 1 - explained_variance(model.set_params(weights="ram"), held_out[: args.rows])
        accuracies = [model.set_params(weights=kind).score(*tested) for kind in kinds]
        row(recipe, grey, strayness, error, *accuracies)


def main():
    parts = {
        "river": river,
        "trees": trees,
        "threes": lambda args: mnist(args, [3]),
        "digits": lambda args: mnist(args, range(10)),
    }
    parser = options(__doc__, parts)
    parser.add_argument("--epochs", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--rows", type=int, default=200, help="held-out images to project")
    parser.add_argument("--test-rows", type=int, default=2000, help="test images to classify")
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    for name in args.only:
        parts[name](args)


if __name__ == "__main__":
    main()
