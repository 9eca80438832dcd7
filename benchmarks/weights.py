"""Whether the weights can be read as percentages: on ordinary tables, and on branching data."""

import itertools
import warnings

import numpy as np

from benchmarks import data, measures
from benchmarks.common import header, options, row, timed
from rieaa import DataWarning, RiemannianArchetypalAnalysis

# The sets whose rows lie along thin branches.
THIN = "genomes1000 grun2016 guo2010 han2018_rib nestorowa2016 pancreas paul2015 reaven1979"
THIN = [*THIN.split(), "treutlein2016", "weinreb2020"]


def fitted(args, count, X, seed):
    if args.resample:
        X = X[np.random.default_rng(seed).permutation(len(X))[: len(X) * 9 // 10]]
    return RiemannianArchetypalAnalysis(count, hull=args.hull, random_state=seed).fit(X)


def tables(args):
    header("table", "hulls", "drift", "blend error", "relative error", "fit, s")
    figures, steady = [], 0
    for name in data.ORDINARY_TABLES:
        X, held_out = data.ordinary_table(args.data, name)
        models, seconds = zip(*(timed(fitted, args, 6, X, seed) for seed in range(3)), strict=True)
        weights, hulls = [m.transform(held_out) for m in models], [m.hull_ for m in models]
        blends = [w @ m.archetypes_ for w, m in zip(weights, models, strict=True)]
        found = (
            [measures.drift(*pair) for pair in itertools.combinations(weights, 2)],
            [measures.relative_error(points, held_out, X.mean(axis=0)) for points in blends],
            [1 - model.score(held_out) for model in models],
            seconds,
        )
        figures.append(np.mean(found, axis=1))
        steady += len(set(hulls)) == 1
        row(name, " ".join(hulls), *figures[-1])
    row("mean", f"the same on {steady}", *np.mean(figures, axis=0))


def given_count(args):
    header("set", "hull", "ends", "found", "roughness", "lineage correlation")
    n_ends, n_found, rough, lineage = 0, 0, [], []
    for name, cells in data.branching(args.data).items():
        model = fitted(args, len(cells.ends), cells.X, args.seed)
        weights, found = model.transform(cells.X), measures.ends_found(model.archetypes_, cells)[0]
        figures = [measures.roughness(weights, cells.X), np.nan]
        if len(cells.get("edges", ())):
            figures[1] = measures.lineage_correlation(weights, cells.labels, cells.edges)
        row(name, model.hull_, len(cells.ends), found, *figures)
        n_ends, n_found = n_ends + len(cells.ends), n_found + found
        if name in THIN:
            rough.append(figures[0])
            lineage.append(figures[1])
    row("all, or the thin sets", "", n_ends, n_found, np.median(rough), np.nanmean(lineage))


def own_count(args):
    header("set", "hull", "count", "ends", "found", "spare")
    figures = []
    for name, cells in data.branching(args.data).items():
        model = fitted(args, "auto", cells.X, args.seed)
        found = measures.ends_found(model.archetypes_, cells)
        figures.append([model.n_archetypes_, len(cells.ends), *found])
        row(name, model.hull_, *figures[-1])
    row("all", "", *np.sum(figures, axis=0))


def films(args):
    X = data.ordinary_table(args.data, "tables/movies")[0]
    header("seed", "hull", "count for the films")
    for seed in range(4):
        model = fitted(args, "auto", X, seed)
        row(seed, model.hull_, model.n_archetypes_)


def main():
    parts = {part.__name__: part for part in (tables, given_count, own_count, films)}
    parser = options(__doc__, parts)
    parser.add_argument("--hull", default="auto")
    parser.add_argument("--seed", type=int, default=0, help="for the branching sets")
    parser.add_argument("--resample", action="store_true", help="drop a tenth of each fit's rows")
    args = parser.parse_args()
    warnings.simplefilter("ignore", DataWarning)
    for name in args.only:
        parts[name](args)


if __name__ == "__main__":
    main()
