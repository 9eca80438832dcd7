"""Draw the pictures of the manual that explain the method and the answers."""

import runpy

import matplotlib.pyplot as plt
import numpy as np
import torch

from benchmarks import images
from benchmarks.common import options
from rieaa import RiemannianArchetypalAnalysis, plot
from rieaa.datasets import make_river_cross
from rieaa.plot._style import BLUE, RED


def draw(ax, title, rows, archetypes, paths):
    ax.scatter(*rows.T, s=5, color=BLUE, alpha=0.4, lw=0)
    for path in paths:
        ax.plot(*path.T, color="black", lw=1.2)
    ax.scatter(*archetypes.T, s=50, color=RED, marker="D", edgecolor="white", zorder=3)
    ax.set(title=title, xticks=[], yticks=[], aspect="equal", adjustable="datalim")


def hulls():
    random = np.random.default_rng(0)
    flat = random.dirichlet([0.8] * 3, 1000) @ [[-1.0, 0], [1, 0], [0.2, 0.8]]
    curved = flat + np.outer(1 - np.square(flat[:, 0]), [0, 0.5])
    stem = [(0, 0), (2, 0)]
    routes = [(3, 2), (5.5, 2.8)], [(4, -1), (6.5, 0)], [(4, -1), (4.5, -3.2)]
    times = random.uniform(0, 3, 400)
    branches = [[np.interp(times, range(4), x) for x in np.transpose(stem + r)] for r in routes]
    tree = np.hstack(branches).T + random.normal(0, 0.12, (1200, 2))
    sets = {"flat": (flat, 3), "curved": (curved, 3), "arms": (tree, 4)}
    figure, axes = plt.subplots(1, 3, figsize=(10, 3.2), layout="constrained")
    for ax, (hull, (X, count)) in zip(axes, sets.items(), strict=True):
        model = RiemannianArchetypalAnalysis(count, hull=hull, distortion_penalty=0.05)
        ends = model.set_params(random_state=0).fit(X).archetypes_
        draw(ax, hull, X, ends, [model.geodesic(ends[j - 1], ends[j], 100) for j in range(count)])
    return figure


def maps():
    river = make_river_cross(1500, random_state=0)
    chart, ends = river.geometry.diffeomorphism, torch.tensor(river.archetypes)

    def ball(x):
        latent = chart.flow(x)
        return latent / chart.radial.star(latent / latent.norm(dim=1, keepdim=True))[:, None]

    stages = {
        "the data": lambda x: x,
        "after A: a star": chart.flow,
        "after B: a ball": ball,
        "after C: the chart": chart,
    }
    path = river.geometry.geodesic(ends[0], ends[1], torch.linspace(0, 1, 400).double())
    points = torch.tensor(river.data), ends, path
    figure, axes = plt.subplots(1, 4, figsize=(11, 3), layout="constrained")
    for ax, (title, stage) in zip(axes, stages.items(), strict=True):
        rows, archetypes, path = (stage(part).detach().numpy() for part in points)
        draw(ax, title, rows, archetypes, [path])
    return figure


def handwriting(args):
    X, held_out, shape = images.threes(args)
    model = RiemannianArchetypalAnalysis(10, image_shape=shape, random_state=0).fit(X)
    shown = images.paths(model, held_out[:6].reshape(3, 2, -1)) | {"archetypes": model.archetypes_}
    return plot.image_rows(shown, shape).figure


def example(name, number):
    """Run an example of the gallery, and return one of its figures."""
    plt.close("all")
    runpy.run_path(f"docs/examples/plot_{name}.py")
    return plt.figure(plt.get_fignums()[number])


def main():
    parts = {
        "hulls": hulls,
        "maps": maps,
        "profiles": lambda: example("dataframe", 0),
        "explanation": lambda: example("dataframe", 3),
        "mnist": lambda: handwriting(args),
    }
    args = options(__doc__, parts).parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    for name in args.only:
        parts[name]().savefig(args.output / f"{name}.png", dpi=90)


if __name__ == "__main__":
    main()
