"""
Beside other classifiers
========================

Decision boundaries on three small problems, with each classifier at its defaults. The number
in each panel is the held-out accuracy, and the diamonds are the archetypes.
"""

import matplotlib.pyplot as plt
from sklearn.datasets import make_circles, make_classification, make_moons
from sklearn.ensemble import RandomForestClassifier
from sklearn.inspection import DecisionBoundaryDisplay
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import scale
from sklearn.svm import SVC

from rieaa import RiemannianArchetypalAnalysis

problems = [
    make_moons(300, noise=0.25, random_state=0),
    make_circles(300, noise=0.15, factor=0.5, random_state=1),
    make_classification(300, 2, n_redundant=0, random_state=1),
]
classifiers = {
    "rieaa": RiemannianArchetypalAnalysis(random_state=0),
    "SVC": SVC(),
    "random forest": RandomForestClassifier(random_state=0),
    "logistic regression": LogisticRegression(),
}

_, panels = plt.subplots(3, 4, figsize=(10, 7.5), layout="constrained")
for axes, (X, y) in zip(panels, problems, strict=True):
    X_train, X_test, y_train, y_test = train_test_split(scale(X), y, test_size=0.4, random_state=0)
    for ax, (name, classifier) in zip(axes, classifiers.items(), strict=True):
        accuracy = classifier.fit(X_train, y_train).score(X_test, y_test)
        DecisionBoundaryDisplay.from_estimator(
            classifier, scale(X), eps=0.4, cmap="RdBu", alpha=0.7, ax=ax
        )
        ax.scatter(*X_test.T, c=y_test, cmap="RdBu", s=14, edgecolor="white", lw=0.5)
        ax.set(title=f"{name}: {accuracy:.2f}", xticks=[], yticks=[])
    axes[0].scatter(*classifiers["rieaa"].archetypes_.T, c="gold", marker="D", edgecolor="black")
