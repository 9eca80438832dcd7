"""
Handwritten digits
==================

A cross-fade lays one digit over another, while a geodesic moves the strokes. These are
scikit-learn's digits, enlarged from 8×8 pixels so that there are strokes to move.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy import ndimage
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

from rieaa import RiemannianArchetypalAnalysis, plot

digits = load_digits()
smooth = ndimage.zoom(np.pad(digits.images, ((0, 0), (1, 1), (1, 1))), (1, 3.2, 3.2))
X = ((smooth - 6) / 4).clip(0, 1).reshape(len(smooth), -1)
X_train, X_test, _, y_test = train_test_split(X, digits.target, random_state=0)

# The manual's build stops training early. ``make demo`` gives it the default's minute.
demo = sys.argv[-1].endswith(".png")
model = RiemannianArchetypalAnalysis(
    10, image_shape=(32, 32), max_iter="auto" if demo else 3, verbose=demo, random_state=0
).fit(X_train)

paths = {}
for start, end in ((3, 3), (7, 1), (6, 0)):
    ends = X_test[y_test == start][0], X_test[y_test == end][1]
    paths[f"{start} to {end}: cross-fade"] = np.linspace(*ends, 7)
    paths[f"{start} to {end}: geodesic"] = model.geodesic(*ends, 7)
fits = {
    "archetypes": model.archetypes_,
    "held out": X_test[:10],
    "projected": model.project(X_test[:10]),
}

figure, (top, bottom) = plt.subplots(2, figsize=(11, 9), height_ratios=[3, 1], layout="constrained")
plot.image_rows(paths, (32, 32), ax=top).set_title("From one new digit to another")
plot.image_rows(fits, (32, 32), ax=bottom).set_title("Ten archetypes redraw new digits")

if demo:
    figure.savefig(sys.argv[-1])
    print(f"saved {sys.argv[-1]}")
