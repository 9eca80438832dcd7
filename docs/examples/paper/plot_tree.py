"""
.. _example-tree:

A star without a flow
=====================

The paper's tree has four straight branches in three dimensions. They need no straightening, so this
example switches the normalising flow off, and shows what the paper's other part does alone.

That part is the *star*, a shape built from ellipsoids, with one branch for each archetype. It is
``hull="star"``, and not ``hull="arms"``. The model divides each point's distance from the centre by
the star's reach in that direction, so that a path through the empty space between branches counts
as long. The shortest paths, or *geodesics*, then run in along one branch and out along another.
"""

import matplotlib.pyplot as plt

from rieaa import RiemannianArchetypalAnalysis, plot
from rieaa.datasets import make_tree

X = make_tree(800, random_state=0).data
model = RiemannianArchetypalAnalysis(
    n_archetypes=4,
    recipe="paper",
    flow="identity",
    # The paper's floor of 1 would make the ellipsoids far wider than these arms.
    star_floor=0.01,
    random_state=0,
).fit(X)

# %%
# Both pictures show the three dimensions from one side, so an arm that points towards you looks
# short. The geodesics stay near the arms. The star that guides them is drawn in grey.

_, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
plot.hull(model, X, projections=False, ax=left).set_title("The geodesics")
plot.latent_star(model, X, ax=right).set_title("The star")
plt.show()
