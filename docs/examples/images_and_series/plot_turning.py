"""
.. _example-turning:

A turning object
================

The views of an object that turns lie along one curve in the space of images. This example learns
that curve, and describes each view as a mixture of two archetypes at its ends.

The data are 120 drawn views of a duck that makes a half turn.
"""

import matplotlib.pyplot as plt
import numpy as np

from rieaa import RiemannianArchetypalAnalysis, plot

SIDE = 28
# The duck is made of balls: how far forward and up each one is, its radius and its shade.
BALLS = [
    (0.1, -0.38, 0.46, 0.5),
    (-0.25, -0.36, 0.42, 0.5),
    (-0.68, -0.08, 0.17, 0.5),
    (0.36, 0.38, 0.32, 0.85),
    (0.74, 0.32, 0.14, 1.0),
]


def duck(angle):
    """Paint the balls from back to front."""
    up, across = np.mgrid[1 : -1 : SIDE * 1j, -1 : 1 : SIDE * 1j]
    image = np.zeros((SIDE, SIDE))
    for forward, height, radius, shade in sorted(BALLS, key=lambda ball: ball[0] * np.sin(angle)):
        distance = np.hypot(across - forward * np.cos(angle), up - height)
        image += (0.5 + (radius - distance) / 0.1).clip(0, 1) * (shade - image)
    return image


views = np.stack([duck(angle) for angle in np.linspace(0, np.pi, 120)])

# %%
# The default for images learns small deformations, and a half turn is not one. So we set
# ``flow="mlp"``, which treats the pixels as the features of a table, and bends the path between the
# archetypes until it passes through the views. That suits images that lie densely along one curve,
# as these do. ``image_shape`` then only tells the plots to draw images.
#
# Half-way along the linear mixture of the two archetypes, in the upper row, the duck has two faint
# heads. Along the model's path, the *geodesic* in the lower row, it has one head, and turns.

model = RiemannianArchetypalAnalysis(
    n_archetypes=2, flow="mlp", image_shape=(SIDE, SIDE), random_state=0
).fit(views)
start, end = model.archetypes_
plot.geodesic_strip(model, start, end, n_points=9)
plt.show()
