"""How far refits move the archetypes and the weights."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from rieaa import RiemannianArchetypalAnalysis, inspection, plot
from rieaa.datasets import make_curved_tree
from rieaa.inspection import (
    archetype_table,
    bootstrap_stability,
)
from tests.helpers import blobs, quick, shared_fit, simplex
from tests.tools.test_plot import texts

NAMES = ["a", "b", "c"]
FRAME = pd.DataFrame(100 * simplex(120)[0], columns=np.arange(400, 800, 50))
MODEL = make_pipeline(StandardScaler(), quick(hull="flat")).fit(FRAME)
BLOBS, LABELS = blobs()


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


def test_stability_is_high_at_the_true_count_and_lower_at_twice_that():
    ROWS = make_curved_tree(400, curvature=0, random_state=0).data
    true, doubled = (
        bootstrap_stability(quick(k, hull="flat").fit(ROWS), ROWS, n_resamples=6, random_state=0)
        for k in (4, 8)
    )
    assert true.per_archetype.min() > 0.9
    assert doubled.mean < 0.75
    assert true.weight_drift < 0.05 < 0.1 < doubled.weight_drift
    assert f"{true.weight_drift:.0%} of a row's weight moves; 10% or less is good" in str(true)


def test_a_lone_archetype_is_judged_against_the_spread_of_the_data():
    ROWS, _ = blobs()
    model = quick(1, hull="flat").fit(ROWS)
    stability = bootstrap_stability(model, ROWS, n_resamples=2, random_state=0)
    distances = np.linalg.norm(stability.archetypes - model.archetypes_, axis=2)
    assert stability.scores == pytest.approx(1 - distances / np.sqrt(ROWS.var(axis=0).sum()))


@pytest.mark.slow
def test_stability_matches_within_classes():
    ROWS, y = blobs()
    model = quick(2).fit(ROWS, y)
    stability = bootstrap_stability(model, ROWS, y, n_resamples=2, random_state=0)
    assert_array_equal(model.predict(stability.archetypes[0]), model.archetype_classes_)
    with pytest.raises(ValueError, match="same labels"):
        bootstrap_stability(model, ROWS)


def test_stability_needs_the_labels_of_a_labelled_fit():
    with pytest.raises(ValueError, match="same labels"):
        inspection.bootstrap_stability(shared_fit(quick(1), BLOBS, LABELS), BLOBS)


def test_stability_says_how_far_the_weights_move():
    X = simplex(200)[0]
    model = RiemannianArchetypalAnalysis(3, hull="flat", random_state=0).fit(X)
    assert 0 < bootstrap_stability(model, X, n_resamples=3, random_state=0).weight_drift < 0.1
