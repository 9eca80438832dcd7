"""The default beside the flat hull, the star and the paper's recipe, on four suites.

Each figure is a mean over a suite's data sets and the seeds. After ± comes the standard error of
its difference from the default's, over the data sets.
"""

import itertools
import warnings

import numpy as np
from scipy.stats import sem

from benchmarks import data, images, measures
from benchmarks.common import header, options, row, timed
from rieaa import RiemannianArchetypalAnalysis
from rieaa.model_selection import explained_variance

SETTINGS = {
    "default": {},
    "flat": {"hull": "flat"},
    "star": {"hull": "star"},
    "paper": {"recipe": "paper"},
}


def fits(n_archetypes, X, y, params, args):
    """Return one model for each seed, and the mean seconds of a fit."""
    models = [
        RiemannianArchetypalAnalysis(n_archetypes, random_state=seed, **params)
        for seed in range(args.seeds)
    ]
    return models, np.mean([timed(model.fit, X, y)[1] for model in models])


def tables(params, args):
    for name in data.ORDINARY_TABLES:
        X, held_out = data.ordinary_table(args.data, name)
        models, seconds = fits(6, X, None, params, args)
        weights = [model.transform(held_out) for model in models]
        linear = [own @ model.archetypes_ for own, model in zip(weights, models, strict=True)]
        mean = X.mean(axis=0)
        yield {
            "reconstruction error": [1 - explained_variance(model, held_out) for model in models],
            "linear error": [measures.relative_error(own, held_out, mean) for own in linear],
            "change between seeds": [
                measures.drift(*pair) for pair in itertools.combinations(weights, 2)
            ],
            "fit, s": seconds,
        }


def branching(params, args):
    for cells in data.branching(args.data).values():
        models, seconds = fits(len(cells.ends), cells.X, None, params, args)
        found = [measures.ends_found(model.archetypes_, cells)[0] for model in models]
        paths = [measures.geodesics(model, 11) for model in models]
        yield {
            "fraction of ends found": np.divide(found, len(cells.ends)),
            "paths' distance from the data": [
                measures.over_the_line(own, cells.X) for own in paths
            ],
            "reconstruction error": [1 - explained_variance(model, cells.X) for model in models],
            "fit, s": seconds,
        }


def classification(params, args):
    for _, folds in data.tables(args.data):
        X, held_out, y, truth = folds[0]
        models, seconds = fits(3, X, y, params, args)
        figures = {"accuracy": [model.score(held_out, truth) for model in models]}
        for weights in ("ram", "iso"):
            figures[f"accuracy with weights={weights!r}"] = [
                model.set_params(weights=weights).score(held_out, truth) for model in models
            ]
        yield figures | {"fit, s": seconds}


def threes(params, args):
    """Yield each seed's figures apart, because the paper's training depends much on the seed."""
    X, held_out, shape = images.threes(args)
    name = "_".join(params.values()) or "default"
    if name == "paper":
        # As in the paper, the flow is trained on all images.
        params = params | {"validation_fraction": 0}
    for seed in range(args.seeds):
        model = RiemannianArchetypalAnalysis(10, image_shape=shape, random_state=seed, **params)
        seconds = timed(model.fit, X)[1]
        images.draw(model, held_out, args.output / f"threes_{name}_{seed}.png")
        yield images.sharpness(model, X, held_out) | {"fit, s": seconds}


def report(suite, args):
    results = [list(suite(params, args)) for params in SETTINGS.values()]
    header(suite.__name__, *SETTINGS)
    for measure in results[0][0]:
        by_set = np.array([[np.mean(found[measure]) for found in own] for own in results])
        if suite is threes:
            row(measure, *(" and ".join(f"{value:.3f}" for value in own) for own in by_set))
            continue
        default, *others = by_set
        cells = [f"{own.mean():.3f} ± {sem(own - default):.3f}" for own in others]
        row(measure, f"{default.mean():.3f}", *cells)


def main():
    suites = {suite.__name__: suite for suite in (tables, branching, classification, threes)}
    parser = options(__doc__, suites)
    parser.add_argument("--seeds", type=int, default=2)
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")
    for name in args.only:
        report(suites[name], args)


if __name__ == "__main__":
    main()
