"""The analyst's tools: the cache, and bootstrap stability."""

import tempfile

import numpy as np
from sklearn.datasets import load_digits
from sklearn.model_selection import GridSearchCV

from benchmarks.common import header, options, row, timed
from rieaa import RiemannianArchetypalAnalysis
from rieaa.datasets import make_curved_tree
from rieaa.inspection import bootstrap_stability


def cache():
    header("recipe", "image_shape", "without memory, s", "with memory, s", "saved", "same scores")
    X, y = (part[:900] for part in load_digits(return_X_y=True))
    RiemannianArchetypalAnalysis(2, random_state=0).fit(X, y)  # A warm-up.
    for recipe, shape in (("auto", None), ("auto", (8, 8)), ("paper", None)):
        runs = []
        with tempfile.TemporaryDirectory() as folder:
            for memory in (None, folder):
                model = RiemannianArchetypalAnalysis(
                    recipe=recipe, image_shape=shape, memory=memory, random_state=0
                )
                search = GridSearchCV(model, {"n_archetypes": [2, 3, 4, 5]}, cv=2, refit=False)
                seconds = timed(search.fit, X, y)[1]
                runs.append((seconds, search.cv_results_["mean_test_score"]))
        (plain, expected), (cached, found) = runs
        row(recipe, shape, plain, cached, 1 - cached / plain, np.array_equal(expected, found))


def stability_of(count, curvature, seed):
    X = make_curved_tree(400, curvature=curvature, random_state=seed).data
    model = RiemannianArchetypalAnalysis(count, random_state=seed).fit(X)
    return bootstrap_stability(model, X, n_resamples=6, random_state=seed).mean


def stability():
    header("tree of 4 arms", "archetypes", "median stability of 5 trees", "lowest", "highest")
    for shape, curvature in (("curved", 1), ("straight", 0)):
        for count in (4, 8):
            scores = [stability_of(count, curvature, seed) for seed in range(5)]
            row(shape, count, *np.quantile(scores, [0.5, 0, 1]))


if __name__ == "__main__":
    parts = {"cache": cache, "stability": stability}
    for part in options(__doc__, parts).parse_args().only:
        parts[part]()
