"""
How many archetypes?
====================

Let the fit choose, or search over the count in a Pipeline. Both use the likelihood of the hull.
Explained variance cannot choose, as it rises with every archetype.
"""

from sklearn.decomposition import PCA
from sklearn.model_selection import GridSearchCV, ShuffleSplit
from sklearn.pipeline import Pipeline

from rieaa import RiemannianArchetypalAnalysis, plot
from rieaa.datasets import make_curved_tree
from rieaa.inspection import bootstrap_stability
from rieaa.model_selection import hull_likelihood

X = make_curved_tree(300, n_arms=3, random_state=0).data
model = RiemannianArchetypalAnalysis("auto", refine_steps=100, random_state=0).fit(X)
plot.search(model)

# %%
# A search can try any counts, and fits the preprocessing anew in each fold.

search = GridSearchCV(
    Pipeline([("reduce", PCA(6)), ("model", model)]),
    {"model__n_archetypes": [2, 3, 4]},
    scoring=hull_likelihood,
    cv=ShuffleSplit(1, test_size=0.25, random_state=0),
).fit(X)
plot.search(search)

stability = bootstrap_stability(search, X, n_resamples=2, random_state=0)
print(search.best_params_, "stability:", stability.per_archetype.round(2))
plot.archetype_curves(search, X, stability=stability)
