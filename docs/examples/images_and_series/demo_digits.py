"""
.. _example-digits:

Handwritten digits
==================

A linear mixture of two images is a cross-fade, which lays one over the other. With ``image_shape``,
the estimator learns to move the strokes instead.

This is the script that ``make demo`` runs, in a clone of the repository. It takes about a minute,
so the manual shows a stored copy of its picture.

.. image:: /_static/digits.png
   :alt: Cross-fades and geodesics between digits, ten archetypes, and projections onto them

The upper part joins pairs of held-out digits, by a cross-fade and by the model's path, which is
called a *geodesic*. Compare their middles: the cross-fade shows both digits in grey, while the
geodesic looks more like a single sharp digit.

The lower part shows the ten archetypes, which were found without labels. Beneath them are held-out
digits and their *projections*, the nearest mixtures of those archetypes. Ten archetypes capture
the rough shape of a digit, but not every detail.
"""

# sphinx_gallery_thumbnail_path = "_static/digits.png"

import matplotlib.pyplot as plt
import numpy as np
from scipy import ndimage
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

from rieaa import RiemannianArchetypalAnalysis, plot

# scikit-learn's digits have 8×8 pixels. We enlarge them, so that there are strokes to move.
shape = (32, 32)
digits = load_digits()
padded = np.pad(digits.images, ((0, 0), (1, 1), (1, 1)))
enlarged = ndimage.zoom(padded, (1, 3.2, 3.2))
# More contrast turns the blurred edges of the enlarged strokes into sharp ones.
X = ((enlarged - 6) / 4).clip(0, 1).reshape(len(enlarged), -1)
X_train, X_test, _, y_test = train_test_split(X, digits.target, random_state=0)

model = RiemannianArchetypalAnalysis(n_archetypes=10, image_shape=shape, verbose=1, random_state=0)
model.fit(X_train)

paths = {}
for first, last in [(3, 3), (7, 1), (6, 0)]:
    start = X_test[y_test == first][0]
    end = X_test[y_test == last][1]
    paths[f"{first} to {last}: cross-fade"] = np.linspace(start, end, 7)
    paths[f"{first} to {last}: geodesic"] = model.geodesic(start, end, n_points=7)
mixtures = {
    "archetypes": model.archetypes_,
    "held out": X_test[:10],
    "projected": model.project(X_test[:10]),
}

figure, (top, bottom) = plt.subplots(2, figsize=(10, 9), height_ratios=[3, 1], layout="constrained")
plot.image_rows(paths, shape, ax=top).set_title("From one held-out digit to another")
plot.image_rows(mixtures, shape, ax=bottom).set_title("Digits as mixtures of ten archetypes")
figure.savefig("demo.png", bbox_inches="tight")
print("saved demo.png")
