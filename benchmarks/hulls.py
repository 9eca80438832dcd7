"""How steady the choice of hull is between seeds and resamples, and whether thin arms win."""

import numpy as np
from sklearn.decomposition import PCA

from benchmarks import data, measures
from benchmarks.common import by_name, header, options, row, run_parts, timed
from benchmarks.geodesics import MIXED, measured_mixture
from rieaa import RiemannianArchetypalAnalysis
from rieaa.datasets import make_river_cross

RESAMPLED_FRACTION = 0.85


def data_sets(folder):
    """Yield the name, the samples and the number of archetypes of each of the 38 sets."""
    for name, cells in data.branching(folder).items():
        yield name, cells.X, len(cells.ends)
    mixtures = {name: measured_mixture(name, folder) for name in MIXED}
    for name, (X, weights) in (mixtures | {"rna": data.rna_mixtures(folder)}).items():
        yield name, X, weights.shape[1]
    yield "pbmc_700", PCA(30, random_state=0).fit_transform(data.arrays(folder, "pbmc_700").X), 5
    for n_samples in (300, 1000, 2500):
        yield f"river cross, {n_samples}", make_river_cross(n_samples, random_state=0).data, 4
    for name in data.ORDINARY_TABLES:
        if name.startswith("classify"):
            yield name, data.ordinary_table(folder, name)[0], 6


def compare(args, samples_of):
    """Fit each set with several seeds, to the samples that ``samples_of(X, seed)`` gives."""
    header("data", "hulls", "change of the weights", "fit, s")
    n_changing = 0
    figures = []
    for name, X, n_archetypes in data_sets(args.data):
        seeds = range(args.first_seed, args.first_seed + args.seeds)
        models = [RiemannianArchetypalAnalysis(n_archetypes, random_state=seed) for seed in seeds]
        seconds = [timed(model.fit, samples_of(X, model.random_state))[1] for model in models]
        first, *others = (model.transform(X[:500]) for model in models)
        figures.append([max(measures.drift(first, other) for other in others), np.mean(seconds)])
        hulls = [model.hull_ for model in models]
        n_changing += len(set(hulls)) > 1
        row(name, " ".join(hulls), *figures[-1])
    row("mean", f"it changes on {n_changing} of {len(figures)}", *np.mean(figures, axis=0))


def seeds(args):
    compare(args, lambda X, seed: X)


def resamples(args):
    def resampled(X, seed):
        return np.random.default_rng(seed).permutation(X)[: int(RESAMPLED_FRACTION * len(X))]

    compare(args, resampled)


def rivers(args):
    header("samples of the river cross", "draws that get arms", "of")
    draws = range(args.first_seed, args.first_seed + 10)
    for n_samples in (200, 300, 500, 1000):
        model = RiemannianArchetypalAnalysis(4, random_state=0)
        rivers = (make_river_cross(n_samples, random_state=draw).data for draw in draws)
        row(n_samples, sum(model.fit(X).hull_ == "arms" for X in rivers), len(draws))


def main():
    parts = by_name(seeds, resamples, rivers)
    parser = options(__doc__, parts)
    parser.add_argument("--seeds", type=int, default=4, help="fits of each set")
    # The rule was tuned on lower seeds.
    parser.add_argument("--first-seed", type=int, default=20)
    run_parts(parts, parser.parse_args())


if __name__ == "__main__":
    main()
