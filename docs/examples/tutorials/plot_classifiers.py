"""
.. _tutorial-classifiers:

Comparing classifiers, and explaining a prediction
==================================================

This tutorial cross-validates the estimator beside three of scikit-learn's classifiers, and then
looks at the reasons for one prediction.

With labels, the estimator finds a few extreme examples of each class, the *archetypes*, and
describes every sample as a mixture of them. The predicted class is the one whose archetypes have
the largest share of that mixture. A small classifier inside the estimator mostly decides those
shares, and the mixture shows which archetypes the sample resembles.
"""

# %%
# A fair comparison
# -----------------
# The breast cancer data describe 569 tumours by 30 measurements of their cell nuclei. Every
# classifier gets the same folds and the same scaler, which is fitted within each fold. None of
# them is tuned.

import matplotlib.pyplot as plt
import pandas as pd
from sklearn.datasets import load_breast_cancer
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from rieaa import RiemannianArchetypalAnalysis, plot
from rieaa.inspection import explain

cancer = load_breast_cancer(as_frame=True)
X = cancer.data
y = cancer.target_names[cancer.target]

classifiers = {
    "rieaa": RiemannianArchetypalAnalysis(n_archetypes=3, random_state=0),
    "logistic regression": LogisticRegression(),
    "SVC": SVC(),
    "random forest": RandomForestClassifier(random_state=0),
}
folds = list(StratifiedKFold(3, shuffle=True, random_state=0).split(X, y))
results = {}
for name, classifier in classifiers.items():
    pipeline = make_pipeline(StandardScaler(), classifier)
    results[name] = cross_validate(
        pipeline, X, y, cv=folds, scoring=["accuracy", "roc_auc"], return_estimator=True
    )

summary = {
    name: {
        "accuracy": result["test_accuracy"].mean(),
        "worst fold": result["test_accuracy"].min(),
        "best fold": result["test_accuracy"].max(),
        "ROC AUC": result["test_roc_auc"].mean(),
        "seconds per fit": result["fit_time"].mean(),
    }
    for name, result in results.items()
}
print(pd.DataFrame(summary).T.round(3).to_string())

# %%
# The mean accuracies lie within about two percentage points of each other, and one misclassified
# tumour changes a fold's accuracy by half a point. So these data cannot rank the classifiers;
# :doc:`/benchmarks` compares them on many more. The difference in time is clear, though. If you
# only need predictions, logistic regression is as accurate here, and far quicker.
#
# What you get for the time
# -------------------------
# The fitted model has three archetypes for each class. Each is a mixture of training samples, so
# it can be read like a row of the table. We take the model of the first fold, and draw the columns
# that set its archetypes apart most. Red values lie above the average, and blue ones below.

model = results["rieaa"]["estimator"][0]
train, test = folds[0]
X_train = X.iloc[train]
X_test = X.iloc[test]
plot.archetype_profiles(model, X_train)

# %%
# Why did this tumour get its class?
# ----------------------------------
# We pick a held-out tumour that the model takes for malignant, but not with certainty.
# :func:`~rieaa.inspection.explain` gives two answers. The upper bars are the tumour's *weights*:
# its share of each archetype. The lower bars estimate how much the probability would change if one
# of its values were replaced by those of other tumours.

# sphinx_gallery_thumbnail_number = 2
malignant = model.predict_proba(X_test)[:, list(model.classes_).index("malignant")]
tumour = X_test.iloc[abs(malignant - 0.8).argmin()]
plot.explanation(explain(model, tumour, X_train))

# %%
# ``predict`` only sums those weights by class, and takes the larger sum. ``predict_proba`` also
# calibrates the sums, so its probabilities can differ a little from them. The next picture shows
# the sums, and the tumour beside the archetypes that it is mixed from.

plot.class_weights(model, tumour)
plt.show()

# %%
# The weights are chosen to agree with the classifier inside the estimator, the *class head*, which
# does nearly all the work of separating the classes. This has two consequences:
#
# - Read the weights as "which examples does this sample resemble?", and the columns' effects as
#   "what decided its class?".
# - Accuracy hardly depends on ``n_archetypes``, so a search on accuracy would choose it at random.
#   Choose it by how much detail you want to read, or with ``n_archetypes="auto"``, which goes by
#   the shape of each class.
