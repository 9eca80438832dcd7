"""
Branching data
==============

Simulated cells leave one state and fork twice, into three fates of unequal frequency. The
default finds the four ends, and its geodesics run through the forks. A cell's weights are its
place on the tree: on a shared stem, it leans to neither of the fates ahead.
"""

import matplotlib.pyplot as plt
import numpy as np

from rieaa import RiemannianArchetypalAnalysis, plot
from rieaa.inspection import enrichment, pseudotime, significance

random = np.random.default_rng(0)
routes = {
    "red": [(0, 0), (2, 0), (3, 2), (5.5, 2.8)],
    "white": [(0, 0), (2, 0), (4, -1), (6.5, 0)],
    "rare": [(0, 0), (2, 0), (4, -1), (4.5, -3.2)],
}
fate, age = random.choice(list(routes), 1200, p=[0.5, 0.38, 0.12]), random.uniform(0, 3, 1200)
X = random.normal(0, 0.15, (1200, 10))
for name, route in routes.items():
    for axis, stops in enumerate(np.transpose(route)):
        X[fate == name, axis] += np.interp(age[fate == name], range(4), stops)

model = RiemannianArchetypalAnalysis(4, random_state=0).fit(X)
print({hull: round(score, 2) for hull, score in model.hull_scores_.items()})
print("p-value of corners:", significance(model, X, n_permutations=39, verbose=False).p_value)

_, (left, right) = plt.subplots(1, 2, figsize=(12, 4.2), width_ratios=[3, 2], layout="constrained")
plot.hull(model, X, projections=False, ax=left)
plot.enrichment(enrichment(model, X, {"age": age, "fate": fate}), ax=right)

# %%
# Each panel colours the cells by their weight on one archetype, which is marked in red.

weights = model.transform(X)
figure, axes = plt.subplots(1, 4, figsize=(12, 3), sharey=True, layout="constrained")
for number, ax in enumerate(axes):
    cells = ax.scatter(*X.T[:2], c=weights[:, number], s=8, vmin=0, vmax=1)
    ax.scatter(*model.archetypes_[number, :2], color="red", marker="D", edgecolor="white")
    ax.set_title(f"archetype {number}")
figure.colorbar(cells, ax=axes, label="weight")

# %%
# Pseudotime is the distance along the tree from the archetype of the youngest cells. Against it,
# a column shows its trend along each branch.

found = pseudotime(model, X, root=weights[age.argmin()].argmax())
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.6), layout="constrained")
figure.colorbar(left.scatter(*X.T[:2], c=found.time, s=8), label="pseudotime")
for branch, own in found.assign(column=X[:, 1]).sort_values("time").groupby("branch"):
    right.scatter(own.time, own.column, s=6, alpha=0.3)
    right.plot(own.time, own.column.rolling(25, 1, center=True).mean(), lw=2.5, label=branch)
right.set(xlabel="pseudotime", ylabel="column 1")
right.legend(title="archetypes ahead")
