"""Ranges over refits, near ties, rare extremes, and curves."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from rieaa import plot
from rieaa.inspection import archetype_table, bootstrap_stability, enrichment
from rieaa.inspection._enrichment import _RankedWeights, _test
from tests.helpers import quick, simplex
from tests.tools.test_plot import texts

NAMES = ["a", "b", "c"]
FRAME = pd.DataFrame(100 * simplex(120)[0], columns=np.arange(400, 800, 50))
MODEL = make_pipeline(StandardScaler(), quick(hull="flat")).fit(FRAME)


@pytest.fixture(scope="module")
def stability():
    return bootstrap_stability(MODEL, FRAME, n_resamples=5, names=NAMES, random_state=0)


def test_ranges_span_the_tables_numbers_and_those_of_the_refits(stability):
    ranges = stability.ranges
    table = archetype_table(MODEL, FRAME, names=NAMES)
    assert list(ranges) == ["archetype", "column", "value", "low", "high"]
    assert_allclose(ranges.value, table[["share", *FRAME]].to_numpy().ravel())
    assert ranges.value.between(ranges.low, ranges.high).all()
    every = np.vstack([stability.archetypes, [table[list(FRAME)]]])
    assert_allclose(ranges[ranges.column != "share"].high, every.max(axis=0).ravel(), atol=0.5)


def test_spare_archetypes_make_the_weights_less_sure(stability):
    spare = bootstrap_stability(
        quick(6, hull="flat").fit(FRAME), FRAME, n_resamples=5, random_state=0
    )
    assert stability.weight_errors.shape == (120, 3)
    assert 0 < 3 * stability.weight_errors.mean() < spare.weight_errors.mean()


def test_the_pictures_draw_the_ranges(stability):
    ax = plot.archetype_curves(MODEL, FRAME, stability=stability)
    table = archetype_table(MODEL, FRAME)[list(FRAME)]
    assert_allclose([line.get_ydata() for line in ax.lines], table, atol=0.5)
    assert_allclose(ax.lines[0].get_xdata(), FRAME.columns)
    own = stability.ranges[1:9]
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert (heights.min(), heights.max()) == (own.low.min(), own.high.max())
    shown = texts(plot.archetype_profiles(MODEL, FRAME, stability=stability))
    assert f"({own.low[1]:.0f} to {own.high[1]:.0f})" in shown
    with pytest.raises(ValueError, match="from this model"):
        plot.archetype_curves(quick(2, hull="flat").fit(FRAME), FRAME, stability=stability)


def test_an_automatic_count_is_drawn_with_its_near_ties():
    model = quick(hull="flat").fit(FRAME)
    with pytest.raises(ValueError, match='n_archetypes="auto"'):
        plot.search(model)
    model.count_scores_ = {2: -3.0, 3: -1.0, 4: -1.1, 5: -2.0}
    assert "best at 3 a near tie of 3, 4" in texts(plot.search(make_pipeline(model)))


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
