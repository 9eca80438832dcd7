"""The picture of one sample's weights, summed by class, with the archetypes behind them."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from rieaa._inputs.frames import find_missing
from rieaa._numerics.arrays import Array
from rieaa.inspection._explanation import MIN_SHOWN_WEIGHT
from rieaa.inspection._formatting import IMPUTED, format_value, with_note
from rieaa.inspection._pipeline import ModelInPipeline
from rieaa.inspection._shapley import shapley_values
from rieaa.inspection._steps import find_categorical
from rieaa.inspection._table import MISSING, Mask, UserData, UserTable, as_batch_of_one, is_table
from rieaa.inspection._undoing import undo_steps
from rieaa.plot._images import draw_samples, is_on_grid
from rieaa.plot._labels import archetype_names, archetype_title, class_title
from rieaa.plot._style import (
    BLUE,
    axes_or_new,
    label_margin,
    label_ticks,
    set_literal_ticks,
    write_in_cells,
)
from rieaa.plot._text import LITERAL_TEXT, TITLE_WIDTH, wrap

_MAX_ARCHETYPES = 5
_MAX_FEATURES = 8
_GREY = "0.7"
# The bars, and the columns beneath them, share this many characters for each line of their names.
_CHARACTERS_ACROSS = 64
# With less room than this for each bar, their names are slanted.
_MIN_NAME_WIDTH = 10
# The bars run from 0 to 1. The y axis reaches far below them, to make room for an inset there.
_Y_LIMITS = (-2.9, 1.2)
_INSET_BOUNDS = (0.0, 0.0, 1.0, 0.46)
# No data are passed in, so this many draws from the model's density stand for the usual samples.
_N_BACKGROUND = 16
# The colours stop changing at the first of these z-scores, and need white text from the second.
_MAX_Z_SCORE = 4
_DARK_Z_SCORE = 2.5
# A column has moved if it changes by more than this share of its range.
_MOVE_TOLERANCE = 1e-9


def class_weights(
    model: BaseEstimator,
    x: ArrayLike,
    *,
    names: Sequence[Hashable] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the weights that gave one sample its class.

    The upper part shows the summed weights of each class, of which ``predict`` takes the largest.
    The lower part shows the sample, up to five of its archetypes with their weights, and the
    mixture that they make. Tabular data are shown by the columns that matter most to the class.

    Parameters
    ----------
    model : estimator
        A fitted model, Pipeline or search.
    x : array-like of shape (n_features,)
        The sample.
    names : sequence, optional
        A name for each archetype.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    See Also
    --------
    explanation : The effect of each column on the class.
    """
    located = ModelInPipeline.find(model)
    view = located.view
    labels = archetype_names(located, names)
    sample = view.validate_sample(located.preprocess_sample(x))
    (class_sums,) = view.class_weights(sample)
    (weights,) = view.weights(sample)
    predicted = int(class_sums.argmax())

    ax = axes_or_new(ax, figsize=(7 + label_margin(located.feature_names()), 6))
    _draw_sums(ax, class_sums, predicted)
    if view.is_labelled:
        class_titles = [class_title(label) for label in located.estimator.classes_]
        _name_bars(ax, class_titles)
        ax.set_xlabel("the summed weight of each class")
        winner = class_titles[predicted]
    else:
        _name_bars(ax, labels)
        ax.set_xlabel("the summed weight of each archetype")
        winner = archetype_title(labels[predicted])
    summary = f"“{wrap(winner, max_lines=1)}” has the most weight in this row"
    ax.set_title(wrap(summary, TITLE_WIDTH), **LITERAL_TEXT)

    shown = [i for i in np.argsort(-weights)[:_MAX_ARCHETYPES] if weights[i] >= MIN_SHOWN_WEIGHT]
    points = np.vstack(
        [view.imputations(sample), located.estimator.archetypes_[shown], view.projections(sample)]
    )
    inset = ax.inset_axes(_INSET_BOUNDS)
    if is_on_grid(located):
        draw_samples(located, {"": located.inverse_if_exact(points)}, inset)
    else:
        _draw_as_table(inset, located, x, points, np.isnan(sample[0]), predicted)

    width = max(_CHARACTERS_ACROSS // len(points), len("archetype 10"))
    terms = [f"{weights[i]:.2f} ×\n{wrap(archetype_title(labels[i]), width, 2)}" for i in shown]
    titles = ["this row", *terms, "their mixture"]
    set_literal_ticks(inset.xaxis, np.arange(len(points)) + 0.5, titles)
    inset.xaxis.tick_top()
    return ax


def _draw_sums(ax: Axes, class_sums: Array, predicted: int) -> None:
    """Draw a bar for each class in the upper part of the axes, with the predicted one in blue."""
    positions = np.arange(len(class_sums))
    colours = np.where(positions == predicted, BLUE, _GREY)
    bars = ax.bar(positions, class_sums, width=0.6, color=colours)
    texts = [f"{total:.0%}" if total >= MIN_SHOWN_WEIGHT else "" for total in class_sums]
    ax.bar_label(bars, texts, padding=2)
    ax.plot(positions, class_sums, "_", color=_GREY, markersize=2)

    ax.set(ylim=_Y_LIMITS, yticks=[0, 0.5, 1])
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines["left"].set_bounds(0, 1)
    ax.spines["bottom"].set_position("zero")


def _name_bars(ax: Axes, names: list[str]) -> None:
    """Name the bars. Slanted names would reach down into the inset, so they are the last resort."""
    width = _CHARACTERS_ACROSS // len(names)
    if width >= _MIN_NAME_WIDTH:
        set_literal_ticks(ax.xaxis, range(len(names)), [wrap(name, width, 2) for name in names])
    else:
        label_ticks(ax.xaxis, [wrap(name, _MIN_NAME_WIDTH + 2, max_lines=1) for name in names])


def _draw_as_table(
    ax: Axes, located: ModelInPipeline, x: UserData, points: Array, is_missing: Mask, predicted: int
) -> None:
    """Write points side by side, in the features that matter most to the class of the first one.

    ``x`` is that first point as the user gave it, and ``is_missing`` marks the features it lacked.
    """
    view = located.view
    background = view.sample(_N_BACKGROUND, np.random.RandomState(0))
    effects = shapley_values(lambda X: view.class_weights(X)[:, predicted], points[0], background)
    features = list(effects)[:_MAX_FEATURES]

    # The archetypes and the background together set the scale of the colours.
    with_reference = np.vstack([points, located.estimator.archetypes_, background])
    all_values, names, was_missing = _in_user_columns(located, x, with_reference, features)
    values, reference = np.split(all_values, [len(points)])
    stds = reference.std(axis=0) + 1e-300
    z_scores = ((values - reference.mean(axis=0)) / stds).clip(-_MAX_Z_SCORE, _MAX_Z_SCORE)

    ax.imshow(
        z_scores.T,
        cmap="RdBu_r",
        vmin=-_MAX_Z_SCORE,
        vmax=_MAX_Z_SCORE,
        aspect="auto",
        extent=(0, len(points), len(names), 0),
    )
    # A one-hot feature is 0 or 1 in the sample, and elsewhere holds the share of its level.
    is_share = np.isin(values[0], (0, 1)) & (np.abs(all_values - 0.5) <= 0.5).all(axis=0)
    texts = [_format_point(point, is_share, stds) for point in values]
    for j in np.flatnonzero(is_missing[features] | was_missing):
        texts[0][j] = with_note(texts[0][j], IMPUTED)
    write_in_cells(ax, texts, np.abs(z_scores) > _DARK_Z_SCORE, offset=0.5)
    label_ticks(ax.yaxis, names, offset=0.5)
    ax.set_xlabel("the columns that matter most; red is high, and blue is low")


def _format_point(point: Array, is_share: Mask, stds: Array) -> list[str]:
    return [
        f"{value:.0%}" if is_share[j] else format_value(value, scale=stds[j])
        for j, value in enumerate(point)
    ]


def _in_user_columns(
    located: ModelInPipeline, x: UserData, points: Array, features: list[int]
) -> tuple[Array, list[str], Mask]:
    """Return the points' values in some features, their names, and which of them a step imputed.

    A feature that stands for exactly one numeric column of ``x`` gets that column's name and units.
    """
    values = points[:, features]
    feature_names = located.feature_names()
    # A ColumnTransformer puts the name of its transformer and "__" before each name.
    names = [str(feature_names[j]).split("__")[-1] for j in features]
    was_missing = np.zeros(len(features), dtype=bool)
    steps = located.steps_before
    if not steps:
        return values, names, was_missing
    batch = as_batch_of_one(x)
    if not is_table(batch):
        return values, names, was_missing

    table = UserTable.of(batch)
    cells = table.cells(np.arange(1))
    is_categorical = find_categorical(steps, table, cells)
    for column in np.flatnonzero(is_categorical):
        names = [_rename_one_hot(name, table.column_names[column]) for name in names]

    # Each probe moves one feature of the sample, to see which of the user's columns move with it.
    towards_mean = (points.mean(axis=0) - points[0]) / 2
    probes = points[0] + np.eye(points.shape[1])[features] * towards_mean
    undone = undo_steps(steps, table, np.vstack([points, probes]))
    user_points, user_probes = np.split(undone, [len(points)])
    has_moved = np.abs(user_probes - user_points[0]) > _MOVE_TOLERANCE * np.ptp(user_points, axis=0)
    for position, moved in enumerate(has_moved & ~is_categorical):
        if moved.sum() == 1:
            column = moved.argmax()
            values[:, position] = user_points[:, column]
            names[position] = str(table.column_names[column])
            was_missing[position] = find_missing(cells)[0, column]
    return values, names, was_missing


def _rename_one_hot(feature_name: str, column: Hashable) -> str:
    """Write an encoder's "town_Cork" as "town = Cork", if ``column`` is "town"."""
    prefix = f"{column}_"
    if not feature_name.startswith(prefix):
        return feature_name
    level = feature_name.removeprefix(prefix)
    if level in ("nan", "None"):
        level = MISSING
    return f"{column} = {level}"
