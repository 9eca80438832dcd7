"""Pictures of the archetypes in the columns of a table."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from rieaa._numerics.arrays import Mask
from rieaa.inspection._formatting import IMPUTED, format_value
from rieaa.inspection._pipeline import ModelInPipeline
from rieaa.inspection._profiles import Profiles
from rieaa.inspection._stability import Stability, ranges_as_array
from rieaa.inspection._table import n_rows
from rieaa.plot._labels import archetype_names
from rieaa.plot._style import (
    LINE_HEIGHT,
    MAX_LABELS,
    MAX_TICKS,
    axes_or_new,
    heat_map,
    pick_in_turns,
    slanted_height,
    write_in_cells,
)
from rieaa.plot._text import most_lines

# A nearly constant column can have z-scores in the hundreds, which would wash out the others.
_MAX_Z_SCORE = 3
# A cell is dark, and gets white text, beyond this share of the strongest colour.
_DARK_SHARE = 0.6
# With more archetypes the cells are too narrow to write in.
_MAX_ARCHETYPES_WITH_TEXT = 12


def archetype_profiles(
    model: BaseEstimator,
    X: ArrayLike,
    *,
    sample_weight: ArrayLike | None = None,
    names: Sequence[Hashable] | None = None,
    stability: Stability | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a heat map of the archetypes' values, in the columns and units of X.

    Red values lie above the mean of X, and blue ones below. If there are more than 20 columns,
    those that set each archetype apart most are shown. A categorical column shows its most common
    level, with that level's share. A value is hatched, and has the note "imputed", if it comes
    mostly from missing values that were filled in.

    Parameters
    ----------
    model : estimator
        A fitted model, Pipeline or search.
    X : DataFrame or array-like of shape (n_samples, n_features)
        The samples, in the form that ``model`` accepts.
    sample_weight : array-like of shape (n_samples,), optional
        How much each sample counts in the means and the standard deviations of X.
    names : sequence, optional
        A name for each archetype.
    stability : Stability, optional
        The result of :func:`rieaa.inspection.bootstrap_stability`. Its ranges are written under
        the values, for up to 12 archetypes.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    See Also
    --------
    rieaa.inspection.archetype_table : The same values, as a DataFrame.
    archetype_curves : The archetypes as lines, for spectra and series.
    archetype_images : The archetypes as images.
    """
    located = ModelInPipeline.find(model)
    labels = archetype_names(located, names)
    profiles = Profiles.of(located, X, located.sample_weights(X, n_rows(X), sample_weight))
    # Each archetype gets at least one column of its own, as far as the axis can name them.
    n_shown = min(max(MAX_LABELS, len(labels)), MAX_TICKS)
    shown = pick_in_turns(profiles.ranked_columns(), n_shown)
    column_names = [profiles.column_names[j] for j in shown]
    z_scores = profiles.z_scores[:, shown].clip(-_MAX_Z_SCORE, _MAX_Z_SCORE)

    ax = axes_or_new(ax, _profiles_figsize(labels, column_names, stability is not None))
    colour_bar_label = "standard deviations from the average"
    heat_map(ax, z_scores, labels, column_names, colour_bar_label, saturation=_MAX_Z_SCORE)
    is_imputed = profiles.notes[:, shown] == IMPUTED
    _hatch(ax, is_imputed)
    if len(labels) <= _MAX_ARCHETYPES_WITH_TEXT:
        is_dark = np.abs(z_scores) > _DARK_SHARE * np.abs(z_scores).max()
        write_in_cells(ax, _cell_texts(profiles, shown, stability), is_dark & ~is_imputed)

    notes = ["archetype"]
    if stability is not None:
        notes.append("in brackets: the range over refits")
    if profiles.is_categorical[shown].any():
        notes.append("categories: the most common level, red if more common than overall")
    if is_imputed.any():
        notes.append("hatched: mostly imputed, as the source rows lack this value")
    ax.set(xlabel="\n".join(notes), ylabel="column")
    return ax


def _hatch(ax: Axes, is_hatched: Mask) -> None:
    """Cover cells of the heat map, so that they no longer look high or low."""
    for x, y in np.argwhere(is_hatched):
        corner = (x - 0.5, y - 0.5)
        ax.add_patch(Rectangle(corner, 1, 1, facecolor="white", edgecolor="0.8", hatch="///", lw=0))


def _profiles_figsize(
    labels: list[str], column_names: list[Hashable], has_ranges: bool
) -> tuple[float, float]:
    """Return a size in inches that has room for each cell's text, and margins for the labels."""
    n_lines = most_lines(column_names)
    cell_width = 1.25 if has_ranges else 0.95
    cell_height = 0.38 if has_ranges else 0.24
    margin = 3.5
    if n_lines > 1:
        cell_height = max(cell_height, LINE_HEIGHT * (n_lines + 0.5))
        margin = 4.5
    width = margin + cell_width * len(labels)
    height = 1.8 + cell_height * len(column_names)
    return float(np.clip(width, 7, 16)), max(height, 4.4) + slanted_height(labels)


def _cell_texts(
    profiles: Profiles, shown: list[int], stability: Stability | None
) -> list[list[str]]:
    """Return the text of each archetype in each column that is shown."""
    n_archetypes = len(profiles.values)
    texts = [[profiles.format(i, j) for j in shown] for i in range(n_archetypes)]
    if stability is None:
        return texts

    numeric_positions = np.flatnonzero(~profiles.is_categorical[shown])
    numeric_names = [profiles.column_names[shown[position]] for position in numeric_positions]
    ranges = ranges_as_array(stability, n_archetypes, numeric_names)
    for i in range(n_archetypes):
        for position, (value, low, high) in zip(numeric_positions, ranges[i], strict=True):
            span = f"{format_value(low)} to {format_value(high)}".replace(" million", "M")
            text = profiles.with_note(i, shown[position], format_value(value))
            texts[i][position] = f"{text}\n({span})"
    return texts
