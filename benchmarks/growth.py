"""How the time of each method and tool grows with ten times the samples, features and so on."""

import warnings

import numpy as np

from benchmarks.common import header, options, row, timed
from rieaa import RiemannianArchetypalAnalysis, inspection, plot

USUAL = {"n_samples": 500, "n_features": 20, "n_archetypes": 5, "n_classes": 0}
SIZES = {
    "samples": ({}, {"n_samples": 5000}),
    "features": ({}, {"n_features": 200}),
    "archetypes": ({}, {"n_archetypes": 50}),
    "classes": ({"n_classes": 5, "n_archetypes": 2}, {"n_classes": 50, "n_archetypes": 2}),
}


def calls(model, X, y):
    """Return a function for each public method and tool. The first one fits the model."""
    incomplete = np.where(np.random.default_rng(0).random(X.shape) < 0.1, np.nan, X)
    for_all = {
        "fit": lambda: model.fit(X, y),
        "transform": lambda: model.transform(X),
        "inverse_transform": lambda: model.inverse_transform(np.eye(model.n_archetypes_)),
        "impute": lambda: model.impute(incomplete),
        "score": lambda: model.score(X, y),
        "score_samples": lambda: model.score_samples(X),
        "sample": lambda: model.sample(len(X)),
        "geodesic": lambda: model.geodesic(X[0], X[1], len(X)),
        "archetype_table": lambda: inspection.archetype_table(model, X),
        "segment_table": lambda: inspection.segment_table(model, X),
        "pseudotime": lambda: inspection.pseudotime(model, X, root=0),
        "describe_archetypes": lambda: inspection.describe_archetypes(model, X),
        "plot.hull": lambda: plot.hull(model, X),
        "plot.simplex": lambda: plot.simplex(model, X),
        "plot.stacked_weights": lambda: plot.stacked_weights(model, X),
        "plot.archetype_profiles": lambda: plot.archetype_profiles(model, X),
        "plot.latent_star": lambda: plot.latent_star(model, X),
        "enrichment": lambda: inspection.enrichment(model, X, X[:, :3]),
        "significance": lambda: inspection.significance(model, X, n_permutations=9, verbose=False),
        "bootstrap_stability": lambda: inspection.bootstrap_stability(model, X, y, n_resamples=2),
    }
    with_labels = {
        "predict_proba": lambda: model.predict_proba(X),
        "plot.class_weights": lambda: plot.class_weights(model, X[0]),
        "explain": lambda: inspection.explain(model, X[:1], X),
    }
    return for_all if y is None else for_all | with_labels


def seconds_by_call(n_samples, n_features, n_archetypes, n_classes):
    rng = np.random.default_rng(0)
    n_corners = n_classes or n_archetypes
    weights = rng.dirichlet(np.full(n_corners, 1 / n_corners), n_samples)
    X = np.tanh(weights @ rng.normal(size=(n_corners, n_features)))
    X += 0.05 * rng.normal(size=X.shape)
    y = weights.argmax(axis=1) if n_classes else None
    model = RiemannianArchetypalAnalysis(n_archetypes, hull="curved", random_state=0)
    return {name: timed(call)[1] for name, call in calls(model, X, y).items()}


def main():
    args = options(__doc__, SIZES).parse_args()
    warnings.simplefilter("ignore")
    seconds_by_call(**USUAL | {"n_samples": 100})  # A warm-up.
    for name in args.only:
        usual, tenfold = (seconds_by_call(**USUAL | changes) for changes in SIZES[name])
        header(f"ten times the {name}", "usual, s", "tenfold, s", "ratio")
        for call in usual:
            row(call, usual[call], tenfold[call], tenfold[call] / usual[call])


if __name__ == "__main__":
    main()
