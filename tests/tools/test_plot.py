import joblib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from rieaa import DataWarning, plot
from rieaa.inspection import Explanation, enrichment
from rieaa.model_selection import hull_likelihood
from rieaa.plot._text import wrap
from tests.helpers import blobs, quick, shared_fit

# Read as mathematics, the first name would fail to parse; legends would hide the second.
NAMES = ["$a^^b$", "_low", "c_d"]
X, y = blobs(n_features=4)
FRAME = pd.DataFrame(X, columns=[*NAMES, "e"])
LABELS = np.array(NAMES)[y]
NOISE = np.random.default_rng(1).normal(size=X.shape)

PICTURES = {
    "simplex": lambda model, ax: plot.simplex(model, FRAME, LABELS, ax=ax),
    "stacked_weights": lambda model, ax: plot.stacked_weights(model, FRAME, ax=ax),
    "class_weights": lambda model, ax: plot.class_weights(model, FRAME.iloc[0], ax=ax),
    "archetype_profiles": lambda model, ax: plot.archetype_profiles(model, FRAME, ax=ax),
    "archetype_images": lambda model, ax: plot.archetype_images(model, ax=ax),
    "geodesic_strip": lambda model, ax: plot.geodesic_strip(model, X[0], X[1], ax=ax),
    "hull": lambda model, ax: plot.hull(model, FRAME, ax=ax),
    "latent_star": lambda model, ax: plot.latent_star(model, FRAME, ax=ax),
}
X_LABELS = {
    "simplex": "each dot is a row",
    "stacked_weights": "rows: a block for each strongest archetype",
    "class_weights": "the summed weight of each",
    "archetype_profiles": "archetype",
    "archetype_images": "archetype",
    "geodesic_strip": "share of the way",
    "hull": "principal direction 1",
    "latent_star": "latent direction 1",
}


@pytest.fixture(scope="module", params=["labelled", "two archetypes"])
def model(request):
    model = quick(2, image_shape=(2, 2), use_labels=request.param == "labelled")
    return shared_fit(model, FRAME, LABELS)


def texts(ax):
    ax.figure.canvas.draw()
    return " ".join(text.get_text() for text in ax.findobj(Text))


@pytest.mark.parametrize("name", PICTURES)
def test_each_picture_returns_the_labelled_axes_it_drew_on(name, model):
    ax = plt.subplots()[1]
    assert PICTURES[name](model, ax) is ax
    assert ax.has_data()
    assert plt.get_fignums() == [ax.figure.number]
    assert ax.get_xlabel().startswith(X_LABELS[name])
    # Text that matplotlib cannot parse only fails once it is drawn.
    ax.figure.canvas.draw()


@pytest.mark.parametrize("name", list(PICTURES)[:5])
def test_names_are_shown_as_typed(name):
    shown = texts(PICTURES[name](shared_fit(quick(2, image_shape=(2, 2)), FRAME, LABELS), None))
    assert all(typed in shown for typed in NAMES)


def test_class_weights_are_the_predicted_ones_and_the_model_is_untouched():
    model = quick(2, hull="star").fit(X, y)
    before = joblib.hash(model)
    heights = [bar.get_height() for bar in plot.class_weights(model, X[0]).patches]
    assert joblib.hash(model) == before
    assert_allclose(heights, model.transform(X[:1]).reshape(3, 2).sum(axis=1))
    assert np.argmax(heights) == model.predict(X[:1])[0]


def test_two_features_get_density_contours_and_their_names():
    frame = FRAME[NAMES[:2]]
    shown = texts(plot.hull(quick().fit(frame), frame))
    assert all(word in shown for word in ["density", *NAMES[:2]])


@pytest.mark.parametrize("refit", [True, False])
def test_search_marks_the_best_count(refit):
    # In a fold of three tight clusters, the smallest one could be taken for outliers.
    model = quick(hull="flat", outliers="keep")
    search = GridSearchCV(model, {"n_archetypes": [1, 2, 3, 4, 5]}, cv=2, refit=refit)
    assert "best at 3" in texts(plot.search(search.fit(X + 20 * np.eye(4)[y])))


def test_a_labelled_search_marks_its_best_count():
    search = GridSearchCV(quick(hull="flat"), {"n_archetypes": [1, 2, 3]}, cv=2)
    search.fit(X / 9 + NOISE, y)
    assert f"best at {search.best_params_['n_archetypes']}" in texts(plot.search(search))


def test_the_colour_bar_of_one_variable_has_room_for_its_label():
    figure = plot.enrichment(enrichment(shared_fit(quick(hull="flat"), X), X, X[:, 0])).figure
    figure.canvas.draw()
    label = figure.axes[1].yaxis.label.get_window_extent()
    assert 0 <= label.y0 < label.y1 <= figure.bbox.y1


@pytest.mark.parametrize(
    "draw",
    [plot.simplex, plot.stacked_weights, plot.archetype_profiles, plot.hull, plot.latent_star],
)
def test_archetypes_take_the_users_names(draw):
    model = shared_fit(quick(hull="flat"), X)
    shown = texts(draw(model, X, names=NAMES))
    assert all(name in shown for name in NAMES)
    with pytest.raises(ValueError, match="3 different names"):
        draw(model, X, names=NAMES[:2])


def test_one_odd_archetype_does_not_fill_the_profiles():
    corners = np.zeros((3, 60))
    corners[0, :40] = 1
    corners[1, 40:50] = 1
    corners[2, 50:] = 1
    rows = np.random.default_rng(0).dirichlet([0.05, 1, 1], 300) @ corners
    rows += np.random.default_rng(1).normal(0, 0.05, rows.shape)
    ax = plot.archetype_profiles(quick(hull="flat").fit(rows), rows)
    assert sum(int(label.get_text()[1:]) >= 40 for label in ax.get_yticklabels()) >= 12


def test_colour_images_are_drawn_alike_with_the_channels_first_or_last():
    last = np.random.default_rng(0).random((30, 5, 6, 3))
    canvases = [
        plot.archetype_images(quick(1, hull="flat", image_shape=images.shape[1:]).fit(images))
        .images[0]
        .get_array()
        for images in (last, last.transpose(0, 3, 1, 2))
    ]
    assert_allclose(*canvases, atol=0.01)
    assert_allclose(canvases[0][1:6, 1:7], last.mean(axis=0), atol=0.01)


def test_images_need_a_shape():
    with pytest.raises(ValueError, match="image_shape"):
        plot.archetype_images(shared_fit(quick(hull="flat"), X))


def test_a_prediction_is_shown_by_its_archetypes_and_their_point():
    model = quick(2).fit(FRAME, LABELS)
    row = FRAME.iloc[:1]
    ax = plot.class_weights(model, row)
    (weights,) = model.transform(row)
    assert_allclose(ax.lines[0].get_ydata(), weights.reshape(3, 2).sum(axis=1))
    shown = texts(ax)
    assert f"{weights.max():.2f} ×\n{model.archetype_classes_[weights.argmax()]}" in shown
    assert all(f"{value:.3g}" in shown for value in np.r_[X[0], model.project(row)[0]])


def test_images_are_light_on_dark_over_the_range_of_the_data():
    model = quick(2, hull="flat", image_shape=(2, 2)).fit(X)
    canvas = plot.archetype_images(model).images[0].get_array()
    expected = (model.archetypes_[0].reshape(2, 2) - X.min()) / np.ptp(X)
    assert_allclose(canvas[1:3, 1:3, 0], expected)


def test_images_wrap_into_rows_and_carry_their_names():
    model = shared_fit(quick(hull="flat", image_shape=(2, 2)), X)
    ax = plot.archetype_images(model, n_columns=2, names=NAMES)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["0", "2"]
    positions = {text.get_text(): np.floor(text.get_position()).tolist() for text in ax.texts}
    assert positions == {NAMES[0]: [0, 0], NAMES[1]: [1, 0], NAMES[2]: [0, 1]}


def test_rows_of_images_share_one_scale():
    ax = plot.image_rows({"dark": np.zeros((2, 4)), "light": np.full((2, 4), 5)}, (2, 2))
    canvas = ax.images[0].get_array()
    assert_allclose(canvas[1:3, 1:3], 0)
    assert_allclose(canvas[5:7, 1:3], 1)


def test_curves_over_named_columns_have_the_names_as_ticks():
    ax = plot.archetype_curves(shared_fit(quick(hull="flat"), FRAME), FRAME)
    assert [label.get_text() for label in ax.get_xticklabels()] == list(FRAME)


def test_pictures_refuse_data_that_they_cannot_draw():
    model = shared_fit(quick(hull="flat"), X)
    with pytest.raises(ValueError, match="at least two rows"):
        plot.hull(model, X[:1])
    with pytest.raises(ValueError, match="90 rows, but 5 labels"):
        plot.simplex(model, X, y[:5])


LONG = [f"$^^$ how satisfied are you with {'the service and ' * 5}{end}" for end in "ABCD"]


def test_a_long_name_is_wrapped_and_keeps_both_ends():
    assert wrap("petal length (cm)") == "petal length (cm)"
    assert wrap("one two three", width=8) == "one two\nthree"
    assert wrap("one two three four five six", 8, max_lines=2) == "one two\n…six"
    assert wrap("one two three four five six", 8, max_lines=1) == "one… six"


def long_explanation(model, frame):
    columns = dict.fromkeys(LONG, 0.1)
    return plot.explanation(Explanation(LONG[0], 0.9, 0.2, {LONG[1]: 1.0}, {}, columns, columns))


@pytest.mark.parametrize(
    "draw",
    [
        lambda model, frame: plot.archetype_profiles(model, frame, names=LONG[:3]),
        lambda model, frame: plot.archetype_curves(model, frame, names=LONG[:3]),
        lambda model, frame: plot.simplex(model, frame, np.take(LONG, y)),
        lambda model, frame: plot.class_weights(model, frame.iloc[0], names=LONG[:3]),
        lambda model, frame: plot.enrichment(enrichment(model, frame, frame, names=LONG[:3])),
        long_explanation,
    ],
    ids=["profiles", "curves", "simplex", "class_weights", "enrichment", "explanation"],
)
def test_long_names_leave_room_for_the_picture_and_stay_inside_it(draw):
    frame = pd.DataFrame(X, columns=LONG)
    ax = draw(shared_fit(quick(hull="flat"), frame), frame)
    ax.figure.draw_without_rendering()
    assert min(ax.get_position().size) > 0.35
    corners = ax.get_tightbbox().get_points()
    assert ax.figure.bbox.padded(1).count_contains(corners) == 2


def test_names_stay_text_on_axes_that_share_them():
    model = shared_fit(quick(hull="flat"), FRAME)
    first, second = plt.subplots(1, 2, sharex=True, sharey=True)[1]
    second.tick_params(labelleft=True)
    plot.archetype_profiles(model, FRAME, names=NAMES, ax=first)
    assert texts(second).count(NAMES[0]) >= 2


def test_a_search_names_a_class_that_starts_with_an_underscore():
    model = shared_fit(quick(2, image_shape=(2, 2)), FRAME, LABELS)
    model.count_scores_ = {name: {1: -3.0, 2: -1.0} for name in NAMES}
    legend = plot.search(model).get_legend()
    assert [text.get_text() for text in legend.get_texts()] == [f"{n}: best at 2" for n in NAMES]


@pytest.mark.parametrize(
    ("groups", "expected"),
    [
        (pd.array(["b", None, "a"], dtype="string"), ["a", "b", "(missing)"]),
        (pd.array([10, None, 9], dtype="Int64"), ["9", "10", "(missing)"]),
        (pd.Categorical(["b", None, "a"]), ["a", "b", "(missing)"]),
        (np.array(["b", 1, np.nan], dtype=object), ["1", "b", "(missing)"]),
    ],
)
def test_missing_groups_form_one_of_their_own(groups, expected):
    ax = plot.simplex(shared_fit(quick(hull="flat"), X), X, pd.Series(groups[y]), names=NAMES)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == expected
    assert [len(dots.get_offsets()) for dots in ax.collections[:3]] == [30, 30, 30]


def test_groups_in_another_order_get_a_warning():
    with pytest.warns(DataWarning, match="another order"):
        plot.simplex(shared_fit(quick(hull="flat"), FRAME), FRAME, pd.Series(y)[::-1], names=NAMES)


def test_an_embedding_places_the_archetypes_among_their_own_samples():
    model = shared_fit(quick(hull="flat"), X)
    # Each group is an island, so every path has to jump.
    embedding = 100 * np.eye(3, 2)[y] + X[:, :2]
    ax = plot.hull(model, X, y, embedding=embedding, names=NAMES)
    *groups, _, jumps, archetypes = ax.collections
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["0", "1", "2"]
    assert_allclose(groups[1].get_offsets(), embedding[y == 1])
    segments = model.predict(X)
    for archetype, place in enumerate(archetypes.get_offsets()):
        assert np.linalg.norm(place - np.median(embedding[segments == archetype], axis=0)) < 10
    assert len(jumps.get_segments()) >= 3
    with pytest.raises(ValueError, match="a row for each of the 90 rows"):
        plot.hull(model, X, embedding=embedding[1:])


def test_every_archetype_has_its_strongest_marker_drawn():
    model = shared_fit(quick(hull="flat"), X)
    weights = model.transform(X)
    noise = np.random.default_rng(0).normal(size=(90, 32))
    # Thirty markers of one archetype would fill the picture.
    result = enrichment(model, X, weights[:, [0] * 30 + [1, 2]] + noise * ([0.01] * 30 + [0.3] * 2))
    shown = {label.get_text() for label in plot.enrichment(result).get_yticklabels()}
    assert {"annotation 30", "annotation 31"} <= shown


def test_a_long_label_beside_images_is_not_cut_off():
    ax = plot.image_rows({"a rather long label for the first row of images": np.eye(3, 4)}, (2, 2))
    ax.figure.canvas.draw()
    assert ax.get_yticklabels()[0].get_window_extent().x0 >= 0


def test_categories_caption_the_weights_but_make_no_curve():
    frame = pd.DataFrame({"colour": np.array(["red", "green", "blue"])[y]})
    encode = make_column_transformer((OneHotEncoder(sparse_output=False), ["colour"]))
    pipeline = make_pipeline(encode, quick(hull="flat")).fit(frame)
    legend = plot.stacked_weights(pipeline, frame).get_legend()
    assert any("colour red" in text.get_text() for text in legend.get_texts())
    with pytest.raises(ValueError, match="no column of numbers"):
        plot.archetype_curves(pipeline, frame)


def test_a_search_with_several_scorers_is_drawn_for_the_one_named():
    scoring = {"likelihood": hull_likelihood}
    grid = {"n_archetypes": [2, 3]}
    search = GridSearchCV(quick(hull="flat"), grid, scoring=scoring, refit="likelihood", cv=2)
    ax = plot.search(search.fit(X), scorer="likelihood")
    assert_allclose(ax.lines[0].get_ydata(), search.cv_results_["mean_test_likelihood"])
