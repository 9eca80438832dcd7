"""
The river cross
===============

The paper's two-dimensional example: first with its true geometry, one level below the
estimator, and then learned from the rows alone.
"""

import itertools

import matplotlib.pyplot as plt
import torch

from rieaa import RiemannianArchetypalAnalysis, plot
from rieaa.datasets import make_river_cross
from rieaa.ram import RiemannianArchetypalMapping

river = make_river_cross(2000, random_state=0)
X, archetypes = torch.tensor(river.data), torch.tensor(river.archetypes)
solution = RiemannianArchetypalMapping(river.geometry, archetypes).solve(X)

_, ax = plt.subplots(layout="constrained")
ax.scatter(*X.T, s=8, color="#0072B2", alpha=0.5, lw=0, label="rows")
ax.scatter(*solution.projections.T, s=8, color="#E69F00", marker="x", lw=0.6, label="projections")
for start, end in itertools.combinations(archetypes, 2):
    ax.plot(*river.geometry.iso_geodesic(start, end, torch.linspace(0, 1, 100)).T, "k", lw=1)
ax.scatter(*archetypes.T, color="#D55E00", marker="D", zorder=3, label="archetypes")
ax.set(xlabel="x0", ylabel="x1", title="The true geometry")
ax.legend()

# %%
# The default chooses arms, which follow the rivers through their crossing.

model = RiemannianArchetypalAnalysis(4, random_state=0).fit(river.data)
plot.hull(model, river.data, projections=False).set_title("Learned")
