"""The analyst's tools: the elbow rule, the cache, and bootstrap stability."""

import tempfile

import numpy as np
from sklearn.datasets import load_digits
from sklearn.model_selection import GridSearchCV, ShuffleSplit

from benchmarks.common import header, options, row, timed
from rieaa import RiemannianArchetypalAnalysis
from rieaa.datasets import make_curved_tree
from rieaa.inspection import bootstrap_stability
from rieaa.model_selection import elbow

COUNTS = [2, 3, 4, 5, 6, 7, 8]


def elbow_choice(n_arms, curvature, hull, seed):
    tree = make_curved_tree(100 * n_arms, n_arms=n_arms, curvature=curvature, random_state=seed)
    search = GridSearchCV(
        RiemannianArchetypalAnalysis(hull=hull, random_state=seed),
        {"n_archetypes": COUNTS},
        cv=ShuffleSplit(1, test_size=0.25, random_state=seed),
        refit=False,
    )
    return COUNTS[elbow(search.fit(tree.data).cv_results_)]


def elbows():
    header("arms", "shape", "hull", "right, of 5 seeds", "choices")
    for n_arms, hull in ((3, "auto"), (4, "auto"), (6, "auto"), (6, "arms")):
        for shape, curvature in (("curved", 1), ("straight", 0)):
            choices = [elbow_choice(n_arms, curvature, hull, seed) for seed in range(5)]
            row(n_arms, shape, hull, choices.count(n_arms), choices)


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
                search = GridSearchCV(model, {"n_archetypes": COUNTS[:4]}, cv=2, refit=False)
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
    parts = {"elbow": elbows, "cache": cache, "stability": stability}
    for part in options(__doc__, parts).parse_args().only:
        parts[part]()
