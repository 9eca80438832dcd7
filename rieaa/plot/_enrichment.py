"""The picture of an enrichment analysis."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
from matplotlib.axes import Axes

from rieaa._numerics.arrays import Indices
from rieaa.inspection._enrichment import (
    SIGNIFICANCE_LEVEL,
    Association,
    Enrichment,
    results_by_test,
)
from rieaa.inspection._pipeline import check_archetype_names
from rieaa.plot._style import (
    LINE_HEIGHT,
    MAX_LABELS,
    MAX_TICKS,
    axes_or_new,
    heat_map,
    pick_in_turns,
    slanted_height,
)
from rieaa.plot._text import most_lines


def enrichment(
    result: Enrichment, *, names: Sequence[Hashable] | None = None, ax: Axes | None = None
) -> Axes:
    """Draw a heat map of how other variables go with each archetype.

    The left block compares the samples nearest each archetype with all others. The right block
    shows the correlation with the archetype's weight over all samples. Red is higher and blue is
    lower, and a dot marks an adjusted p-value under 0.05. If there are more than 20 variables,
    those that rise most towards each archetype are shown.

    Parameters
    ----------
    result : Enrichment
        The result of :func:`rieaa.inspection.enrichment`.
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
    rieaa.inspection.enrichment : Run the tests.
    """
    n_archetypes = len(result.effects)
    labels = check_archetype_names(result.names if names is None else names, n_archetypes)
    tests = results_by_test(result)
    n_shown = min(max(MAX_LABELS, n_archetypes), MAX_TICKS)
    shown = pick_in_turns(_strongest_first(list(tests.values())), n_shown)

    # One heat map holds the tests side by side, each as a block with a cell for each archetype.
    effects = np.vstack([test.effects[:, shown] for test in tests.values()])
    variables = [result.variables[j] for j in shown]
    ax = axes_or_new(ax, _figsize(labels * len(tests), variables))
    heat_map(ax, effects, labels * len(tests), variables, "blue is lower, and red is higher")

    for block, (title, test) in reversed(list(enumerate(tests.items()))):
        start = block * n_archetypes
        x, y = np.nonzero(test.p_values[:, shown] < SIGNIFICANCE_LEVEL)
        ax.scatter(start + x, y, s=18, c="black", edgecolor="white")
        if block > 0:
            ax.axvline(start - 0.5, color="black", lw=3)
        centre = (block + 0.5) / len(tests)
        ax.text(centre, 1.01, title, ha="center", transform=ax.transAxes)
    ax.set(xlabel=f"archetype (dots: adjusted p < {SIGNIFICANCE_LEVEL})", ylabel="variable")
    return ax


def _strongest_first(tests: list[Association]) -> Indices:
    """Rank the variables for each archetype, as its line of the printed summary does."""
    rising = [np.where(test.p_values < SIGNIFICANCE_LEVEL, test.effects, 0) for test in tests]
    # The last key sorts first.
    keys = [tests[0].effects, *reversed(np.clip(rising, 0, None))]
    return np.lexsort(-np.array(keys))


def _figsize(across: list[Hashable], down: list[str]) -> tuple[float, float]:
    """Return a size in inches for cells with these names. The least height fits the colour bar."""
    n_lines = most_lines(down)
    cell_height = 0.24 if n_lines == 1 else LINE_HEIGHT * (n_lines + 0.5)
    width = 5 + 0.45 * len(across)
    height = 1.8 + cell_height * len(down)
    return min(width, 13), max(height, 4) + slanted_height(across)
