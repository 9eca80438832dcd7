"""The picture of an enrichment analysis."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from rieaa.inspection import Enrichment
from rieaa.inspection._view import checked_names
from rieaa.plot._style import MOST_LABELS, axes_or_new, heat_map


def enrichment(
    result: Enrichment, *, names: Sequence[Any] | None = None, ax: Axes | None = None
) -> Axes:
    """Draw how the rows nearest each archetype differ, and beside that the trend over all rows.

    The 20 variables that differ most surely are shown. A dot marks p < 0.05.

    Parameters
    ----------
    result : Enrichment
        What :func:`rieaa.inspection.enrichment` returned.
    names : sequence, optional
        A name for each archetype.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    tests = result._tests
    effects, p_values = (np.vstack(parts) for parts in zip(*tests.values(), strict=True))
    count = len(result.effects)
    shown = np.sort(p_values[:count].min(axis=0).argsort(kind="stable")[:MOST_LABELS])
    archetypes = checked_names(result.names if names is None else names, count) * len(tests)
    # The least height is that of the colour bar's label.
    ax = axes_or_new(ax, (min(5 + 0.45 * len(archetypes), 13), max(1.8 + 0.24 * len(shown), 4)))
    variables = [result.variables[i] for i in shown]
    heat_map(effects[:, shown], archetypes, variables, "blue is lower, and red is higher", ax)
    for block, title in reversed(list(enumerate(tests))):
        across, down = np.nonzero(p_values[block * count :][:count, shown] < 0.05)
        ax.scatter(block * count + across, down, s=18, c="black", edgecolor="white")
        ax.axvline(block * count - 0.5, color="black", lw=3 * block)
        ax.text((block + 0.5) / len(tests), 1.01, title, ha="center", transform=ax.transAxes)
    ax.set(xlabel="archetype (dots: adjusted p < 0.05)", ylabel="variable")
    return ax
