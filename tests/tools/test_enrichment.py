"""Which variables go with each archetype, and how sure that is."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats

from rieaa import plot
from rieaa.inspection import enrichment
from rieaa.inspection._enrichment import _RankedWeights, _test
from tests.helpers import quick, simplex

X = simplex(300)[0]
MODEL = quick(hull="flat").fit(X)
WEIGHTS = MODEL.transform(X)


def test_enrichment_is_spearmans_correlation_with_adjusted_p_values():
    rng = np.random.default_rng(0)
    age = WEIGHTS[:, 1] + rng.normal(size=300)
    age[:20] = np.nan
    kind = pd.Series(np.where(WEIGHTS[:, 2] > 0.5, "high", "low"), dtype="string")
    kind = kind.mask(np.isnan(age))
    result = enrichment(MODEL, X, pd.DataFrame({"age": age, "kind": kind, "same": 1}))
    assert result.variables == ["age", "kind=high", "kind=low", "same"]
    columns = age[20:], WEIGHTS[20:, 2] > 0.5, WEIGHTS[20:, 2] <= 0.5
    expected = np.array([[stats.spearmanr(w, c) for c in columns] for w in WEIGHTS[20:].T])
    assert_allclose(result.effects, np.pad(expected[..., 0], ((0, 0), (0, 1))))
    assert (result.p_values[:, :3] >= expected[..., 1]).all()
    assert result.p_values[1, 0] < 0.01 < result.p_values[:, 3].min() == 1
    assert str(result).splitlines()[2].startswith("2: kind=high (r = 0.")
    assert result.to_frame().query("archetype == 1 and variable == 'age'").effect.item() > 0
    dots = plot.enrichment(result).collections[0].get_offsets()
    assert len(dots) == (result.p_values < 0.05).sum()


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
def test_a_matrix_holds_a_variable_in_each_column_and_two_values_show_nothing(container):
    scarce = np.r_[1, 2, np.full(298, np.nan)]
    result = enrichment(MODEL, X, container(np.c_[WEIGHTS[:, 0], scarce]))
    assert result.variables == ["annotation 0", "annotation 1"]
    assert result.effects[0, 0] == pytest.approx(1)
    assert_array_equal([result.effects[:, 1], result.near[:, 1]], 0)
    assert_array_equal([result.p_values[:, 1], result.near_p_values[:, 1]], 1)


def test_unrelated_annotations_are_rarely_enriched():
    rng = np.random.default_rng(0)
    draws = ({"a": rng.normal(size=300), "b": rng.choice(list("xyz"), 300)} for _ in range(100))
    results = [enrichment(MODEL, X, d) for d in draws]
    assert np.mean([min(r.p_values.min(), r.near_p_values.min()) < 0.05 for r in results]) <= 0.08


@pytest.mark.parametrize(
    ("annotations", "message"),
    [
        (np.ones(5), "300 rows"),
        ({"id": np.arange(300).astype(str)}, "'id' has 300 levels"),
        (pd.Series(np.arange(300))[::-1], "another order"),
        ({}, "no variable"),
    ],
)
def test_bad_annotations_are_named(annotations, message):
    with pytest.raises(ValueError, match=message):
        enrichment(MODEL, pd.DataFrame(X), annotations)


def test_a_rare_extreme_is_known_by_its_nearest_rows():
    rng = np.random.default_rng(0)
    hours = np.arange(24)
    days = pd.DataFrame({"working": rng.random(700) < 0.7, "heat": rng.normal(18, 5, 700)})
    days.loc[:7, "heat"] = rng.normal(41, 1, 8)
    noon, afternoon, evening = (np.exp(-np.square((hours - at) / 4)) for at in (12, 15, 19))
    load = np.outer(days.working, noon) + np.outer(days.heat > 35, 3 * afternoon)
    load += np.outer((18 - days.heat).clip(0) / 8, evening) + rng.normal(0, 0.1, load.shape)
    model = quick(4, hull="flat").fit(load)
    hot = model.predict(load[:1])[0]
    result = enrichment(model, load, days)
    assert result.near[hot, 1] > 0.9
    assert result.near_p_values[hot, 1] < 0.001
    assert str(result).splitlines()[hot].startswith(f"{hot}: heat (r = ")


@pytest.mark.parametrize("n_marked", [1, 3, 6])
def test_the_contrast_is_mann_and_whitneys_and_its_p_value_bounds_fishers(n_marked):
    near = np.arange(200) < 8
    marked = np.zeros(200)
    marked[np.r_[:n_marked, 100:104]] = 1
    ranked = _RankedWeights.of(near[:, None].astype(float), np.ones(200))
    (effect,), (bound,) = _test(ranked, marked)[1]
    wins = stats.mannwhitneyu(marked[near], marked[~near]).statistic
    assert effect == pytest.approx(2 * wins / (8 * 192) - 1)
    exact = stats.hypergeom.sf(n_marked - 1, 200, n_marked + 4, 8)
    assert exact <= bound <= 100 * exact
