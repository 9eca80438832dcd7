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

from rieaa._numerics.arrays import Array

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

# Text properties that keep `$` and `_` in the user's names from being read as mathematics.
LITERAL_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
LEGEND_BESIDE: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "frameon": False}

# A picture picks about this many columns or variables to show, and names this many points.
MAX_LABELS = 20
# An axis or a legend with more entries than this names only some of them.
MAX_TICKS = 30
# The labels of a horizontal axis are slanted if they have more characters than this in all.
_MAX_UPRIGHT_CHARACTERS = 30
# A longer legend gets a second column.
_MAX_LEGEND_ROWS = 12
# A single line in a cell of a heat map gets a smaller font from this many characters on.
_LONG_CELL_TEXT = 15


def axes_or_new(ax: Axes | None, figsize: tuple[float, float] = (6, 4.2)) -> Axes:
    """Return the given axes, or those of a new figure."""
    if ax is not None:
        return ax
    _, new_ax = pyplot.subplots(figsize=figsize, layout="constrained")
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


def label_ticks(axis: Axis, names: Sequence[object], offset: float = 0) -> None:
    """Put names at ``offset``, ``offset + 1`` and so on, thinned and slanted if they are many."""
    shown = thinned(len(names), MAX_TICKS)
    labels = [str(names[i]) for i in shown]
    style = dict(LITERAL_TEXT)
    if axis is axis.axes.xaxis and sum(map(len, labels)) > _MAX_UPRIGHT_CHARACTERS:
        style.update(rotation=45, ha="right", rotation_mode="anchor")
    axis.set_ticks([offset + i for i in shown], labels, **style)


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
            text,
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
    # A legend drops labels that start with an underscore, so the names are set afterwards.
    placeholders = ["-"] * len(shown)
    legend = ax.legend(
        [handles[i] for i in shown], placeholders, title=title, ncols=n_columns, **LEGEND_BESIDE
    )
    for text, i in zip(legend.get_texts(), shown, strict=True):
        text.set(text=str(names[i]), **LITERAL_TEXT)


def scatter(ax: Axes, points: Array, **style: Any) -> PathCollection:
    """Scatter points of shape (n_points, 2)."""
    return ax.scatter(points[:, 0], points[:, 1], **style)


def scatter_groups(ax: Axes, points: Array, groups: ArrayLike, title: str) -> None:
    """Scatter points with a colour and a marker for each group, and add a legend."""
    names, group_numbers = np.unique(np.asarray(groups), return_inverse=True)
    if len(group_numbers) != len(points):
        raise ValueError(f"There are {len(points)} rows, but {len(group_numbers)} labels.")
    handles = []
    for number, colour in enumerate(group_colours(len(names))):
        marker = _MARKERS[number % len(_MARKERS)]
        members = points[group_numbers == number]
        handles.append(scatter(ax, members, s=12, color=colour, marker=marker, lw=0))
    side_legend(ax, handles, names.tolist(), title)
