"""Missing values, corrupted rows, and the honesty of the two statistical tests."""

import warnings

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from sklearn.datasets import load_digits, load_wine
from sklearn.impute import KNNImputer
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import StandardScaler, scale

from benchmarks import data
from benchmarks.common import by_name, header, options, row, run_parts, timed
from rieaa import DataWarning, RiemannianArchetypalAnalysis
from rieaa.datasets import make_curved_tree
from rieaa.inspection import enrichment, significance

N_NULLS = 200


def fit(count, X, **params):
    return RiemannianArchetypalAnalysis(count, random_state=0, **params).fit(X)


def simplex(n_rows, seed=0, count=4, width=20):
    random = np.random.default_rng(seed)
    corners = random.uniform(1, 5, (count, width))
    X = random.dirichlet([0.5] * count, n_rows) @ corners
    return X + 0.15 * random.normal(size=X.shape), corners


def with_missing(X, seed):
    return np.where(np.random.default_rng(seed).random(X.shape) < 0.3, np.nan, X)


def imputation(args):
    sets = {
        "digits": (20, load_digits().data),
        "faces": (20, data.arrays(args.data, "frey_faces").images.reshape(-1, 560) / 255),
        "simplex": (4, simplex(1300)[0]),
    }
    sets["faces as images"], shapes = sets["faces"], {"faces as images": (28, 20)}
    header("error over the mean's", "training rows", "rieaa", "KNNImputer")
    for name, (count, X) in sets.items():
        whole, truth = train_test_split(X, test_size=300, random_state=0)
        asked = with_missing(truth, 1)
        unit = np.square(truth - whole.mean(axis=0))[np.isnan(asked)].sum()
        for kind, train in (("whole", whole), ("with missing values", with_missing(whole, 2))):
            model = fit(count, train, image_shape=shapes.get(name))
            found = model.impute(asked), KNNImputer().fit(train).transform(asked)
            row(name, kind, *(np.square(filled - truth).sum() / unit for filled in found))


def tables(args):
    """Hide a fifth of the cells of new samples, and give each RMSE over that of the mean."""
    header("table", "rieaa", "KNNImputer")
    figures = []
    for name in data.ORDINARY_TABLES:
        X, truth = data.ordinary_table(args.data, name)
        is_hidden = np.random.default_rng(0).random(truth.shape) < 0.2
        asked = np.where(is_hidden, np.nan, truth)
        guesses = fit(4, X).impute(asked), KNNImputer().fit(X).transform(asked), X.mean(axis=0)
        *errors, of_mean = (np.linalg.norm((guess - truth)[is_hidden]) for guess in guesses)
        figures.append(np.divide(errors, of_mean))
        row(name, *figures[-1])
    row("mean", *np.mean(figures, axis=0))
    row("worst", *np.max(figures, axis=0))


def unusual(args):
    """Count the ordinary new samples that score below the training samples' 5% quantile."""
    cells = data.arrays(args.data, "pbmc_700").X
    noise = np.random.default_rng(0).normal(size=(1200, 100))
    header("data", "training samples", "share of new ones below", "largest of five draws")
    for name, X, n_train in (("pbmc_700", cells, 100), ("noise", noise, 200)):
        shares = []
        for seed in range(5):
            train, new = np.split(np.random.default_rng(seed).permutation(X), [n_train])
            model = fit(3, train)
            threshold = np.quantile(model.score_samples(train), 0.05)
            shares.append(np.mean(model.score_samples(new) < threshold))
        row(name, n_train, np.mean(shares), max(shares))


def archetypes(args):
    def error(X, truth):
        distances = cdist(truth, fit(len(truth), X).archetypes_)
        return distances[linear_sum_assignment(distances)].mean()

    header("archetypes' error", "whole", "with missing values", "ratio")
    trees = [make_curved_tree(1000, noise=0.1, random_state=seed) for seed in range(3)]
    sets = {
        "simplex": [simplex(1000, seed) for seed in range(3)],
        "tree": [(tree.data, tree.archetypes) for tree in trees],
    }
    for name, draws in sets.items():
        errors = np.median([[error(X, A), error(with_missing(X, 1), A)] for X, A in draws], axis=0)
        row(name, *errors, errors[1] / errors[0])


def corruption(args):
    faults = {
        "a cell × 10": lambda value: 10 * value,
        "a cell × 100": lambda value: 100 * value,
        "−9999": lambda value: -9999,
    }
    sets = {
        "simplex": (4, simplex(1000)[0]),
        "tree": (4, make_curved_tree(1000, random_state=0).data + 2),
        "wine": (3, scale(load_wine().data) + 5),
        "digits": (10, load_digits().data[:1000]),
    }
    header("error over a clean fit's", "errors", *faults)
    for name, (count, X) in sets.items():
        for n_errors in (1, 10):
            random = np.random.default_rng(0)
            bad = random.permutation(len(X))[:n_errors]
            columns = random.integers(X.shape[1], size=n_errors)
            clean = np.delete(X, bad, axis=0)
            least = np.square(fit(count, X).project(clean) - clean).sum()
            cells = []
            for fault in faults.values():
                spoilt = X.copy()
                spoilt[bad, columns] = fault(X[bad, columns])
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always", DataWarning)
                    model = fit(count, spoilt)
                ratio = np.square(model.project(clean) - clean).sum() / least
                cells.append(f"{ratio:.2f}, {'warned' if caught else 'silent'}")
            row(name, n_errors, *cells)


def codes(args):
    """Scatter −9999 over 2% of the cells, beside NaN in the same ones."""
    header("columns", "fit with codes, s", "over the fit with NaN", "tables of 20 that keep a code")
    for width in (40, 400, 4000):
        random, kept = np.random.default_rng(0), 0
        for _ in range(20 if width < 4000 else 1):
            X = random.normal(size=(500, 2)) @ random.normal(size=(2, width))
            X, lost = X + random.normal(size=X.shape), random.random(X.shape) < 0.02
            model, seconds = timed(fit, 3, np.where(lost, -9999, X), hull="flat")
            kept += model.archetypes_.min() < X.min()
        plain = timed(fit, 3, np.where(lost, np.nan, X), hull="flat")[1]
        row(width, seconds, seconds / plain, kept if width < 4000 else "")


def real_rows(args):
    sets = {"digits": load_digits(return_X_y=True)}
    for folder in ("classify", "branching", "mixtures", "tables"):
        for path in sorted((args.data / folder).glob("*.npz")):
            table = data.arrays(path.parent, path.stem)
            sets[path.stem] = table.X.astype(float), table.get("y")
    header(f"outliers_ in {len(sets)} real sets", "columns", "labels", "rows")
    for name, (X, y) in sets.items():
        for kind, rows in (("raw", X), ("standardised", StandardScaler().fit_transform(X))):
            for labels in [None] if y is None else [None, y]:
                model = RiemannianArchetypalAnalysis(1, hull="flat", random_state=0)
                if len(found := model.fit(rows, labels).outliers_):
                    row(name, kind, labels is not None, found.tolist())


def honesty(args):
    def p_value(X, seed, n_permutations, count=3):
        options = {"n_permutations": n_permutations, "random_state": seed, "verbose": False}
        return significance(fit(count, X, hull="flat"), X, **options).p_value

    corners, tails, unrelated = [], [], []
    X = simplex(300)[0]
    model = fit(4, X)
    for seed in range(N_NULLS):
        random = np.random.default_rng(seed)
        cloud, count = random.normal(size=(200, 6)) @ random.normal(size=(6, 6)), 3 + seed % 4
        corners.append(p_value(cloud, seed, 19, count))
        freedom = random.choice([3, 5])
        tails.append(p_value(cloud / random.chisquare(freedom, (200, 1)) ** 0.5, seed, 19, count))
        annotations = {
            "number": random.lognormal(size=len(X)),
            "group": random.choice(list("abcd"), len(X), p=[0.6, 0.3, 0.08, 0.02]),
        }
        unrelated.append(enrichment(model, X, annotations).p_values.min())
    header("test", "share of null data sets with p ≤ 0.05")
    row("significance, Gaussian", np.mean(np.array(corners) <= 0.05))
    row("significance, Student's t", np.mean(np.array(tails) <= 0.05))
    row("enrichment, its least p-value", np.mean(np.array(unrelated) <= 0.05))
    found = [p_value(simplex(300, seed, count=3)[0], seed, 199) for seed in range(10)]
    print(f"\nThe largest p-value over 10 noisy simplices of 300 rows: {max(found)}")


def main():
    suites = imputation, tables, unusual, archetypes, corruption, codes, real_rows, honesty
    parts = by_name(*suites)
    run_parts(parts, options(__doc__, parts).parse_args())


if __name__ == "__main__":
    main()
