"""The colours, and the parts of a figure, that several pictures share."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import PathCollection
from matplotlib.colors import to_rgba_array
from numpy.typing import ArrayLike, NDArray

from rieaa._inputs.frames import find_missing
from rieaa._numerics.arrays import Array, Indices
from rieaa.inspection._table import MISSING, as_objects
from rieaa.plot._text import LINE_WIDTH, LITERAL_TEXT, MAX_LINES, wrap

# The Okabe–Ito colours.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
PURPLE = "#CC79A7"
SKY_BLUE = "#56B4E9"
RED = "#D55E00"
YELLOW = "#F0E442"
_PALETTE = [BLUE, ORANGE, GREEN, PURPLE, SKY_BLUE, RED, YELLOW]
# A light shade has this share of white, and a dark one this share of black.
_WHITE_SHARE = 0.65
_BLACK_SHARE = 0.5
_MARKERS = "os^Dv"

LEGEND_BESIDE: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "frameon": False}

# A picture picks about this many columns or variables to show, and names this many points.
MAX_LABELS = 20
# An axis or a legend with more entries than this names only some of them.
MAX_TICKS = 30
# The labels of a horizontal axis are slanted if they have more characters than this in all.
_MAX_UPRIGHT_CHARACTERS = 30
# A longer legend gets a second column.
_MAX_LEGEND_ROWS = 12
# The names in a legend share this many lines in each of its columns.
_MAX_LEGEND_LINES = 18
# A single line in a cell of a heat map gets a smaller font from this many characters on. It is
# wrapped into two lines of the second length.
_LONG_CELL_TEXT = 15
_CELL_WIDTH = 18
# The inches that a line of a label takes, and those that one of its characters takes.
LINE_HEIGHT = 0.17
_CHARACTER_WIDTH = 0.08


def axes_or_new(ax: Axes | None, figsize: tuple[float, float] = (6, 4.2)) -> Axes:
    """Return the given axes, or those of a new figure."""
    if ax is not None:
        return ax
    # The plain constrained layout can cut off the labels of axes that have a set aspect.
    _, new_ax = pyplot.subplots(figsize=figsize, layout="compressed")
    return new_ax


def group_colours(n_groups: int) -> Array:
    """Return an RGBA colour for each group: the palette, then its dark and its light shades."""
    hues = to_rgba_array(_PALETTE)
    dark = hues.copy()
    dark[:, :3] *= 1 - _BLACK_SHARE
    light = (1 - _WHITE_SHARE) * hues + _WHITE_SHARE
    return np.resize(np.vstack([hues, dark, light]), (n_groups, 4))


def thinned(n_items: int, max_items: int) -> range:
    """Return the positions of at most ``max_items`` evenly spaced items."""
    return range(0, n_items, math.ceil(n_items / max_items))


def pick_in_turns(rankings: Indices, n_picks: int) -> list[int]:
    """Let the archetypes take turns to pick their top column, and group the picks by archetype."""
    n_archetypes, n_columns = rankings.shape
    if n_columns <= n_picks:
        return list(range(n_columns))
    picked_by: dict[int, int] = {}
    for turn in range(n_picks):
        archetype = turn % n_archetypes
        column = next(j for j in rankings[archetype].tolist() if j not in picked_by)
        picked_by[column] = archetype
    return sorted(picked_by, key=picked_by.__getitem__)


def label_ticks(axis: Axis, names: Sequence[object], offset: float = 0) -> None:
    """Put names at ``offset``, ``offset + 1`` and so on, thinned and slanted if they are many.

    Long names are wrapped into as many lines as there is room for.
    """
    shown = thinned(len(names), MAX_TICKS)
    is_horizontal = axis is axis.axes.xaxis
    pixels = axis.axes.bbox.width if is_horizontal else axis.axes.bbox.height
    room = pixels / axis.axes.figure.dpi / len(shown)
    style: dict[str, Any] = {}
    if is_horizontal and _are_slanted([names[i] for i in shown]):
        style.update(rotation=45, ha="right", rotation_mode="anchor")
        # Slanted lines need more room along the axis, and their length takes some of it too.
        room /= 3
    max_lines = int(np.clip(room / LINE_HEIGHT, 1, MAX_LINES))
    labels = [wrap(names[i], max_lines=max_lines) for i in shown]
    set_literal_ticks(axis, [offset + i for i in shown], labels, **style)


def set_literal_ticks(axis: Axis, positions: ArrayLike, labels: list[str], **style: Any) -> None:
    """Set tick labels that are drawn as they are typed, also by the axes that share this axis."""
    ax = axis.axes
    if axis is ax.xaxis:
        sharing = [other.xaxis for other in ax.get_shared_x_axes().get_siblings(ax)]
    else:
        sharing = [other.yaxis for other in ax.get_shared_y_axes().get_siblings(ax)]
    for each in sharing:
        each.set_ticks(positions, labels, **LITERAL_TEXT, **style)


def slanted_height(names: Sequence[object]) -> float:
    """Return the inches that a figure needs in addition if its horizontal axis has these names."""
    return _longest_line(names) * math.sin(math.pi / 4) if _are_slanted(names) else 0.0


def label_margin(names: Sequence[object]) -> float:
    """Return the inches to leave beside a vertical axis with these names and a title."""
    return max(_longest_line(names) + 2 * LINE_HEIGHT, 1.0)


def _longest_line(names: Sequence[object]) -> float:
    """Return about how many inches the longest line of some wrapped names takes."""
    return _CHARACTER_WIDTH * min(max(len(str(name)) for name in names), LINE_WIDTH)


def _are_slanted(names: Sequence[object]) -> bool:
    return sum(len(str(name)) for name in names) > _MAX_UPRIGHT_CHARACTERS


def heat_map(
    ax: Axes,
    values: Array,
    x_names: Sequence[object],
    y_names: Sequence[object],
    colour_bar_label: str,
    saturation: float = np.inf,
) -> None:
    """Draw signed values of shape (n_x, n_y). The colours stop changing at ``±saturation``."""
    limit = min(np.abs(values).max() or 1.0, saturation)
    image = ax.imshow(
        values.T, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto", interpolation="nearest"
    )
    label_ticks(ax.xaxis, x_names)
    label_ticks(ax.yaxis, y_names)
    extend = "both" if limit == saturation else "neither"
    ax.figure.colorbar(image, ax=ax, label=colour_bar_label, extend=extend)


def write_in_cells(
    ax: Axes, texts: Sequence[Sequence[str]], is_dark: NDArray[np.bool_], offset: float = 0
) -> None:
    """Write ``texts[x][y]`` on a heat map whose first cell has its centre at ``offset``."""
    for x, y in np.ndindex(is_dark.shape):
        text = texts[x][y]
        is_long = len(text) >= _LONG_CELL_TEXT and "\n" not in text
        ax.text(
            x + offset,
            y + offset,
            wrap(text, _CELL_WIDTH, max_lines=2) if is_long else text,
            color="white" if is_dark[x, y] else "black",
            size=6 if is_long else 8,
            ha="center",
            va="center",
            **LITERAL_TEXT,
        )


def side_legend(ax: Axes, handles: Sequence[Artist], names: Sequence[object], title: str) -> None:
    """Put a legend beside the axes, thinned if it is long."""
    shown = thinned(len(names), MAX_TICKS)
    n_columns = 2 if len(shown) > _MAX_LEGEND_ROWS else 1
    max_lines = int(np.clip(_MAX_LEGEND_LINES * n_columns // len(shown), 1, MAX_LINES))
    # Two columns of the full width would leave no room for the axes.
    width = LINE_WIDTH if n_columns == 1 else _CELL_WIDTH
    labels = [wrap(names[i], width, max(max_lines, str(names[i]).count("\n") + 1)) for i in shown]
    options = {"title": title, "ncols": n_columns, **LEGEND_BESIDE}
    literal_legend(ax, [handles[i] for i in shown], labels, **options)


def literal_legend(ax: Axes, handles: Sequence[Artist], labels: list[str], **options: Any) -> None:
    """Add a legend whose labels are drawn as they are typed."""
    # A legend drops labels that start with an underscore, so the real ones are set afterwards.
    legend = ax.legend(handles, ["-"] * len(labels), **options)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, **LITERAL_TEXT)


def scatter(ax: Axes, points: Array, **style: Any) -> PathCollection:
    """Scatter points of shape (n_points, 2)."""
    return ax.scatter(points[:, 0], points[:, 1], **style)


def check_groups(groups: ArrayLike, n_samples: int) -> np.ndarray:
    """Return each sample's group as an object."""
    labels = as_objects(groups).ravel()
    if len(labels) != n_samples:
        raise ValueError(f"There are {n_samples} rows, but {len(labels)} labels.")
    return labels


def scatter_groups(ax: Axes, points: Array, groups: np.ndarray, title: str) -> None:
    """Scatter points with a colour and a marker for each group, and add a legend."""
    names, group_numbers = _number_groups(groups)
    handles = []
    for number, colour in enumerate(group_colours(len(names))):
        marker = _MARKERS[number % len(_MARKERS)]
        members = points[group_numbers == number]
        handles.append(scatter(ax, members, s=12, color=colour, marker=marker, lw=0))
    side_legend(ax, handles, names, title)


def _number_groups(labels: np.ndarray) -> tuple[list[object], Indices]:
    """Return the sorted names of the groups and each sample's number. Missing ones come last."""
    is_missing = find_missing(labels)
    names = list(set(labels[~is_missing]))
    try:
        names.sort()
    except TypeError:
        # Numbers and text have no order among each other.
        names.sort(key=str)
    number_of = {name: number for number, name in enumerate(names)}
    numbers = np.full(len(labels), len(names))
    numbers[~is_missing] = [number_of[label] for label in labels[~is_missing]]
    return [*names, MISSING] if is_missing.any() else names, numbers
