"""Draw the archetypes as curves, for spectra and time courses."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from numbers import Real

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from rieaa._numerics.arrays import Array, Mask
from rieaa.inspection._formatting import IMPUTED
from rieaa.inspection._pipeline import ModelInPipeline
from rieaa.inspection._profiles import Profiles
from rieaa.inspection._stability import Stability, ranges_as_array
from rieaa.plot._labels import archetype_names
from rieaa.plot._style import (
    axes_or_new,
    group_colours,
    label_ticks,
    side_legend,
    slanted_height,
)

# The fraction of its share of the height that a channel's panel fills.
_PANEL_FRACTION = 0.9
# A figure of many channels is at most this many inches high.
_MAX_HEIGHT = 12


def archetype_curves(
    model: BaseEstimator,
    X: ArrayLike,
    *,
    names: Sequence[Hashable] | None = None,
    stability: Stability | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each archetype as a line over the columns of X, for spectra and time courses.

    Columns whose names are rising or falling numbers, such as wavelengths or hours, are placed at
    those numbers. Otherwise they keep their order. Categorical columns are left out. If
    ``series_shape`` has several channels, each gets a panel inside the axes. A value is circled if
    it comes mostly from missing values that were filled in.

    Parameters
    ----------
    model : estimator
        A fitted model, Pipeline or search.
    X : DataFrame or array-like of shape (n_samples, n_features)
        The samples, in the form that ``model`` accepts.
    names : sequence, optional
        A name for each archetype.
    stability : Stability, optional
        The result of :func:`rieaa.inspection.bootstrap_stability`. Its ranges are drawn as bands.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    See Also
    --------
    archetype_profiles : The archetypes as a heat map, for tables.
    geodesic_strip : The path between two series.
    """
    located = ModelInPipeline.find(model)
    labels = archetype_names(located, names)
    profiles = Profiles.of(located, X)
    shown = np.flatnonzero(~profiles.is_categorical)
    if len(shown) == 0:
        raise ValueError("X has no column of numbers to draw; see archetype_profiles.")
    column_names = [profiles.column_names[j] for j in shown]
    curves = profiles.values[:, shown].astype(np.float64)
    is_imputed = (profiles.notes == IMPUTED)[:, shown]
    ranges = None if stability is None else ranges_as_array(stability, len(labels), column_names)

    grid = located.view.series_shape
    # The steps of a Pipeline may have made the series out of other columns.
    is_series = grid is not None and grid.channels * grid.width == len(shown)
    n_channels = grid.channels if grid is not None and is_series else 1
    height = min(3 + 1.2 * n_channels, _MAX_HEIGHT)
    if not is_series and _as_coordinates(column_names) is None:
        height += slanted_height(column_names)
    ax = axes_or_new(ax, figsize=(8, height))
    panels = [ax] if n_channels == 1 else _channel_panels(ax, n_channels)
    for panel, columns in zip(panels, np.split(np.arange(len(shown)), n_channels), strict=True):
        own_names = [column_names[j] for j in columns]
        positions = _place_columns(panel, own_names, is_series)
        own_ranges = None if ranges is None else ranges[:, columns]
        lines = _draw_curves(panel, positions, curves[:, columns], own_ranges)
        _circle(panel, positions, curves[:, columns], is_imputed[:, columns])

    x_label = "point of the series" if is_series else "column"
    panels[-1].set_xlabel(f"{x_label} (circles: mostly imputed)" if is_imputed.any() else x_label)
    if n_channels == 1:
        ax.set_ylabel("value" if ranges is None else "value (bands: range over refits)")
    side_legend(ax, lines, labels, "archetype")
    return ax


def _channel_panels(ax: Axes, n_channels: int) -> list[Axes]:
    """Divide the axes into a panel for each channel, with the first on top."""
    ax.set_axis_off()
    panels = []
    for channel in range(n_channels):
        bottom = 1 - (channel + 1) / n_channels
        panel = ax.inset_axes((0, bottom, 1, _PANEL_FRACTION / n_channels))
        panel.set_ylabel(f"channel {channel}")
        panel.tick_params(labelbottom=channel == n_channels - 1)
        panels.append(panel)
    return panels


def _place_columns(ax: Axes, column_names: list[Hashable], is_series: bool) -> Array:
    """Return the position of each column along the x axis, and prepare that axis."""
    # The names of a frame with several channels may be pairs of a channel and a time.
    times = [name[-1] if isinstance(name, tuple) and is_series else name for name in column_names]
    coordinates = _as_coordinates(times)
    if coordinates is None:
        if not is_series:
            label_ticks(ax.xaxis, column_names)
        return np.arange(len(column_names), dtype=np.float64)
    # Falling wavenumbers are read from left to right, as the columns are.
    ax.xaxis.set_inverted(coordinates[0] > coordinates[-1])
    return coordinates


def _draw_curves(ax: Axes, positions: Array, curves: Array, ranges: Array | None) -> list[Line2D]:
    """Draw a line for each archetype, with a band if there are ranges."""
    lines = []
    for i, colour in enumerate(group_colours(len(curves))):
        lines += ax.plot(positions, curves[i], color=colour, lw=2)
        if ranges is not None:
            _, lows, highs = ranges[i].T
            ax.fill_between(positions, lows, highs, color=colour, alpha=0.2, lw=0)
    return lines


def _circle(ax: Axes, positions: Array, curves: Array, is_circled: Mask) -> None:
    """Draw a hollow circle on some points of the curves."""
    archetypes, columns = np.nonzero(is_circled)
    if len(columns) > 0:
        colours = group_colours(len(curves))[archetypes]
        heights = curves[archetypes, columns]
        ax.scatter(positions[columns], heights, facecolor="white", edgecolor=colours, zorder=3)


def _as_coordinates(column_names: list[Hashable]) -> Array | None:
    """Return the names as numbers if they rise or fall throughout, as wavelengths or hours do.

    The header of a CSV file gives such numbers as text.
    """
    if not all(isinstance(name, Real | str) for name in column_names):
        return None
    try:
        coordinates = np.array(column_names, dtype=np.float64)
    except ValueError:
        return None
    steps = np.diff(coordinates)
    is_monotonic = (steps > 0).all() or (steps < 0).all()
    return coordinates if is_monotonic and np.isfinite(coordinates).all() else None
