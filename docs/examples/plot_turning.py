"""
A turning object
================

A drawn duck turns before a camera, so its views have one degree of freedom. Half-way along a
cross-fade between the two archetypes it has two faint heads, while the geodesic turns it.

A half turn is no small deformation, so this needs ``flow="mlp"``, which learns the one path that
the views lie on.
"""

import numpy as np

from rieaa import RiemannianArchetypalAnalysis, plot

SIDE = 40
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


views = np.stack([duck(angle) for angle in np.linspace(0, np.pi, 180)])
model = RiemannianArchetypalAnalysis(2, flow="mlp", image_shape=(SIDE, SIDE), random_state=0)
model.fit(views)
plot.geodesic_strip(model, *model.archetypes_, n_points=9)
