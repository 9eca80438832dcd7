"""What it gains to know some of the archetypes: an end of a tree, or a material."""

import itertools

import numpy as np

from benchmarks import data, measures
from benchmarks.common import by_name, header, options, row, run_parts
from rieaa import RiemannianArchetypalAnalysis


def fit_with(known, n_archetypes, X, **params):
    to_learn = np.full((n_archetypes - len(known), X.shape[1]), np.nan)
    return RiemannianArchetypalAnalysis(archetypes=np.vstack([*known, to_learn]), **params).fit(X)


def missed_ends(known, cells, seed):
    model = fit_with(known, len(cells.ends), cells.X, hull="arms", random_state=seed)
    is_matched = measures.matched_ends(model.archetypes_, cells)[: len(cells.ends)]
    return cells.ends[~is_matched].tolist()


def ends(args):
    """Where arms miss some ends, give the mean cell of each of those."""
    header("set", "ends", "missed", "missed once those are known")
    complete = []
    for name, cells in data.branching(args.data).items():
        if missed := missed_ends([], cells, args.seed):
            known = [cells.X[np.isin(cells.labels, end.split("|"))].mean(axis=0) for end in missed]
            still_missed = missed_ends(known, cells, args.seed)
            row(name, len(cells.ends), missed, still_missed)
            complete.append(not still_missed)
    row(f"{sum(complete)} of {len(complete)} have all their ends", "", "", "")


def materials(args):
    """Give each choice of some materials of Jasper Ridge, scaled as its pixels are."""
    X, truth = data.jasper_ridge(args.data)
    spectra = data.arrays(args.data, "jasper_ridge").archetypes
    spectra = spectra / np.linalg.norm(spectra, axis=1, keepdims=True)
    header("known materials", "RMSE of the weights: mean", "least", "greatest")
    for n_known in range(len(spectra) + 1):
        errors = []
        for known in itertools.combinations(spectra, n_known):
            model = fit_with(known, len(spectra), X, random_state=args.seed)
            errors.append(measures.weight_error(model.transform(X), truth))
        row(n_known, np.mean(errors), min(errors), max(errors))


def main():
    parts = by_name(ends, materials)
    parser = options(__doc__, parts)
    parser.add_argument("--seed", type=int, default=0)
    run_parts(parts, parser.parse_args())


if __name__ == "__main__":
    main()
