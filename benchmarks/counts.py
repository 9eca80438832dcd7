"""How often a plain search and n_archetypes="auto" find the true number of archetypes."""

import warnings
from collections import defaultdict

import numpy as np
from sklearn.model_selection import GridSearchCV, KFold

from benchmarks import data
from benchmarks.common import header, options, row, timed
from benchmarks.shapes import shapes
from rieaa import DataWarning, RiemannianArchetypalAnalysis
from rieaa.datasets import make_river_cross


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


def main():
    parts = {"shapes": lambda args: shapes(args.seed)}
    parts |= {part.__name__: part for part in (rivers, mixtures, branching)}
    parser = options(__doc__, parts)
    parser.add_argument("--seed", type=int, default=0, help="which draw of the shapes")
    parser.add_argument("--no-search", action="store_true", help="skip the slow GridSearchCV")
    parser.add_argument("--reach", type=int, default=8, help="how far it looks from the truth")
    parser.add_argument("--folds", type=int, default=3)
    args = parser.parse_args()
    warnings.simplefilter("ignore", DataWarning)
    automatic(make_river_cross(100, random_state=0).data)  # A warm-up.
    for part in args.only:
        header(part, "shape", "true count", '"auto"', "its time over one fit's", "scorer")
        found = defaultdict(list)
        for name, X, truth in parts[part](args):
            count, ratio = automatic(X)
            best = None if args.no_search else searched(X, truth, args)
            row(name, X.shape, truth, count, ratio, best)
            for key, value in {
                "auto": count == truth,
                "scorer": best == truth,
                "time": ratio,
            }.items():
                found[key].append(value)
        median, most = np.quantile(found["time"], [0.5, 1])
        right = sum(found["auto"]), sum(found["scorer"])
        row(
            "right", "", len(found["auto"]), right[0], f"{median:.1f}, at most {most:.1f}", right[1]
        )


if __name__ == "__main__":
    main()
