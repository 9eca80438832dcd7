"""
Handwritten digits
==================

Without labels, ten archetypes describe all digits. A straight line between two of them lays
one over the other, while a geodesic passes through digits that someone could have written.
With labels, the estimator classifies.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial.distance import cdist
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

from rieaa import RiemannianArchetypalAnalysis, plot

X_train, X_test, y_train, y_test = train_test_split(*load_digits(return_X_y=True), random_state=0)
model = RiemannianArchetypalAnalysis(10, image_shape=(8, 8), random_state=0).fit(X_train)
print(f"held-out variance explained: {model.score(X_test):.3f}")
classifier = RiemannianArchetypalAnalysis(5, image_shape=(8, 8), random_state=0)
print(f"held-out accuracy:           {classifier.fit(X_train, y_train).score(X_test, y_test):.3f}")

incomplete = np.where(np.random.default_rng(0).random((10, 64)) < 0.3, np.nan, X_test[:10])
fits = {
    "archetypes": model.archetypes_,
    "held out": X_test[:10],
    "projected": model.project(X_test[:10]),
    "30% missing": np.nan_to_num(incomplete),
    "imputed": model.impute(incomplete),
}
# The three pairs of archetypes whose straight lines stray farthest from the data.
pairs = model.archetypes_[np.transpose(np.triu_indices(10, 1))]
paths = {}
for number, ends in enumerate(
    pairs[cdist(pairs.mean(axis=1), X_train).min(axis=1).argsort()[-3:]], 1
):
    paths[f"line {number}"] = np.linspace(*ends, 9)
    paths[f"geodesic {number}"] = model.geodesic(*ends, 9)

figure, (left, right) = plt.subplots(
    1, 2, figsize=(12, 3.9), width_ratios=[4, 3], layout="constrained"
)
plot.image_rows(fits, (8, 8), ax=left).set_title("Ten archetypes redraw new digits")
plot.image_rows(paths, (8, 8), ax=right).set_title("From one archetype to another")

if sys.argv[-1].endswith(".png"):
    figure.savefig(sys.argv[-1])
    print(f"saved {sys.argv[-1]}")
