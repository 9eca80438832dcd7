"""
How many archetypes?
====================

Search over the count in a Pipeline, pick the elbow, and check that the answer is stable.
"""

from sklearn.decomposition import PCA
from sklearn.model_selection import GridSearchCV, ShuffleSplit
from sklearn.pipeline import Pipeline

from rieaa import RiemannianArchetypalAnalysis, plot
from rieaa.datasets import make_curved_tree
from rieaa.inspection import bootstrap_stability
from rieaa.model_selection import elbow

X = make_curved_tree(300, n_arms=3, random_state=0).data
model = RiemannianArchetypalAnalysis(random_state=0)
pipeline = Pipeline([("reduce", PCA(6)), ("model", model)])
search = GridSearchCV(
    pipeline,
    {"model__n_archetypes": [1, 2, 3, 4, 5]},
    cv=ShuffleSplit(1, test_size=0.25, random_state=0),
    refit=elbow,
).fit(X)
plot.search(search)

stability = bootstrap_stability(search, X, n_resamples=2, random_state=0)
print(search.best_params_, "stability:", stability.per_archetype.round(2))
