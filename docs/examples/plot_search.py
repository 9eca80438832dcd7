"""
How many archetypes?
====================

Search over the count in a Pipeline, pick the elbow, and check that the answer is stable.
"""

from sklearn.model_selection import GridSearchCV, ShuffleSplit
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler

from rieaa import RiemannianArchetypalAnalysis, plot
from rieaa.datasets import make_curved_tree
from rieaa.inspection import bootstrap_stability
from rieaa.model_selection import elbow

X = make_curved_tree(300, n_arms=3, random_state=0).data
model = RiemannianArchetypalAnalysis(random_state=0)
pipeline = Pipeline([("scale", StandardScaler()), ("model", model)])
search = GridSearchCV(
    pipeline,
    {"model__n_archetypes": [1, 2, 3, 4, 5]},
    cv=ShuffleSplit(2, test_size=0.25, random_state=0),
    refit=elbow,
).fit(X)
plot.search(search)

scaler, model = search.best_estimator_
stability = bootstrap_stability(model, scaler.transform(X), n_resamples=2, random_state=0)
print(search.best_params_, "stability:", stability.per_archetype.round(2))
