"""The paper's experiments with their figures, and its recipe beside the default."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import torch
from PIL import Image

from benchmarks import data, measures
from benchmarks.common import header, options, published_model, row, timed
from rieaa import RiemannianArchetypalAnalysis, plot
from rieaa.datasets import make_river_cross, make_tree
from rieaa.geometry import PullbackGeometry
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


def interpolations(model, x, y):
    """Return the straight line, the flow's geodesic, the star's, and its iso version."""
    times = np.linspace(0, 1, N_SHOWN)
    flow_only = PullbackGeometry(model.geometry_.diffeomorphism.flow)
    return {
        "linear": x + times[:, None] * (y - x),
        "flow": flow_only.geodesic(torch.tensor(x), torch.tensor(y), torch.tensor(times)).numpy(),
        "star": model.geodesic(x, y, N_SHOWN, iso=False),
        "iso": model.geodesic(x, y, N_SHOWN),
    }


def draw_images(model, shown, pairs):
    """Draw the archetypes, paths between some of the images shown, and their projections."""
    figure, axes = plt.subplot_mosaic(
        [["archetypes", "first"], ["archetypes", "second"], ["latent", "projections"]],
        figsize=(12, 8.5),
        layout="constrained",
    )
    shape = data.MNIST_SHAPE
    plot.archetype_images(model, n_columns=4, ax=axes["archetypes"]).set_title("Archetypes")
    for place, pair in zip(("first", "second"), pairs, strict=True):
        paths = interpolations(model, *shown[pair])
        plot.image_rows(paths, shape, ax=axes[place]).set_title("Interpolations")
    projections = {"test": shown, "relaxed": model.set_params(weights="relaxed").project(shown)}
    for solver in ("pgd", "auto"):
        model.set_params(weights="ram", solver=solver)
        projections[f"full, {solver}"] = model.project(shown)
    plot.image_rows(projections, shape, ax=axes["projections"]).set_title("Projections")
    return figure, axes["latent"]


def draw_class_weights(model, shown, args):
    figure, axes = plt.subplots(2, 5, figsize=(12, 4), sharey=True, layout="constrained")
    for kind, name, shift, colour in (("ram", "β", -0.2, BLUE), ("iso", "β̃", 0.2, ORANGE)):
        sums = model.set_params(weights=kind).predict_proba(shown)
        for digit, ax in enumerate(axes.flat):
            ax.bar(np.arange(10) + shift, sums[digit], 0.4, color=colour, label=name)
            ax.set(title=f"A test {digit}", xticks=range(10))
    axes[0, 0].legend()
    save(figure, args, "class_weights")


def mnist(args, kept):
    """Fit both recipes to the same images, and draw the paper's figures from its own."""
    X, unseen, y, truth = data.mnist(args.data)
    X, y, unseen, truth = (
        part[np.isin(labels, kept)]
        for part, labels in ((X, y), (y, y), (unseen, truth), (truth, truth))
    )
    labelled, name = len(kept) > 1, "digits" if len(kept) > 1 else "threes"
    shown = unseen[[np.flatnonzero(truth == d)[0] for d in kept]] if labelled else unseen[:N_SHOWN]
    unseen, truth, shape = unseen[: args.rows], truth[: args.rows], data.MNIST_SHAPE
    models = {
        "paper": published_model(10, shape, args.epochs, args.output),
        "default": RiemannianArchetypalAnalysis(10, image_shape=shape, random_state=0),
    }
    kinds = ("ram", "iso", "auto") if labelled else ()
    header(name, "epochs", "fit, s", "error of β", "middle strayness over the line's", *kinds)
    for recipe, model in models.items():
        seconds = timed(model.fit, X, y if labelled else None)[1]
        curves = measures.geodesics(model, 11, most=40)
        error = 1 - model.set_params(weights="ram").score(unseen)
        accuracies = [model.set_params(weights=kind).score(unseen, truth) for kind in kinds]
        row(recipe, model.n_iter_, seconds, error, measures.over_the_line(curves, X), *accuracies)
    figure, ax = draw_images(models["paper"], shown, [[2, 7], [4, 0]])
    plot.latent_star(models["paper"], X, ax=ax).set_title("The latent star")
    save(figure, args, name)
    if labelled:
        draw_class_weights(models["paper"], shown, args)


def main():
    parts = {
        "river": river,
        "trees": trees,
        "threes": lambda args: mnist(args, [3]),
        "digits": lambda args: mnist(args, range(10)),
    }
    parser = options(__doc__, parts)
    parser.add_argument("--epochs", type=int, default=50)
    parser.add_argument("--rows", type=int, default=500, help="test rows to score")
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    for name in args.only:
        parts[name](args)


if __name__ == "__main__":
    main()
