"""Pictures of the archetypes in the columns of a table."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from rieaa._numerics.arrays import Array
from rieaa.inspection import Stability
from rieaa.inspection._columns import readable_value
from rieaa.inspection._profiles import Profiles
from rieaa.inspection._view import View
from rieaa.plot._style import (
    MOST_LABELS,
    archetype_names,
    axes_or_new,
    colours,
    heat_map,
    name_ticks,
    side_legend,
    write_cells,
)

# A nearly constant column can score in the hundreds, and would wash out the rest.
_STRONGEST_COLOUR = 3
_MOST_WRITTEN = 12


def archetype_profiles(
    model: Any,
    X: ArrayLike,
    *,
    names: Sequence[Any] | None = None,
    stability: Stability | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the archetypes' values in the columns of X, coloured by how far they are from usual.

    Of more than 20 columns, each archetype gets its own strongest. A category shows its commonest
    level, with that level's share.

    Parameters
    ----------
    model : estimator
        A fitted model, Pipeline or search.
    X : DataFrame or array-like of shape (n_samples, n_features)
        The rows, as ``model`` takes them.
    names : sequence, optional
        A name for each archetype.
    stability : Stability, optional
        What :func:`rieaa.inspection.bootstrap_stability` returned. Its ranges are written under
        the values, for up to 12 archetypes.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    view = View.of(model)
    labels, found = archetype_names(view, names), Profiles.of(view, X)
    shown = _in_turns(found.strongest(), min(max(MOST_LABELS, len(labels)), 30))
    scores = found.scores[:, shown].clip(-_STRONGEST_COLOUR, _STRONGEST_COLOUR)
    key = "standard deviations from the average"
    columns, tall = [found.names[j] for j in shown], stability is not None
    width = min(max(3.5 + (0.95 + 0.3 * tall) * len(labels), 7), 16)
    ax = axes_or_new(ax, (width, max(1.8 + (0.24 + 0.14 * tall) * len(shown), 4.4)))
    heat_map(scores, labels, columns, key, ax, _STRONGEST_COLOUR)
    if len(labels) <= _MOST_WRITTEN:
        texts = [[found.text(i, j) for j in shown] for i in range(len(labels))]
        if stability is not None:
            places = np.flatnonzero(~found.categorical[shown])
            ranges = _ranges(stability, len(labels), [columns[j] for j in places])
            for i, j in np.ndindex(ranges.shape[:2]):
                value, low, high = map(readable_value, ranges[i, j])
                low, high = (end.replace(" million", "M") for end in (low, high))
                texts[i][places[j]] = f"{value}\n({low} to {high})"
        write_cells(ax, texts, np.abs(scores) > 0.6 * np.abs(scores).max(), 0)
    notes = ["archetype", *["in brackets: the range over refits"] * tall]
    if found.categorical[shown].any():
        notes.append("a level has its share, and is red if commoner than usual")
    ax.set(xlabel="\n".join(notes), ylabel="column")
    return ax


def _in_turns(rankings: np.ndarray, count: int) -> list[int]:
    """Let the archetypes pick columns in turns, and group the picks by who made them."""
    if rankings.shape[1] <= count:
        return list(range(rankings.shape[1]))
    pickers: dict[int, int] = {}
    for turn in range(count):
        picker = turn % len(rankings)
        pickers[next(j for j in rankings[picker].tolist() if j not in pickers)] = picker
    return sorted(pickers, key=pickers.__getitem__)


def archetype_curves(
    model: Any,
    X: ArrayLike,
    *,
    names: Sequence[Any] | None = None,
    stability: Stability | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each archetype as a line over the columns of X, for spectra and time courses.

    The columns keep their order, and categories are left out.

    Parameters
    ----------
    model : estimator
        A fitted model, Pipeline or search.
    X : DataFrame or array-like of shape (n_samples, n_features)
        The rows, as ``model`` takes them.
    names : sequence, optional
        A name for each archetype.
    stability : Stability, optional
        What :func:`rieaa.inspection.bootstrap_stability` returned. Its ranges are drawn as bands.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    view = View.of(model)
    labels, found = archetype_names(view, names), Profiles.of(view, X)
    if not len(shown := np.flatnonzero(~found.categorical)):
        raise ValueError("X has no column of numbers to draw; see archetype_profiles.")
    columns, ax = [found.names[j] for j in shown], axes_or_new(ax, (8, 4.2))
    # Wavelengths and hours are places on the axis.
    rising = all(isinstance(name, Real) for name in columns) and (np.diff(columns) > 0).all()
    places, lines = columns if rising else np.arange(len(columns)), []
    ranges = None if stability is None else _ranges(stability, len(labels), columns)
    for i, colour in enumerate(colours(len(labels))):
        lines += ax.plot(places, found.values[i, shown].astype(np.float64), color=colour, lw=2)
        if ranges is not None:
            ax.fill_between(places, *ranges[i, :, 1:].T, color=colour, alpha=0.2, lw=0)
    if not rising:
        name_ticks(ax.xaxis, columns)
    ax.set(xlabel="column", ylabel="value" + " (bands: range over refits)" * (ranges is not None))
    side_legend(ax, lines, labels, "archetype")
    return ax


def _ranges(stability: Stability, count: int, columns: list[Any]) -> Array:
    """Return the value and its two ends, for each archetype and each of these columns."""
    ends: dict[Any, list[Any]] = {}
    for _, column, *own in stability._ranges:
        ends.setdefault(column, []).append(own)
    if any(len(ends.get(column, ())) != count for column in columns):
        raise ValueError("stability must come from this model, and from the same columns of X.")
    return np.reshape([ends[column] for column in columns], (-1, count, 3)).swapaxes(0, 1)
