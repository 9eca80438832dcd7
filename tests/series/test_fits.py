"""Default fits of series: their quality, and the whole interface on them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rieaa
from benchmarks.measures import relative_error
from benchmarks.series_measures import midpoints, pairs_of_one_class, true_middles
from rieaa import RiemannianArchetypalAnalysis, inspection, plot
from rieaa.datasets import make_moving_peaks
from rieaa.model_selection import hull_likelihood
from tests.helpers import assert_on_simplex, quick, shared_fit

PEAKS = make_moving_peaks(60, n_timepoints=42, width=0.05, random_state=0)
# Two channels of an odd length, with one peak in each.
X = PEAKS.data
y = PEAKS.places[:, 0] > 0.25


def brief(n_archetypes=3, **params):
    small = {"series_shape": (2, 21), "max_iter": 1, "batch_size": 4, "n_scales": 2}
    return quick(n_archetypes, **small | {"flow_steps": 1} | params)


@pytest.mark.slow
def test_a_peak_travels_a_third_of_the_series_on_any_baseline():
    peaks = make_moving_peaks(400, n_timepoints=64, n_peaks=1, width=0.04, random_state=0)
    baselines = np.random.default_rng(0).normal(size=(400, 1))
    data = peaks.data + baselines
    model = RiemannianArchetypalAnalysis(4, series_shape=64, random_state=0).fit(data[100:])

    firsts, seconds = pairs_of_one_class(np.zeros(100), 40)
    truth = true_middles(peaks, firsts, seconds) + (baselines[firsts] + baselines[seconds]) / 2
    error = np.square(midpoints(model, data[firsts], data[seconds]) - truth).sum()
    assert error < 0.2 * np.square((data[firsts] + data[seconds]) / 2 - truth).sum()

    start, end = np.exp(-0.5 * np.square((peaks.times - [[1 / 3], [2 / 3]]) / peaks.width))
    (middle,) = midpoints(model, [start], [end])
    assert peaks.times[middle.argmax()] == pytest.approx(0.5, abs=0.05)
    assert middle.max() > 0.6

    linear = RiemannianArchetypalAnalysis(4, hull="flat", random_state=0).fit(data[100:])
    held_out = data[:100]
    mean = data[100:].mean(axis=0)
    errors = [relative_error(m.project(held_out), held_out, mean) for m in (model, linear)]
    assert errors[0] < 0.7 * errors[1]


@pytest.mark.slow
def test_a_shape_is_recognised_wherever_it_lies():
    rng = np.random.default_rng(0)
    labels = np.arange(260) % 2
    offsets = np.arange(80) - rng.uniform(10, 70, (260, 1))
    # The classes have the same bump, which is steep on its left or on its right.
    widths = np.where((offsets > 0) == labels[:, None], 1, 4)
    data = rng.normal(np.exp(-0.5 * np.square(offsets / widths)), 0.05)
    as_series = brief(series_shape=80, batch_size="auto", refine_steps="auto").fit(
        data[:60], labels[:60]
    )
    as_table = quick().fit(data[:60], labels[:60])
    assert as_series.score(data[60:], labels[60:]) > 0.9
    assert as_table.score(data[60:], labels[60:]) < 0.8


@pytest.mark.slow
@pytest.mark.parametrize("labels", [None, y], ids=["without labels", "with labels"])
def test_a_model_keeps_its_identities_and_is_stored_whole(labels, tmp_path):
    model = shared_fit(brief(), X, labels)
    weights = model.transform(X[:8])
    assert_on_simplex(weights)
    assert_allclose(model.transform(X[3:4]), weights[3:4], atol=1e-4)
    assert_allclose(model.inverse_transform(weights), model.project(X[:8]), atol=1e-8)
    assert_allclose(model.transform(model.archetypes_), np.eye(model.n_archetypes_), atol=1e-3)
    sums = weights @ (model.archetype_classes_[:, None] == model.classes_)
    assert_array_equal(model.predict(X[:8]), model.classes_[sums.argmax(axis=1)])

    model.save(tmp_path / "model")
    gaps = np.where(np.arange(42) % 5 == 2, np.nan, X[:3])
    for restored in (rieaa.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert restored.series_shape == (2, 21)
        assert_array_equal(restored.transform(X[:8]), weights)
        assert_array_equal(restored.impute(gaps), model.impute(gaps))


@pytest.mark.slow
def test_decoded_series_keep_to_the_range_of_their_channel():
    drawn = shared_fit(brief(), X).sample(200).reshape(-1, 2, 21)
    channels = X.reshape(-1, 2, 21)
    assert (drawn.min(axis=(0, 2)) >= channels.min(axis=(0, 2))).all()
    assert (drawn.max(axis=(0, 2)) <= channels.max(axis=(0, 2))).all()
    assert (drawn.max(axis=0) > channels.max(axis=0)).any()


@pytest.mark.slow
def test_the_unit_and_the_offset_of_the_series_do_not_matter():
    scaled = brief().fit(1000 * X + 7)
    assert_allclose((scaled.archetypes_ - 7) / 1000, shared_fit(brief(), X).archetypes_, atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("params", "hull"),
    [
        ({"hull": "star"}, "star"),
        ({"hull": "arms"}, "arms"),
        ({"recipe": "paper"}, "star"),
        ({"n_archetypes": "auto"}, "curved"),
        ({"series_shape": (6, 7), "hull": "curved"}, "curved"),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:.*largest number of archetypes")
def test_other_settings_fit_padded_series(params, hull):
    padded = np.where(np.arange(42) > 41 - np.arange(60)[:, None] % 4, np.nan, X)
    model = brief(**params).fit(padded)
    assert model.hull_ == hull
    assert_on_simplex(model.transform(padded[:10]))
    assert np.isfinite(hull_likelihood(model, padded))


@pytest.mark.slow
@pytest.mark.parametrize("data", [np.ones((6, 12)), np.arange(6.0)[:, None] * np.ones(12)])
@pytest.mark.filterwarnings("ignore::rieaa.DataWarning")
def test_level_series_are_fitted(data):
    model = brief(2, series_shape=12).fit(data, np.arange(6) > 2)
    assert_allclose(model.project(data), data, atol=0.1)


def test_short_gaps_are_imputed_from_their_neighbours_in_time():
    walks = np.random.default_rng(0).normal(size=(40, 200)).cumsum(axis=1)
    gaps = np.where(np.arange(200) % 7 == 3, np.nan, walks[30:])
    as_series, as_table = (
        quick(hull="flat", series_shape=shape).fit(walks[:30]).impute(gaps) - walks[30:]
        for shape in (200, None)
    )
    assert np.square(as_series).sum() < 0.3 * np.square(as_table).sum()


@pytest.mark.slow
def test_the_tools_take_a_stack_of_series():
    model = shared_fit(brief(), X, y)
    stack = X.reshape(-1, 2, 21)
    assert inspection.archetype_table(model, stack).equals(inspection.archetype_table(model, X))
    assert inspection.explain(model, stack[0], stack).label == model.predict(stack[:1])[0]
    with pytest.warns(UserWarning, match='hull="arms"'):
        assert len(inspection.pseudotime(model, stack[:5], stack[0])) == 5
    (inset,) = plot.class_weights(model, stack[0]).child_axes
    assert all(len(line.get_xdata()) == 21 for line in inset.lines)
    assert inset.lines


@pytest.mark.slow
def test_the_strip_draws_the_path_beneath_the_cross_fade():
    model = shared_fit(brief(), X)
    ax = plot.geodesic_strip(model, X[0], X[1], n_points=3)
    # The axes are the row of the picture, the point of the path, the channel and the time.
    drawn = np.reshape([line.get_ydata() for line in ax.lines], (2, 3, 2, 21))
    middles = [(X[0] + X[1]) / 2, model.geodesic(X[0], X[1], 3)[1]]
    for row, middle in enumerate(middles):
        # The y axis points down.
        assert np.corrcoef(drawn[row, 1, 1], middle[21:])[0, 1] == pytest.approx(-1)


def test_curves_get_a_panel_for_each_channel():
    columns = pd.MultiIndex.from_product([["left", "right"], 0.5 * np.arange(21)])
    frame = pd.DataFrame(X, columns=columns)
    model = quick(hull="flat", series_shape=(2, 21)).fit(frame)
    panels = plot.archetype_curves(model, frame).child_axes
    drawn = np.hstack([[line.get_ydata() for line in panel.lines] for panel in panels])
    assert_allclose(drawn, model.archetypes_)
    assert_array_equal(panels[1].lines[0].get_xdata(), 0.5 * np.arange(21))


@pytest.mark.parametrize("as_text", [False, True])
@pytest.mark.parametrize("falling", [False, True])
def test_curves_lie_at_the_numbers_that_name_the_columns(as_text, falling):
    wavenumbers = np.r_[np.linspace(600, 1800, 30), np.linspace(2800, 4000, 12)]
    wavenumbers = wavenumbers[::-1] if falling else wavenumbers
    frame = pd.DataFrame(X, columns=wavenumbers.astype(str) if as_text else wavenumbers)
    ax = plot.archetype_curves(quick(hull="flat").fit(frame), frame)
    assert_allclose(ax.lines[0].get_xdata(), wavenumbers)
    assert ax.xaxis_inverted() == falling
