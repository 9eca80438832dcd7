"""
.. _example-branching:

Branching data and pseudotime
=============================

When samples lie along branches, straight lines between the extremes cross empty space. This example
fits a tree to simulated biological cells, and then orders the cells along it.

The cells start in one state and develop into one of three types, or *fates*: A, B or C, of which C
is rare. So we need four archetypes, one for each fate and one for the start. They have ten
features. The first two hold the tree, and the others only noise.
"""

import matplotlib.pyplot as plt
import numpy as np

from rieaa import RiemannianArchetypalAnalysis, plot
from rieaa.inspection import enrichment, pseudotime

# Where a cell of each fate is at the ages 0, 1, 2 and 3.
routes = {
    "A": [(0, 0), (2, 0), (3, 2), (5.5, 2.8)],
    "B": [(0, 0), (2, 0), (4, -1), (6.5, 0)],
    "C": [(0, 0), (2, 0), (4, -1), (4.5, -3.2)],
}
n_cells = 800
rng = np.random.default_rng(0)
fate = rng.choice(list(routes), n_cells, p=[0.5, 0.38, 0.12])
age = rng.uniform(0, 3, n_cells)
X = rng.normal(0, 0.15, (n_cells, 10))
for name, route in routes.items():
    for feature, stops in enumerate(np.transpose(route)):
        X[fate == name, feature] += np.interp(age[fate == name], range(4), stops)

# %%
# A flat hull, and arms
# ---------------------
# The *hull* is the set of all mixtures of the archetypes, and a *geodesic* is the model's path
# between two points. With ``hull="flat"``, which is classical archetypal analysis, the geodesics
# are straight. With ``hull="arms"`` they follow the branches, and pass through the forks.
#
# The default, ``hull="auto"``, compares the hulls on held-out samples, but it favours the flat one.
# If you know that your data branch, set ``hull="arms"``.

flat = RiemannianArchetypalAnalysis(n_archetypes=4, hull="flat", random_state=0).fit(X)
model = RiemannianArchetypalAnalysis(n_archetypes=4, hull="arms", random_state=0).fit(X)

_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
plot.hull(flat, X, projections=False, ax=left).set_title('hull="flat"')
plot.hull(model, X, projections=False, ax=right).set_title('hull="arms"')
left.get_legend().remove()

# %%
# The weights
# -----------
# Each panel colours the cells by their weight on one archetype, which is marked in red. The weight
# is 1 at that archetype's tip, and falls along the tree to 0 at the other tips.

weights = model.transform(X)
figure, axes = plt.subplots(1, 4, figsize=(11, 2.8), sharey=True, layout="constrained")
for number, ax in enumerate(axes):
    dots = ax.scatter(X[:, 0], X[:, 1], c=weights[:, number], s=8, vmin=0, vmax=1)
    ax.scatter(*model.archetypes_[number, :2], color="red", marker="D", edgecolor="white")
    ax.set(title=f"archetype {number}", xticks=[], yticks=[])
colour_bar = figure.colorbar(dots, ax=axes, label="weight")

# %%
# :func:`~rieaa.inspection.enrichment` relates the archetypes to what else is known about the cells.
# The left block looks at the cells nearest each archetype. Those nearest one archetype are young,
# and those nearest each of the others share a fate. The right block correlates age and fate with
# each weight, over all cells. The rare fate C shows far less clearly there.

plot.enrichment(enrichment(model, X, {"age": age, "fate": fate}))

# %%
# Pseudotime
# ----------
# :func:`~rieaa.inspection.pseudotime` is each cell's distance along the tree from a root, for which
# we take the archetype of the youngest cell. It also labels each cell with the archetypes that it
# can still reach, moving away from the root. A feature can then be plotted against pseudotime, with
# one trend for each branch.

root = weights[age.argmin()].argmax()
cells = pseudotime(model, X, root=root)
print(f"correlation with the true age: {np.corrcoef(cells['time'], age)[0, 1]:.3f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
figure.colorbar(left.scatter(X[:, 0], X[:, 1], c=cells["time"], s=8), label="pseudotime")
left.set(xlabel="feature 0", ylabel="feature 1")

cells["feature"] = X[:, 1]
for branch, members in cells.sort_values("time").groupby("branch"):
    trend = members["feature"].rolling(25, min_periods=1, center=True).mean()
    right.scatter(members["time"], members["feature"], s=6, alpha=0.3)
    right.plot(members["time"], trend, linewidth=2.5, label=branch)
right.set(xlabel="pseudotime", ylabel="feature 1")
right.legend(title="archetypes ahead", loc="center left", bbox_to_anchor=(1, 0.5))
plt.show()
