"""The tools that refit do so as the model was fitted, and say what their numbers hide."""

import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from rieaa import DataWarning, RiemannianArchetypalAnalysis
from rieaa.inspection import (
    bootstrap_stability,
    significance,
)
from tests.helpers import blobs, quick, shared_fit, simplex

CLEAN = simplex(120)[0]
# The samples of tiny weight are a wide cloud, which would hide the simplex.
X = np.vstack([CLEAN, np.random.default_rng(0).normal(4, 3, (80, 8))])
WEIGHTS = np.r_[np.ones(120), np.full(80, 1e-6)]


@pytest.fixture(scope="module")
def weighted():
    return quick(hull="flat", outliers="keep").fit(X, sample_weight=WEIGHTS)


def test_the_refits_have_the_models_sample_weights(weighted):
    options = {"n_resamples": 2, "random_state": 0}
    assert bootstrap_stability(weighted, X, sample_weight=WEIGHTS, **options).mean > 0.9
    with pytest.warns(DataWarning, match="fitted with sample weights"):
        assert bootstrap_stability(weighted, X, **options).mean < 0.5


def test_the_permutation_test_has_them_too(weighted):
    options = {"n_permutations": 1, "random_state": 0, "verbose": False}
    expected = significance(shared_fit(quick(hull="flat"), CLEAN), CLEAN, **options).error
    found = significance(weighted, X, sample_weight=WEIGHTS, **options).error
    assert found == pytest.approx(expected)
    with pytest.warns(DataWarning, match="fitted with sample weights"):
        assert significance(weighted, X, **options).error > 5 * expected


def test_wrong_sample_weights_are_refused(weighted):
    with pytest.raises(ValueError, match="must not be negative"):
        bootstrap_stability(weighted, X, sample_weight=-WEIGHTS)
    with pytest.raises(ValueError, match="expected"):
        bootstrap_stability(weighted, X, sample_weight=WEIGHTS[:5])
    with pytest.raises(ValueError, match="another order"):
        bootstrap_stability(weighted, pd.DataFrame(X), sample_weight=pd.Series(WEIGHTS)[::-1])


@pytest.mark.parametrize("by_class_weight", [True, False])
def test_a_class_without_weight_stays_switched_off(by_class_weight):
    rows, y = blobs()
    weights = None if by_class_weight else (y < 2).astype(float)
    model = quick(1, hull="flat", class_weight={2: 0} if by_class_weight else None)
    model.fit(rows, y, weights)
    found = bootstrap_stability(
        model, rows, y, sample_weight=weights, n_resamples=1, random_state=0
    )
    assert_array_equal(model.predict(found.archetypes[0]), [0, 1])


def test_a_good_score_comes_with_the_archetype_that_leads_a_handful():
    rows = np.vstack([CLEAN, CLEAN[:4] / 10 + 12])
    model = quick(4, hull="flat", outliers="keep").fit(rows)
    names = ["far" if archetype.min() > 10 else i for i, archetype in enumerate(model.archetypes_)]
    found = bootstrap_stability(model, rows, n_resamples=2, names=names, random_state=0)
    assert found.mean > 0.8
    assert str(found).count("has only") == 1
    assert "archetype far has only 4 of 124 rows" in str(found)


class Meddler(RiemannianArchetypalAnalysis):
    """Leaves a filter behind in the list of its caller, as a thread that loses a race does."""

    def set_params(self, **params):
        if "random_state" in params:
            warnings.filters = [("ignore", None, UserWarning, None, 0), *warnings.filters]
        return super().set_params(**params)


def test_workers_cannot_leave_warnings_muted(monkeypatch):
    model = Meddler(hull="flat", n_init=1, random_state=0).fit(CLEAN)
    # scikit-learn's wrapper would restore the filters, as it does unless threads race.
    monkeypatch.setattr("rieaa.inspection._stability.Parallel", joblib.Parallel)
    monkeypatch.setattr("rieaa.inspection._stability.delayed", joblib.delayed)
    before = list(warnings.filters)
    bootstrap_stability(model, CLEAN, n_resamples=1, random_state=0)
    assert warnings.filters == before
