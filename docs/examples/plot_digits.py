"""
Handwritten digits
==================

Five archetypes for each digit classify held-out images, redraw them, and lead from one
digit to another.
"""

import sys

import matplotlib.pyplot as plt
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

from rieaa import RiemannianArchetypalAnalysis, plot

X_train, X_test, y_train, y_test = train_test_split(*load_digits(return_X_y=True), random_state=0)
model = RiemannianArchetypalAnalysis(5, image_shape=(8, 8), random_state=0).fit(X_train, y_train)
print(f"held-out accuracy:       {model.score(X_test, y_test):.3f}")
print(f"held-out relative error: {1 - model.score(X_test):.3f}")

layout = [["archetypes", "projections"], ["archetypes", "geodesic"]]
figure, axes = plt.subplot_mosaic(
    layout, figsize=(10, 5), width_ratios=[1, 2.3], layout="compressed"
)
plot.archetype_images(model, ax=axes["archetypes"]).set_title("Archetypes")
rows = {"held out": X_test[:10], "projected": model.project(X_test[:10])}
plot.image_rows(rows, (8, 8), ax=axes["projections"]).set_title("Projections")
three, nine = X_test[y_test == 3][0], X_test[y_test == 9][0]
plot.geodesic_strip(model, three, nine, ax=axes["geodesic"]).set_title("From a 3 to a 9")

if sys.argv[-1].endswith(".png"):
    figure.savefig(sys.argv[-1])
    print(f"saved {sys.argv[-1]}")
