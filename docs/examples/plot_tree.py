"""
Trees
=====

The paper's tree needs no flow: the star alone draws geodesics in through the root.
"""

import matplotlib.pyplot as plt

from rieaa import RiemannianArchetypalAnalysis, plot
from rieaa.datasets import make_curved_tree, make_tree

X = make_tree(random_state=0).data
model = RiemannianArchetypalAnalysis(
    4, recipe="paper", flow="identity", star_floor=0.01, contraction=5, random_state=0
).fit(X)
_, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
plot.hull(model, X, projections=False, ax=left).set_title("Geodesics")
plot.latent_star(model, X, ax=right).set_title("The star")

# %%
# When the arms bend, the defaults follow them. A flat hull cuts across.

X = make_curved_tree(1500, noise=0.12, random_state=3).data
_, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
for ax, hull, title in zip(axes, ["flat", "auto"], ["Linear archetypes", "rieaa"], strict=True):
    model = RiemannianArchetypalAnalysis(4, hull=hull, random_state=0).fit(X)
    plot.hull(model, X, projections=False, ax=ax).set_title(title)
axes[0].get_legend().remove()
