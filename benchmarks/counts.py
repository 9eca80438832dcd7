"""How often a plain search and n_archetypes="auto" find the true number of archetypes."""

import tempfile
from functools import partial

import numpy as np
from sklearn.model_selection import GridSearchCV, KFold, ShuffleSplit

from benchmarks import data
from benchmarks.common import by_name, header, options, row, run_parts, timed
from benchmarks.shapes import ellipse_sizes, ellipses, shapes
from rieaa import RiemannianArchetypalAnalysis
from rieaa.datasets import make_moving_peaks, make_river_cross


def automatic(X):
    """Return the count, and the time over that of one fit at that count."""
    model, seconds = timed(RiemannianArchetypalAnalysis("auto", random_state=0).fit, X)
    count = model.n_archetypes_
    return count, seconds / timed(RiemannianArchetypalAnalysis(count, random_state=0).fit, X)[1]


def searched(X, truth, args):
    """Return what a search with the default scoring finds, among the numbers near the truth."""
    search = GridSearchCV(
        RiemannianArchetypalAnalysis(random_state=0),
        {"n_archetypes": range(max(truth - args.reach, 2), min(truth + args.reach, 10) + 1)},
        cv=KFold(args.folds, shuffle=True, random_state=0),
        refit=False,
        error_score="raise",
    )
    return search.fit(X).best_params_["n_archetypes"]


def rivers(args):
    for seed in range(5):
        yield "river cross", make_river_cross(2000, random_state=seed).data, 4


def mixtures(args):
    for name in ("cellmix", "powders_al_ca_si", "powders_al_fe_si", "powders_ca_fe_si"):
        yield name, data.arrays(args.data, f"mixtures/{name}").X, 3
    yield "rna", data.rna_mixtures(args.data)[0], 3
    yield "jasper", data.jasper_ridge(args.data)[0], 4


def branching(args):
    for name in ("guo2010", "pancreas", "paul2015"):
        cells = data.arrays(args.data, f"branching/{name}")
        yield name, cells.X, len(cells.ends)


def grids(args):
    """Print the scores of searches on images and series. Only the ellipses have a true number."""
    sets = {}
    for n_peaks in (1, 2):
        peaks = make_moving_peaks(300, n_timepoints=64, n_peaks=n_peaks, random_state=args.seed)
        sets[f"{n_peaks} moving peaks"] = peaks.data, {"series_shape": -1}
    for n_corners in (2, 3, 4):
        weights = np.random.default_rng(args.seed).dirichlet([0.5] * n_corners, 300)
        drawn = ellipses(weights @ ellipse_sizes(n_corners, args.seed), 16)
        sets[f"ellipses between {n_corners}"] = drawn, {"image_shape": (16, 16)}

    numbers = [2, 3, 4, 5, 6, 8, 12]
    header("scores, less the best", *numbers, "longest scoring over a whole fit")
    for name, (X, params) in sets.items():
        with tempfile.TemporaryDirectory() as cache:
            results = (
                GridSearchCV(
                    RiemannianArchetypalAnalysis(memory=cache, random_state=0, **params),
                    {"n_archetypes": numbers},
                    cv=ShuffleSplit(1, test_size=1 / 3, random_state=0),
                    refit=False,
                    error_score="raise",
                )
                .fit(X)
                .cv_results_
            )
        scores = results["mean_test_score"]
        cost = results["mean_score_time"].max() / results["mean_fit_time"][0]
        row(name, *(scores - scores.max()).round(2), cost)


def report(sets, args):
    header("data", "shape", "true count", '"auto"', "its time over one fit's", "search")
    ratios = []
    are_right = []
    for name, X, truth in sets(args):
        count, ratio = automatic(X)
        best = None if args.no_search else searched(X, truth, args)
        row(name, X.shape, truth, count, ratio, best)
        ratios.append(ratio)
        are_right.append([count == truth, best == truth])
    by_auto, by_search = np.sum(are_right, axis=0)
    times = f"{np.median(ratios):.1f}, at most {max(ratios):.1f}"
    row("right", "", len(ratios), by_auto, times, by_search)


def main():
    suites = {"shapes": lambda args: shapes(args.seed)} | by_name(rivers, mixtures, branching)
    parts = {name: partial(report, sets) for name, sets in suites.items()} | by_name(grids)
    parser = options(__doc__, parts)
    parser.add_argument("--seed", type=int, default=0, help="which draw of the shapes")
    parser.add_argument("--no-search", action="store_true", help="skip the slow GridSearchCV")
    parser.add_argument("--reach", type=int, default=8, help="how far it looks from the truth")
    parser.add_argument("--folds", type=int, default=3)
    automatic(make_river_cross(100, random_state=0).data)  # A warm-up.
    run_parts(parts, parser.parse_args())


if __name__ == "__main__":
    main()
