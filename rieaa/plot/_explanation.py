"""The picture of why one sample got its class."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
from matplotlib.axes import Axes

from rieaa._numerics.arrays import Array
from rieaa.inspection._explanation import Explanation
from rieaa.inspection._formatting import format_value
from rieaa.plot._labels import archetype_title, class_title
from rieaa.plot._style import (
    BLUE,
    LINE_HEIGHT,
    ORANGE,
    axes_or_new,
    label_margin,
    set_literal_ticks,
)
from rieaa.plot._text import LINE_WIDTH, LITERAL_TEXT, TITLE_WIDTH, wrap

_MAX_ARCHETYPES = 5
_MAX_COLUMNS = 8
# The axis is this much longer than the longest bar, which leaves room for the bar's label.
_AXIS_STRETCH = 1.2
_MAX_DECIMALS = 3
# The class is named twice under the axis, which has room for so many characters each time.
_MAX_VERDICT_LENGTH = 20
# A bar's label has at most this many lines.
_MAX_LABEL_LINES = 2


def explanation(result: Explanation, *, ax: Axes | None = None) -> Axes:
    """Draw the archetypes that make up a sample, and the columns that decided its class.

    The upper bars are the sample's weights. The lower bars show how far each of its values raises
    or lowers the probability of the class, in percentage points.

    Parameters
    ----------
    result : Explanation
        The result of :func:`rieaa.inspection.explain`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    See Also
    --------
    rieaa.inspection.explain : Compute the explanation.
    class_weights : The sample beside the archetypes that it is mixed from.
    """
    columns = list(result.columns)[:_MAX_COLUMNS]
    archetypes = list(result.weights)[:_MAX_ARCHETYPES]
    n_bars = len(columns) + len(archetypes)
    percentage_points = 100 * np.array([result.columns[column] for column in columns])
    title = class_title(result.label) if result.classes else archetype_title(result.label)
    verdict = f"“{wrap(title, _MAX_VERDICT_LENGTH, max_lines=1)}”"

    # The y axis points down, in units of one bar. The columns' bars lie at 0, 1 and so on, under a
    # heading at −1. Above that is an inset with the archetypes' bars, under a heading of its own.
    inset_top = -len(archetypes) - 1.5
    top = -len(archetypes) - 2.2
    bottom = len(columns) - 0.4
    x_limit = _AXIS_STRETCH * (np.abs(percentage_points).max() or 1.0)

    reasons = [_reason(column, result.values[column]) for column in columns]
    # Half a line separates the labels, and a bar is at least as high as two lines.
    n_lines = max(_MAX_LABEL_LINES, *(reason.count("\n") + 1.5 for reason in reasons))
    ax = axes_or_new(ax, figsize=(7 + label_margin(reasons), 2 + LINE_HEIGHT * n_lines * n_bars))
    _draw_effects(ax, percentage_points, reasons)
    # The line at zero ends just above the first column's bar.
    ax.axvline(0, ymax=(len(columns) + 0.2) / (n_bars + 1.8), color="black", linewidth=0.8)
    ax.set(xlim=(-x_limit, x_limit), ylim=(bottom, top))
    directions = f"← against {verdict}     percentage points     for {verdict} →"
    if len(directions) > TITLE_WIDTH:
        directions = f"← against {verdict}     for {verdict} →\npercentage points"
    ax.set_xlabel(directions, **LITERAL_TEXT)

    heading = {"weight": "bold", "va": "center", **LITERAL_TEXT}
    ax.text(-x_limit, -1, f"How its values lead to the {result.probability:.0%}", **heading)
    ax.text(-x_limit, inset_top - 0.5, "The extreme examples that it is a mixture of", **heading)
    summary = (
        f"The model gives this row {result.probability:.0%} for {verdict}, "
        f"and an average row {result.baseline:.0%}"
    )
    ax.set_title(wrap(summary, TITLE_WIDTH), pad=14, **LITERAL_TEXT)

    bounds = (-x_limit, inset_top, 2 * x_limit, len(archetypes))
    _draw_weights(ax.inset_axes(bounds, transform=ax.transData), result, archetypes)
    return ax


def _reason(column: Hashable, value: object) -> str:
    """Write a column with its value, which is never the part that a long label loses."""
    name = wrap(column, max_lines=_MAX_LABEL_LINES)
    text = format_value(value)
    fits_beside = len(name.split("\n")[-1]) + len(text) <= LINE_WIDTH
    return f"{name} = {text}" if fits_beside else f"{name}\n= {text}"


def _draw_effects(ax: Axes, effects: Array, labels: list[str]) -> None:
    """Draw a bar for each effect: blue if it speaks for the class, and orange if against."""
    positions = np.arange(len(effects))
    bars = ax.barh(positions, effects, color=np.where(effects > 0, BLUE, ORANGE))
    ax.bar_label(bars, _format_effects(effects), padding=3)
    set_literal_ticks(ax.yaxis, positions, labels)
    ax.spines[["top", "right", "left"]].set_visible(False)
    ax.tick_params(axis="y", length=0)


def _format_effects(effects: Array) -> list[str]:
    """Write all effects with as many decimals as give the largest one two significant digits."""
    magnitude = np.floor(np.log10(np.abs(effects).max() + 1e-9))
    decimals = int(np.clip(1 - magnitude, 0, _MAX_DECIMALS))
    # Adding zero turns −0 into 0.
    return [f"{round(effect, decimals) + 0:+.{decimals}f}" for effect in effects]


def _draw_weights(ax: Axes, result: Explanation, archetypes: list[Hashable]) -> None:
    """Draw a bar for each archetype's weight: blue if it belongs to the class, else orange."""
    titles = []
    colours = []
    for archetype in archetypes:
        # Without labels, each archetype is its own class.
        label = result.classes.get(archetype, archetype)
        colours.append(BLUE if label == result.label else ORANGE)
        title = archetype_title(archetype)
        if result.classes:
            title += f": {class_title(label)}"
        titles.append(wrap(title, max_lines=_MAX_LABEL_LINES))

    positions = range(len(archetypes))
    weights = [result.weights[archetype] for archetype in archetypes]
    bars = ax.barh(positions, weights, color=colours)
    ax.bar_label(bars, [f"{weight:.0%}" for weight in weights], padding=3)
    set_literal_ticks(ax.yaxis, positions, titles)
    ax.set(xlim=(0, 1.1), ylim=(len(archetypes) - 0.5, -0.5), xticks=[], frame_on=False)
    ax.tick_params(length=0)
