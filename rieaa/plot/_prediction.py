"""Pictures of why one row got its class."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter
from numpy.typing import ArrayLike

from rieaa._inputs.validation import check_point
from rieaa._numerics.arrays import Array
from rieaa.inspection import Explanation
from rieaa.inspection._columns import MISSING, Columns, is_table, readable_value
from rieaa.inspection._explanation import column_effects
from rieaa.inspection._undoing import categories, undo
from rieaa.inspection._view import View
from rieaa.plot._images import data_range, draw_images, image_shape_of
from rieaa.plot._style import (
    AS_TYPED,
    BLUE,
    ORANGE,
    archetype_names,
    axes_or_new,
    class_name,
    name_ticks,
    write_cells,
)

_MOST_ARCHETYPES, _MOST_COLUMNS = 5, 8
_GREY = "0.7"


def explanation(result: Explanation, *, ax: Axes | None = None) -> Axes:
    """Draw the columns that decided a row's class, and the archetypes that make up the row.

    Parameters
    ----------
    result : Explanation
        What :func:`rieaa.inspection.explain` returned.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    label, effects = result.label, dict(list(result.columns.items())[:_MOST_COLUMNS])
    weights = dict(list(result.weights.items())[:_MOST_ARCHETYPES])
    verdict = f"“{class_name(label) if result.classes else _title(label)}”"
    ax = axes_or_new(ax, (8, 2 + 0.32 * (len(effects) + len(weights))))

    places, sizes = np.arange(len(effects)), 100 * np.array(list(effects.values()))
    bars = ax.barh(places, sizes, color=np.where(sizes > 0, BLUE, ORANGE))
    digits = int(np.clip(1 - np.floor(np.log10(np.abs(sizes).max() + 1e-9)), 0, 3))
    ax.bar_label(bars, [f"{round(size, digits) + 0:+.{digits}f}" for size in sizes], padding=3)
    reasons = [f"{name} = {readable_value(result.values[name])}" for name in effects]
    ax.set_yticks(places, reasons, **AS_TYPED)
    ax.axvline(0, color="black", linewidth=0.8)
    reach = 1.2 * (np.abs(sizes).max() or 1.0)
    ax.set(xlim=(-reach, reach), ylim=(len(effects) - 0.4, -len(weights) - 2.2))
    ax.set_xlabel(f"← against {verdict}     percentage points     for {verdict} →", **AS_TYPED)
    ax.spines[["top", "right", "left"]].set_visible(False)
    ax.tick_params(axis="y", length=0)
    ax.lines[0].set_ydata([0, (len(effects) + 0.2) / (len(effects) + len(weights) + 1.8)])
    heading = {"weight": "bold", "va": "center", **AS_TYPED}
    ax.text(-reach, -1, f"How its values lead to the {result.probability:.0%}", **heading)
    ax.text(-reach, -len(weights) - 2, "The extreme examples that it is a mixture of", **heading)
    ax.set_title(
        f"The model gives this row {result.probability:.0%} for {verdict}, "
        f"and an average row {result.baseline:.0%}",
        pad=14,
        **AS_TYPED,
    )

    box = (-reach, -len(weights) - 1.5, 2 * reach, len(weights))
    _draw_mixture(result, weights, ax.inset_axes(box, transform=ax.transData))
    return ax


def _draw_mixture(result: Explanation, weights: dict[Any, float], ax: Axes) -> None:
    owners = [result.classes.get(name, name) for name in weights]
    colours = [BLUE if owner == result.label else ORANGE for owner in owners]
    bars = ax.barh(range(len(weights)), list(weights.values()), color=colours)
    ax.bar_label(bars, [f"{weight:.0%}" for weight in weights.values()], padding=3)
    kinds = [f": {class_name(owner)}" if result.classes else "" for owner in owners]
    titles = [_title(name) + kind for name, kind in zip(weights, kinds, strict=True)]
    ax.set_yticks(range(len(weights)), titles, **AS_TYPED)
    ax.set(xlim=(0, 1.1), ylim=(len(weights) - 0.5, -0.5), xticks=[], frame_on=False)
    ax.tick_params(length=0)


def _title(archetype: Any) -> str:
    return f"archetype {archetype}" if str(archetype).isdigit() else str(archetype)


def class_weights(
    model: Any, x: ArrayLike, *, names: Sequence[Any] | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the weights that gave one row its class.

    Above are the summed weights of each class, of which ``predict`` takes the largest. Below are
    the row, up to five of its archetypes with their weights, and the mixture that they make. A
    table is shown by the columns that matter most to the class.

    Parameters
    ----------
    model : estimator
        A fitted model, Pipeline or search.
    x : array-like of shape (n_features,)
        The row.
    names : sequence, optional
        A name for each archetype.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    view = View.of(model)
    model, labels = view.model, list(map(_title, archetype_names(view, names)))
    row = check_point(model, view.point(x), missing=True)
    projector, places = model._projector(), np.arange(len(model.classes_))
    (sums,), (weights,) = projector.class_weights(row), projector.weights(row)
    classes = list(map(class_name, model.classes_)) if model._labelled else labels
    best = int(sums.argmax())

    ax = axes_or_new(ax, (8, 6))
    bars = ax.bar(places, sums, 0.6, color=np.where(places == best, BLUE, _GREY))
    ax.bar_label(bars, [f"{total:.0%}" if total >= 0.005 else "" for total in sums], padding=2)
    ax.plot(places, sums, "_", color=_GREY, markersize=2)
    kind = "class" if model._labelled else "archetype"
    ax.set(ylim=(-2.9, 1.2), yticks=[0, 0.5, 1])
    ax.set_xlabel(f"the summed weight of each {kind}")
    ax.set_title(f"“{classes[best]}” has the most weight in this row", **AS_TYPED)
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines["left"].set_bounds(0, 1)
    ax.spines["bottom"].set_position("zero")
    name_ticks(ax.xaxis, classes if model._labelled else archetype_names(view, names))

    shown = [j for j in np.argsort(-weights)[:_MOST_ARCHETYPES] if weights[j] >= 0.005]
    points = np.vstack([row, model.archetypes_[shown], projector.projections(row)])
    below = ax.inset_axes((0.0, 0.0, 1.0, 0.46))
    if model.image_shape is None:
        _draw_cells(view, x, points, best, below)
    else:
        images = view.shown(np.vstack([projector.imputations(row), points[1:]]))
        draw_images({"": images}, image_shape_of(view), data_range(view), below)
    titles = ["this row", *(f"{weights[j]:.2f} ×\n{labels[j]}" for j in shown), "their mixture"]
    below.set_xticks(np.arange(len(points)) + 0.5, titles, **AS_TYPED)
    below.xaxis.tick_top()
    return ax


def _draw_cells(view: View, x: Any, points: Array, best: int, ax: Axes) -> None:
    """Write points side by side, in the columns that move the first one's class most."""
    projector, count = view.model._projector(), len(points)
    usual = projector.sample(16, np.random.RandomState(0))
    row = projector.imputations(points[:1])[0]
    effects = column_effects(lambda X: projector.class_weights(X)[:, best], row, usual)
    chosen = list(effects)[:_MOST_COLUMNS]
    everything = np.vstack([row, points[1:], view.model.archetypes_, usual])
    numbers, names = _in_own_columns(view, x, everything, chosen)

    sizes = numbers[count:].std(axis=0) + 1e-300
    scores = ((numbers[:count] - numbers[count:].mean(axis=0)) / sizes).clip(-4, 4)
    extent = (0, count, len(names), 0)
    ax.imshow(scores.T, "RdBu_r", vmin=-4, vmax=4, aspect="auto", extent=extent)
    # A level's column holds the share of that level.
    levels = np.isin(numbers[0], (0, 1)) & (np.abs(numbers - 0.5) <= 0.5).all(axis=0)
    texts = [
        [f"{v:.0%}" if levels[j] else readable_value(v, sizes[j]) for j, v in enumerate(point)]
        for point in numbers[:count]
    ]
    write_cells(ax, texts, np.abs(scores) > 2.5, 0.5)
    name_ticks(ax.yaxis, names, first=0.5)
    ax.set_xlabel("the columns that matter most; red is high, and blue is low")


def _in_own_columns(
    view: View, x: Any, points: Array, chosen: list[int]
) -> tuple[Array, list[Any]]:
    """Return some of the model's columns of points, each as the user's own if it leads to one."""
    numbers, names = points[:, chosen], [str(view.names()[j]).split("__")[-1] for j in chosen]
    if not view.steps or not is_table(given := view.one_row(x)):
        return numbers, names
    table = Columns.of(given)
    categorical = categories(view.steps, table, table.cells(np.arange(1)))
    for column in (table.names[j] for j in np.flatnonzero(categorical)):
        names = [_as_level_of(column, name) for name in names]
    # Pushing each of the model's columns aside shows which of the user's it comes from.
    pushed = points[0] + np.eye(points.shape[1])[chosen] * (points.mean(axis=0) - points[0]) / 2
    undone = undo(view.steps, table, categorical, np.vstack([points, pushed]))
    own, pushed = np.split(undone, [len(points)])
    moved = (np.abs(pushed - own[0]) > 1e-9 * np.ptp(own, axis=0)) & ~categorical
    for place, column in np.argwhere(moved & (moved.sum(axis=1, keepdims=True) == 1)):
        numbers[:, place], names[place] = own[:, column], table.names[column]
    return numbers, names


def _as_level_of(column: Any, name: str) -> str:
    """Write an encoder's "town_Cork" as "town = Cork", and leave other columns' names alone."""
    if (level := name.removeprefix(f"{column}_")) == name:
        return name
    return f"{column} = {MISSING if level in ('nan', 'None') else level}"
