"""
.. _example-n-archetypes:

Choosing the number of archetypes
=================================

More archetypes nearly always explain more variance, so that cannot choose their number. The
estimator's ``score`` is the likelihood of held-out samples instead. This example chooses by it,
with a search and automatically.

The wine data hold chemical analyses of 178 wines from three cultivars. We leave out the labels, and
see whether the number three is found.
"""

# %%
# With a grid search
# ------------------
# The *hull* is the set of all mixtures of the archetypes. The default score, which is
# :func:`~rieaa.model_selection.hull_likelihood`, falls if the hull misses samples, and also if it
# spreads over empty space. We only name it here to record the explained variance beside it.
#
# ``hull="flat"`` is classical, linear archetypal analysis. It suits so small a table, and is much
# quicker than the default, which compares three hulls in every fit.

import matplotlib.pyplot as plt
from sklearn.datasets import load_wine
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler

from rieaa import RiemannianArchetypalAnalysis, plot
from rieaa.model_selection import explained_variance, hull_likelihood

X, cultivar = load_wine(return_X_y=True, as_frame=True)
estimator = RiemannianArchetypalAnalysis(hull="flat", random_state=0)
model = Pipeline([("scale", StandardScaler()), ("archetypes", estimator)])

search = GridSearchCV(
    model,
    {"archetypes__n_archetypes": [2, 3, 4, 5]},
    scoring={"likelihood": hull_likelihood, "variance": explained_variance},
    refit="likelihood",
    # The wines are sorted by cultivar, so the folds must be shuffled.
    cv=KFold(3, shuffle=True, random_state=0),
).fit(X)
print(search.best_params_)

results = search.cv_results_
_, axes = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
for ax, score in zip(axes, ["variance", "likelihood"], strict=True):
    ax.plot([2, 3, 4, 5], results[f"mean_test_{score}"], marker="o")
    ax.set(xlabel="number of archetypes", xticks=[2, 3, 4, 5])
axes[0].set_title("Held-out explained variance")
axes[1].set_title("Held-out hull_likelihood")

# %%
# The explained variance keeps rising, while the likelihood peaks at three. The functions in
# ``rieaa.plot`` and ``rieaa.inspection`` accept a fitted search, and use its best model. Here each
# wine is placed between the three archetypes by its weights, and coloured by the cultivar that the
# fit never saw. Each cultivar gathers at one corner, which is labelled by the features that set its
# archetype apart.

plot.simplex(search, X, [f"cultivar {number}" for number in cultivar])

# %%
# Automatically
# -------------
# ``n_archetypes="auto"`` tries 2 to 10 within one fit, by a score of the same kind.
# :func:`rieaa.plot.search` draws the scores, and circles the numbers that are nearly as good as the
# best. Those are practically tied, so choose the smallest of them whose archetypes make sense.

model.set_params(archetypes__n_archetypes="auto").fit(X)
print("chosen:", estimator.n_archetypes_)
plot.search(model)
plt.show()
