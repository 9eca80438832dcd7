"""Whether the weights can be read as percentages: on ordinary tables, and on branching data."""

import itertools

import numpy as np
from scipy.stats import spearmanr
from sklearn.base import clone

from benchmarks import data, measures
from benchmarks.common import by_name, header, options, row, run_parts, timed
from benchmarks.shapes import forked_tree
from rieaa import RiemannianArchetypalAnalysis
from rieaa.inspection import pseudotime
from rieaa.model_selection import explained_variance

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
            [1 - explained_variance(model, held_out) for model in models],
            seconds,
        )
        figures.append(np.mean(found, axis=1))
        steady += len(set(hulls)) == 1
        row(name, " ".join(hulls), *figures[-1])
    row("mean", f"the same on {steady}", *np.mean(figures, axis=0))
    second = np.argsort(data.ORDINARY_TABLES)[1::2]
    row("the second half", "", *np.mean(np.take(figures, second, axis=0), axis=0))


def given_count(args):
    header("set", "hull", "ends", "found", "roughness", "lineage correlation")
    ends, rough, lineage = [], [], []
    for name, cells in data.branching(args.data).items():
        model = fitted(args, len(cells.ends), cells.X, args.seed)
        weights, found = model.transform(cells.X), measures.ends_found(model.archetypes_, cells)[0]
        figures = [measures.roughness(weights, cells.X), np.nan]
        if len(cells.get("edges", ())):
            figures[1] = measures.lineage_correlation(weights, cells.labels, cells.edges)
        row(name, model.hull_, len(cells.ends), found, *figures)
        ends.append([len(cells.ends), found])
        if name in THIN:
            rough.append(figures[0])
            lineage.append(figures[1])
    row("all, or the thin sets", "", *np.sum(ends, axis=0), np.median(rough), np.nanmean(lineage))
    row("the second half", "", *np.sum(ends[1::2], axis=0), "", "")


def own_count(args):
    header("set", "hull", "count", "ends", "found", "spare")
    figures = []
    for name, cells in data.branching(args.data).items():
        model = fitted(args, "auto", cells.X, args.seed)
        found = measures.ends_found(model.archetypes_, cells)
        figures.append([model.n_archetypes_, len(cells.ends), *found])
        row(name, model.hull_, *figures[-1])
    row("all", "", *np.sum(figures, axis=0))
    row("the second half", "", *np.sum(figures[1::2], axis=0))


def spare_corners(args):
    header("corners", "counts", "hulls", "most explained variance lost to the flat hull")
    for n_corners in (3, 6, 10):
        random = np.random.default_rng(n_corners)
        X = random.dirichlet(np.full(n_corners, 0.3), 600) @ random.normal(size=(n_corners, 20))
        X, counts = X + 0.05 * random.normal(size=X.shape), range(n_corners + 1, n_corners + 7)
        models = [fitted(args, count, X, args.seed) for count in counts]
        lost = [
            explained_variance(clone(m).set_params(hull="flat").fit(X), X)
            - explained_variance(m, X)
            for m in models
        ]
        row(n_corners, counts, " ".join(model.hull_ for model in models), max(lost))


def many_archetypes(args):
    random = np.random.default_rng(0)
    X = random.dirichlet(np.full(30, 0.2), 2000) @ random.normal(size=(30, 50))
    X += 0.05 * random.normal(size=X.shape)
    _, few, many = (timed(fitted, args, count, X, args.seed)[1] for count in (2, 10, 100))
    header("seconds for 10 archetypes", "for 100", "ratio")
    row(few, many, many / few)


def lineage_depths(cells, root):
    """Return each row's steps from a label, in the lineage; NaN if it is not there."""
    names, steps = measures.lineage_steps(cells.edges)
    depths = dict(zip(names, steps[np.searchsorted(names, root)], strict=True))
    return np.array([depths.get(label, np.nan) for label in cells.labels])


def time_along_branches(args):
    """Time starts at the archetype nearest to the label that has no parent."""
    header("set", "rank correlation with the depth: pseudotime", "distance from the root")
    figures = []
    for name, cells in data.branching(args.data).items():
        if not len(cells.get("edges", ())):
            continue
        first = np.setdiff1d(cells.edges[:, 0], cells.edges[:, 1])[0]
        model = RiemannianArchetypalAnalysis(len(cells.ends), hull="arms", random_state=args.seed)
        start = cells.X[cells.labels == first].mean(axis=0)
        root = np.linalg.norm(model.fit(cells.X).archetypes_ - start, axis=1).argmin()
        times = pseudotime(model, cells.X, root).time
        distances = np.linalg.norm(cells.X - model.archetypes_[root], axis=1)
        depths = lineage_depths(cells, first)
        figures.append([spearmanr(t, depths, nan_policy="omit")[0] for t in (times, distances)])
        row(name, *figures[-1])
    row(f"mean of {len(figures)}", *np.mean(figures, axis=0))
    for n_forks, noise in itertools.product((2, 3), (0.05, 0.2)):
        tree = forked_tree(2000, n_forks, noise, args.seed)
        model = fitted(args, n_forks + 2, tree.data, args.seed)
        root = np.linalg.norm(model.archetypes_ - tree.archetypes[0], axis=1).argmin()
        times = pseudotime(model, tree.data, root).time
        distances = np.linalg.norm(tree.data - model.archetypes_[root], axis=1)
        found = (spearmanr(t, tree.depths)[0] for t in (times, distances))
        row(f"{n_forks} forks, noise {noise}", *found)


def films(args):
    X = data.ordinary_table(args.data, "tables/movies")[0]
    header("seed", "hull", "count for the films")
    for seed in range(4):
        model = fitted(args, "auto", X, seed)
        row(seed, model.hull_, model.n_archetypes_)


def main():
    tasks = tables, given_count, own_count, spare_corners, many_archetypes, time_along_branches
    parts = by_name(*tasks, films)
    parser = options(__doc__, parts)
    parser.add_argument("--hull", default="auto")
    parser.add_argument("--seed", type=int, default=0, help="for the branching sets")
    parser.add_argument("--resample", action="store_true", help="drop a tenth of each fit's rows")
    run_parts(parts, parser.parse_args())


if __name__ == "__main__":
    main()
