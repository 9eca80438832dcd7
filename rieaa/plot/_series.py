"""Draw series side by side, as ``_images`` draws images."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import numpy as np
from matplotlib.axes import Axes

from rieaa._numerics.arrays import Array
from rieaa._parts.grid import Grid
from rieaa.plot._style import axes_or_new, group_colours, label_margin, label_ticks

# The empty space on each side of a series, as a fraction of its cell.
_MARGIN = 0.06
# The inches of a cell's width, and of the height of one channel. The figure has bounds of its own.
_CELL_WIDTH = 1.1
_CHANNEL_HEIGHT = 0.9
_MAX_FIGURE_SIZE = (12, 9)


def draw_series(rows: Mapping[Hashable, Array], grid: Grid, ax: Axes | None) -> Axes:
    """Draw named rows of flat series, each series in a cell of size 1, the first row on top.

    The channels of a series lie beneath each other. Each channel has one scale in all cells.
    """
    by_channel = [row.reshape(-1, grid.channels, grid.width) for row in rows.values()]
    n_columns = max(map(len, by_channel))
    width = label_margin(list(rows)) + _CELL_WIDTH * n_columns
    height = 1 + _CHANNEL_HEIGHT * grid.channels * len(rows)
    width, height = np.minimum((width, height), _MAX_FIGURE_SIZE)
    ax = axes_or_new(ax, figsize=(width, height))

    everything = np.concatenate(by_channel)
    highest = everything.max(axis=(0, 2))[:, None]
    spans = np.ptp(everything, axis=(0, 2))[:, None]
    across = np.linspace(_MARGIN, 1 - _MARGIN, grid.width)
    colours = group_colours(grid.channels)
    for row, in_row in enumerate(by_channel):
        # The y axis points down, so a high value has a small depth within its channel's band.
        depths = (highest - in_row) / np.where(spans > 0, spans, 1)
        bands = np.arange(grid.channels)[:, None] + _MARGIN + (1 - 2 * _MARGIN) * depths
        for column, channel in np.ndindex(in_row.shape[:2]):
            down = bands[column, channel] / grid.channels
            ax.plot(column + across, row + down, color=colours[channel], lw=1.2)

    ax.set(xlim=(0, n_columns), ylim=(len(rows), 0))
    ax.set_xticks(range(n_columns + 1), minor=True)
    ax.set_yticks(range(len(rows) + 1), minor=True)
    ax.tick_params(which="minor", length=0)
    ax.grid(which="minor", color="0.85")
    label_ticks(ax.yaxis, list(rows), offset=0.5)
    return ax
