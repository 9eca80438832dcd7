"""
Beside other classifiers
========================

The summed weights of each class's archetypes classify a row.
"""

import matplotlib.pyplot as plt
from sklearn.datasets import make_moons
from sklearn.inspection import DecisionBoundaryDisplay
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split
from sklearn.svm import SVC

from rieaa import RiemannianArchetypalAnalysis, plot

moons = make_moons(400, noise=0.15, random_state=0)
X_train, X_test, y_train, y_test = train_test_split(*moons, random_state=0)
model = RiemannianArchetypalAnalysis(random_state=0)
classifiers = {"rieaa": model, "SVC": SVC(), "logistic": LogisticRegression()}

_, axes = plt.subplots(1, 3, figsize=(10, 3.3), sharey=True, layout="constrained")
for ax, (name, classifier) in zip(axes, classifiers.items(), strict=True):
    accuracy = classifier.fit(X_train, y_train).score(X_test, y_test)
    DecisionBoundaryDisplay.from_estimator(
        classifier,
        X_train,
        grid_resolution=60,
        eps=0.3,
        response_method="predict",
        alpha=0.2,
        ax=ax,
    )
    ax.scatter(*X_test.T, c=y_test, s=14, edgecolor="black", lw=0.4)
    ax.set(title=f"{name}: {accuracy:.2f}", xlabel="x0", ylabel="x1")

# %%
# The iso-correction changes the weights of a row between the classes.

plot.class_weights(model, [0.0, 0.65])
