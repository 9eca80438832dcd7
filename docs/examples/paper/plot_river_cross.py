"""
.. _example-river-cross:

Projecting under a known geometry
=================================

The paper's two-dimensional example, the river cross, was generated from a known map that
straightens it. So nothing needs to be learned, and we can use the torch classes that lie beneath
the estimator.

A :class:`~rieaa.geometry.PullbackGeometry` holds that map, and computes the curved paths between
points, the *geodesics*. A :class:`~rieaa.ram.RiemannianArchetypalMapping` mixes archetypes along
them, and finds the mixture that is nearest to a sample, its *projection*.
"""

import itertools

import matplotlib.pyplot as plt
import torch

from rieaa.datasets import make_river_cross
from rieaa.ram import RiemannianArchetypalMapping

river = make_river_cross(600, random_state=0)
X = torch.tensor(river.data)
archetypes = torch.tensor(river.archetypes)

mapping = RiemannianArchetypalMapping(river.geometry, archetypes)
solutions = {"solve": mapping.solve(X), "solve_relaxed": mapping.solve_relaxed(X)}

# %%
# The black curves are the geodesics between the four archetypes. They follow the rivers through
# the crossing, and enclose the set of all mixtures. A sample inside that set is its own projection.
# A grey line joins each other sample to its projection.
#
# ``solve`` minimises the distance in the space of the data. ``solve_relaxed`` minimises it after
# the map that straightens the geodesics. That problem is convex and much faster to solve, but its
# projections lie further from their samples.

times = torch.linspace(0, 1, 100)
# An iso-geodesic is the same curve as the geodesic, with evenly spaced points.
geodesics = [
    river.geometry.iso_geodesic(start, end, times)
    for start, end in itertools.combinations(archetypes, 2)
]

_, axes = plt.subplots(1, 2, figsize=(10, 4.6), sharey=True, layout="constrained")
for ax, (method, solution) in zip(axes, solutions.items(), strict=True):
    # Each line goes from a sample to its projection, and NaN separates it from the next.
    lines = torch.stack([X, solution.projections, torch.full_like(X, torch.nan)], dim=1)
    ax.plot(*lines.reshape(-1, 2).T, color="0.7", linewidth=0.6, zorder=0)
    ax.scatter(*X.T, s=8, label="samples")
    for geodesic in geodesics:
        ax.plot(*geodesic.T, color="black", linewidth=1)
    ax.scatter(*archetypes.T, color="red", marker="D", zorder=3, label="archetypes")
    error = (X - solution.projections).square().sum(dim=1).mean()
    ax.set_title(f"{method}: mean squared distance {error:.2f}")
axes[0].legend()
plt.show()
