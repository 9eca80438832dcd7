"""The picture of an enrichment analysis."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from rieaa.inspection import Enrichment
from rieaa.inspection._view import checked_names
from rieaa.plot._style import MOST_LABELS, heat_map


def enrichment(
    result: Enrichment, *, names: Sequence[Any] | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the 20 strongest variables against the archetypes. A dot marks p < 0.05.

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
    shown = np.sort((-np.abs(result.effects).max(axis=0)).argsort(kind="stable")[:MOST_LABELS])
    variables = [result.variables[i] for i in shown]
    archetypes = checked_names(result.names if names is None else names, len(result.effects))
    ax = heat_map(
        result.effects[:, shown], archetypes, variables, "rank correlation with the weight", ax
    )
    across, down = np.nonzero(result.p_values[:, shown] < 0.05)
    ax.scatter(across, down, s=18, c="black", edgecolor="white")
    ax.set(xlabel="archetype (dots: adjusted p < 0.05)", ylabel="variable")
    return ax
