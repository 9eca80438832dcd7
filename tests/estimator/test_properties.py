"""Awkward tables, drawn at random. Set RIEAA_TABLES for a longer run."""

import os

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.estimator.test_identities import assert_identities
from tests.helpers import quick

pytestmark = pytest.mark.filterwarnings("ignore::rieaa.DataWarning")


def draw(random):
    """Return a table with some of: flags, a rare group, duplicates, NaN, labels and weights."""
    n_rows, width = random.integers(30, 120), random.integers(4, 10)

    def sometimes():
        return random.random() < 0.5

    mixtures = random.dirichlet([0.5] * 3, n_rows)
    X = np.tanh(mixtures @ random.normal(size=(3, width))) + random.normal(0, 0.1, (n_rows, width))
    if sometimes():
        X = X.clip(min=0)
    if sometimes():
        X = np.c_[X, random.random((n_rows, 2)) < 0.05]
    if sometimes():
        X[:3] += 3 * random.normal(size=X.shape[1])
    if sometimes():
        X[random.random(X.shape) < 0.15] = np.nan
    rows = random.integers(n_rows, size=n_rows) if sometimes() else np.arange(n_rows)
    y = mixtures.argmax(axis=1)[rows] if sometimes() else None
    return X[rows], y, random.integers(0, 4, n_rows) if sometimes() else np.ones(n_rows)


@pytest.mark.slow
# On tables with many ties it can stop short of its tolerance. The identities say if that matters.
@pytest.mark.filterwarnings("ignore:The inverse iso-correction did not converge")
@pytest.mark.parametrize("seed", range(int(os.environ.get("RIEAA_TABLES", 10))))
def test_identities_hold_and_units_and_order_change_nothing(seed):
    random = np.random.default_rng(seed)
    X, y, mass = draw(random)
    hull = random.choice(["auto", "flat", "curved"] + ["arms"] * (y is None))
    params = {"hull": hull, "weights": random.choice(["auto", "ram", "iso", "relaxed"])}
    count = 3 if y is None else 1
    model = quick(count, **params).fit(X, y, mass)
    assert_identities(model, X, tolerance=1e-3)
    weights, filled = model.transform(X), model.impute(X)
    assert_array_equal(filled[~np.isnan(X)], X[~np.isnan(X)])
    assert np.isfinite(model.score_samples(X)).all()

    order = random.permutation(len(X))
    shuffled = quick(count, **params).fit(X[order], None if y is None else y[order], mass[order])
    assert_array_equal(shuffled.transform(X), weights)

    moved = X * 10 ** random.uniform(-3, 3)
    moved += 10 * np.nanstd(moved) * random.normal(size=X.shape[1])
    twin = quick(count, **params).fit(moved, y, mass)
    assert_array_equal(twin.outliers_, model.outliers_)
    assert_allclose(twin.transform(moved), weights, atol=5e-3)
