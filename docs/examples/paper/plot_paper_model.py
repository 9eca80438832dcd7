r"""
.. _example-paper-model:

The paper's model, step by step
===============================

``recipe="paper"`` runs the method of Diepeveen and Needell as it was published. This example fits
it to three classes in the plane, where every step can be drawn.

The fit has three steps: it trains a normalising flow, finds archetypes after that flow, and
encloses the classes in ellipsoids. The model then gives each sample its weights :math:`\beta` on
the archetypes, corrects them to :math:`\tilde\beta`, and sums them by class. The default fit
departs from several of these steps, as :doc:`/paper` explains.
"""

# %%
# The data and the fit
# --------------------
# Each class is one bent branch, and gets two archetypes. The paper's settings were made for images,
# so we change two things. The flow is smaller. Training aims at a round Gaussian cloud, and in two
# dimensions a large flow would reach that aim and erase the branches. A limited flow only
# straightens them, which the later steps rely on. And ``star_floor`` allows thinner ellipsoids.

import matplotlib.pyplot as plt
import numpy as np
import torch
from sklearn.model_selection import train_test_split

from rieaa import RiemannianArchetypalAnalysis

rng = np.random.default_rng(0)
y = np.arange(600) % 3
radius = rng.uniform(0.5, 3, 600)
angle = 2 * np.pi * y / 3 + 0.3 * radius
X = radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)]) + rng.normal(0, 0.2, (600, 2))
X_train, X_test, y_train, y_test = train_test_split(X, y, stratify=y, random_state=0)

model = RiemannianArchetypalAnalysis(
    n_archetypes=2, recipe="paper", flow_steps=1, flow_width=16, star_floor=0.1, random_state=0
).fit(X_train, y_train)

# %%
# Steps 1 and 2: the flow, and the latent archetypes
# --------------------------------------------------
# The *flow* :math:`A` is an invertible neural network. It is trained by maximum likelihood, to make
# the samples look as much like a standard Gaussian as it can. Its output is called *latent space*.
# The grey grid shows how it deforms the plane.
#
# Classical archetypal analysis then runs on the latent samples of each class. It finds the *latent
# archetypes*, the numbered diamonds on the right. The inverse of the flow maps them back to the
# archetypes on the left, which lie near the two ends of each branch.

diffeomorphism = model.geometry_.diffeomorphism
colours = np.array(["#0072B2", "#E69F00", "#009E73"])


def flow(points):
    return diffeomorphism.flow(torch.tensor(points)).detach().numpy()


def draw(ax, title, samples, archetypes):
    ax.scatter(*samples.T, color=colours[y_train], s=8, alpha=0.5, linewidth=0)
    ax.scatter(*archetypes.T, c=colours[model.archetype_classes_], marker="D", edgecolor="black")
    for number, archetype in enumerate(archetypes):
        ax.annotate(number, archetype, xytext=(5, 5), textcoords="offset points", weight="bold")
    ax.set(title=title, aspect="equal")


_, (left, right) = plt.subplots(1, 2, figsize=(9, 4.4), layout="constrained")
for level in np.linspace(-3, 3, 7):
    line = np.column_stack([np.linspace(-3, 3, 50), np.full(50, level)])
    for grid_line in (line, line[:, [1, 0]]):
        left.plot(*grid_line.T, color="0.85", zorder=0)
        right.plot(*flow(grid_line).T, color="0.85", zorder=0)
draw(left, "The data", X_train, model.archetypes_)
draw(right, "Latent space, after the flow", flow(X_train), flow(model.archetypes_))

# %%
# Step 3: the ellipsoids
# ----------------------
# In latent space, each class gets two ellipsoids: one around its mean (solid), and one around the
# origin (dotted). The region inside both is that class's branch, and all the branches together are
# the *star* (black), with its corners smoothed. The model's probability density is constant along
# the star's outline.
#
# The star defines two more maps. :math:`B` turns the star into a ball, and :math:`C` shrinks long
# distances from the origin. The whole diffeomorphism is :math:`\varphi = C \circ B \circ A`, and a
# *geodesic* is a path that is straight after it. On the right, the geodesics between the outer
# archetypes are drawn in towards the centre, where straight lines would cut across the gaps. They
# follow the branches only roughly, because the flow has not made those point straight at the
# origin.

star = diffeomorphism.radial.star
angles = np.linspace(0, 2 * np.pi, 200)
directions = torch.tensor(np.column_stack([np.cos(angles), np.sin(angles)]))
off_centre_radii, centred_radii = star.ellipsoid_radii(directions)

_, (left, right) = plt.subplots(1, 2, figsize=(9, 4.4), layout="constrained")
draw(left, "The ellipsoids and the star", flow(X_train), flow(model.archetypes_))
for branch, colour in enumerate(colours):
    left.plot(*(directions.T * off_centre_radii[:, branch]), color=colour)
    left.plot(*(directions.T * centred_radii[:, branch]), color=colour, linestyle=":")
left.plot(*(directions.T * star(directions)), color="black", linewidth=2)

draw(right, "Geodesics in the data", X_train, model.archetypes_)
outer = model.archetypes_[np.linalg.norm(model.archetypes_, axis=1).argsort()[-3:]]
for start, end in zip(outer, np.roll(outer, 1, axis=0), strict=True):
    right.plot(*model.geodesic(start, end).T, color="black", linewidth=1)

# %%
# The weights, and the class
# --------------------------
# The weights :math:`\beta` of a sample :math:`x` are non-negative, sum to 1, and give the mixture
# of the archetypes :math:`a_j` that is nearest to it:
#
# .. math:: \min_\beta \Big\| x - \varphi^{-1}\Big(\sum_j \beta_j \, \varphi(a_j)\Big) \Big\|^2 .
#
# These are ``weights="ram"``. A weight of 0.5 means halfway after :math:`\varphi`, which need not
# be halfway in the data, because :math:`\varphi` stretches some regions and shrinks others. The
# weights :math:`\tilde\beta`, ``weights="iso"``, describe the same point, but correct for that. The
# kind of weights can be changed without another fit.
#
# Either kind classifies in the same way. The weights of each class's archetypes are summed, and the
# largest sum wins. With either of these two kinds, ``predict_proba`` returns the sums as they are.
# The bars show all this for one held-out sample from the middle of the blue branch, which is class
# 0.

sample = X_test[[np.linalg.norm(X_test - [1.5, 0.8], axis=1).argmin()]]
symbols = {"ram": r"$\beta$", "iso": r"$\tilde\beta$"}

_, axes = plt.subplots(2, 2, figsize=(8, 4.4), width_ratios=[2, 1], layout="constrained")
for (left, right), (kind, symbol) in zip(axes, symbols.items(), strict=True):
    model.set_params(weights=kind)
    weights = model.transform(sample)[0]
    class_sums = model.predict_proba(sample)[0]
    left.bar_label(left.bar(range(6), weights, color=colours[model.archetype_classes_]), fmt="%.2f")
    right.bar_label(right.bar(range(3), class_sums, color=colours), fmt="%.2f")
    left.set(title=symbol, xlabel="archetype", ylim=(0, 1.15))
    right.set(title=f"{symbol} summed by class", xlabel="class", ylim=(0, 1.15), xticks=range(3))
    print(f"held-out accuracy with weights={kind!r}: {model.score(X_test, y_test):.2f}")
plt.show()
