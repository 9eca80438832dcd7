"""Pictures of the weights."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from rieaa.inspection._view import View
from rieaa.plot import _style
from rieaa.plot._style import AS_TYPED, archetype_names, axes_or_new


def simplex(
    model: Any,
    X: ArrayLike,
    y: ArrayLike | None = None,
    *,
    names: Sequence[Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each row at its weighted mean of a polygon's corners, coloured by the groups y.

    Beyond three archetypes, different weights can share a spot.

    Parameters
    ----------
    model : estimator
        A fitted model, Pipeline or search.
    X : DataFrame or array-like of shape (n_samples, n_features)
        The rows, as ``model`` takes them.
    y : array-like of shape (n_samples,), optional
        A group for each row.
    names : sequence, optional
        A name for each archetype.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    view = View.of(model)
    labels, weights = archetype_names(view, names), view.weights(X)
    count = weights.shape[1]
    angles = (np.pi if count == 2 else np.pi / 2) - 2 * np.pi * np.arange(count) / count
    corners = np.c_[np.cos(angles), np.sin(angles)]
    points = weights @ corners
    if count == 2:
        # On a line the rows would hide each other.
        points[:, 1] = np.random.default_rng(0).uniform(-0.12, 0.12, len(points))

    ax = axes_or_new(ax, (6, 3) if count == 2 else (6, 4.6))
    ax.fill(*corners.T, facecolor="none", edgecolor="0.6")
    if y is None:
        _style.scatter(ax, points, s=12, color=_style.BLUE, alpha=0.6, lw=0)
    else:
        _style.scatter_groups(ax, points, y, "group")
    _style.scatter(ax, corners, color="black", s=30 if count <= _style.MOST_LABELS else 6)
    for j in _style.thinned(count, 24):
        side = "center" if abs(corners[j, 0]) < 0.1 else "left" if corners[j, 0] > 0 else "right"
        ax.text(
            1.1 * corners[j, 0], 1.1 * corners[j, 1], labels[j], ha=side, va="center", **AS_TYPED
        )
    ax.update_datalim([*corners * [1.45, 1.2], [0, 0.2], [0, -0.2]])
    ax.set(aspect="auto" if count == 2 else "equal", xticks=[], yticks=[], frame_on=False)
    ax.set_xlabel("rows, pulled towards each archetype by their weight")
    return ax


def stacked_weights(
    model: Any, X: ArrayLike, *, names: Sequence[Any] | None = None, ax: Axes | None = None
) -> Axes:
    """Draw each row as a stacked bar, sorted by its strongest archetype.

    Parameters
    ----------
    model : estimator
        A fitted model, Pipeline or search.
    X : DataFrame or array-like of shape (n_samples, n_features)
        The rows, as ``model`` takes them.
    names : sequence, optional
        A name for each archetype.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    view = View.of(model)
    labels, weights = archetype_names(view, names), view.weights(X)
    weights = weights[np.lexsort((-weights.max(axis=1), weights.argmax(axis=1)))]
    ax = axes_or_new(ax, (7, 3.5))
    bands = ax.stackplot(
        np.arange(len(weights) + 1),
        np.vstack([weights, weights[-1]]).T,
        colors=_style.colours(weights.shape[1]),
        step="post",
        linewidth=0,
    )
    ax.set(xlim=(0, len(weights)), ylim=(0, 1), ylabel="weight")
    ax.set_xlabel("rows, sorted by strongest archetype")
    _style.side_legend(ax, bands, labels, "archetype")
    return ax
