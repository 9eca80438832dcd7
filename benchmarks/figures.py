"""Draw the pictures of the README and the manual."""

import re
from itertools import combinations
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch

from benchmarks import images
from benchmarks.common import options
from rieaa import RiemannianArchetypalAnalysis, plot
from rieaa.datasets import make_curved_tree, make_river_cross
from rieaa.plot._style import BLUE, RED

DOCS = Path(__file__).parent.parent / "docs"


def draw(ax, title, X, archetypes, paths):
    ax.scatter(*X.T, s=5, color=BLUE, alpha=0.4, lw=0)
    for path in paths:
        ax.plot(*path.T, color="black", lw=1.2)
    ax.scatter(*archetypes.T, s=50, color=RED, marker="D", edgecolor="white", zorder=3)
    ax.set(title=title, xticks=[], yticks=[], aspect="equal", adjustable="datalim")


def draw_fit(ax, title, X, n_archetypes, **params):
    """Fit a model, and draw the geodesic between each pair of its archetypes."""
    model = RiemannianArchetypalAnalysis(n_archetypes, random_state=0, **params).fit(X)
    archetypes = model.archetypes_
    paths = [model.geodesic(start, end, 100) for start, end in combinations(archetypes, 2)]
    draw(ax, title, X, archetypes, paths)


def panels(n_panels):
    return plt.subplots(1, n_panels, figsize=(10, 2.9), layout="constrained")


def triangle(rng, n_samples):
    return rng.dirichlet([0.8] * 3, n_samples) @ [[-1.0, 0], [1, 0], [0.2, 0.8]]


def bent(X, height):
    """Lift the middle of samples that lie between -1 and 1, along a parabola."""
    return X + np.outer(1 - np.square(X[:, 0]), [0, height])


def branches(rng, routes, n_samples_per_route):
    """Draw noisy samples along some routes, each of which is a list of points."""
    parts = []
    for route in routes:
        times = rng.uniform(0, len(route) - 1, n_samples_per_route)
        coordinates = [np.interp(times, range(len(route)), x) for x in np.transpose(route)]
        parts.append(np.column_stack(coordinates))
    X = np.vstack(parts)
    return X + rng.normal(0, 0.12, X.shape)


def tree():
    """Draw the README's first example."""
    X = make_curved_tree(800, noise=0.08, random_state=3).data
    figure, axes = plt.subplots(1, 2, figsize=(10, 3.8), sharey=True, layout="constrained")
    titles = {"flat": "Linear archetypal analysis", "auto": "rieaa"}
    for ax, (hull, title) in zip(axes, titles.items(), strict=True):
        model = RiemannianArchetypalAnalysis(4, hull=hull, random_state=0).fit(X)
        plot.hull(model, X, projections=False, ax=ax).set_title(title)
        ax.get_legend().remove()
    return figure


def hulls():
    """Draw each hull on data that suit it."""
    rng = np.random.default_rng(0)
    flat = triangle(rng, 1000)
    stem = [(0, 0), (2, 0)]
    ends = [(3, 2), (5.5, 2.8)], [(4, -1), (6.5, 0)], [(4, -1), (4.5, -3.2)]
    forked = branches(rng, [stem + end for end in ends], 400)
    sets = {"flat": (flat, 3), "curved": (bent(flat, 0.5), 3), "arms": (forked, 4)}
    figure, axes = panels(3)
    for ax, (hull, (X, n_archetypes)) in zip(axes, sets.items(), strict=True):
        draw_fit(ax, hull, X, n_archetypes, hull=hull, distortion_penalty=0.05)
    return figure


def effect_of_n_archetypes():
    rng = np.random.default_rng(0)
    X = triangle(rng, 800) + rng.normal(0, 0.02, (800, 2))
    figure, axes = panels(3)
    for ax, n_archetypes in zip(axes, [2, 3, 5], strict=True):
        draw_fit(ax, f"n_archetypes={n_archetypes}", X, n_archetypes, hull="flat")
    return figure


def three_arms():
    routes = [
        [(0, 0), (-1.5, 0.3), (-2.6, 1.2), (-3, 2.6)],
        [(0, 0), (1.2, 1), (2.5, 1.4), (3.8, 1.1)],
        [(0, 0), (0.5, -1.3), (0.3, -2.6), (-0.6, -3.6)],
    ]
    return branches(np.random.default_rng(0), routes, 300)


def effect_of_hull():
    figure, axes = panels(4)
    for ax, hull in zip(axes, ["flat", "curved", "arms", "star"], strict=True):
        draw_fit(ax, f'hull="{hull}"', three_arms(), 3, hull=hull)
    return figure


def effect_of_distortion_penalty():
    figure, axes = panels(3)
    for ax, penalty in zip(axes, [3, 0.3, 0.03], strict=True):
        title = f"distortion_penalty={penalty}"
        draw_fit(ax, title, three_arms(), 3, hull="curved", distortion_penalty=penalty)
    return figure


def maps():
    """Draw the river cross and one geodesic after each part of its true diffeomorphism."""
    river = make_river_cross(1500, random_state=0)
    diffeomorphism = river.geometry.diffeomorphism
    archetypes = torch.tensor(river.archetypes)

    def ball(X):
        latent = diffeomorphism.flow(X)
        directions = latent / latent.norm(dim=1, keepdim=True)
        return latent / diffeomorphism.radial.star(directions)[:, None]

    stages = {
        "the data": lambda X: X,
        "after A: a star": diffeomorphism.flow,
        "after B: a ball": ball,
        "after C: a straight path": diffeomorphism,
    }
    times = torch.linspace(0, 1, 400).double()
    path = river.geometry.geodesic(archetypes[0], archetypes[1], times)
    points = torch.tensor(river.data), archetypes, path
    figure, axes = panels(4)
    for ax, (title, stage) in zip(axes, stages.items(), strict=True):
        mapped_X, mapped_archetypes, mapped_path = (stage(part).detach().numpy() for part in points)
        draw(ax, title, mapped_X, mapped_archetypes, [mapped_path])
    return figure


def handwriting(args):
    X, held_out, shape = images.threes(args)
    model = RiemannianArchetypalAnalysis(10, image_shape=shape, random_state=0).fit(X)
    shown = images.paths(model, held_out[:6].reshape(3, 2, -1)) | {"archetypes": model.archetypes_}
    return plot.image_rows(shown, shape).figure


def from_page(name):
    """Run the code on a page of the manual, and return the first figure that it draws."""
    text = (DOCS / f"{name}.md").read_text("utf-8")
    plt.close("all")
    variables = {}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(block, variables)
        if plt.get_fignums():
            return plt.gcf()
    raise ValueError(f"{name}.md draws no figure.")


def main():
    parts = {
        "tree": tree,
        "hulls": hulls,
        "maps": maps,
        "effect_of_n_archetypes": effect_of_n_archetypes,
        "effect_of_hull": effect_of_hull,
        "effect_of_distortion_penalty": effect_of_distortion_penalty,
        "scores": lambda: from_page("n_archetypes"),
        "profiles": lambda: from_page("segmentation"),
        "explanation": lambda: from_page("classification"),
        "mnist": lambda: handwriting(args),
    }
    args = options(__doc__, parts).parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    for name in args.only:
        parts[name]().savefig(args.output / f"{name}.png", dpi=90)


if __name__ == "__main__":
    main()
