"""Pictures of the weights."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from scipy.cluster.hierarchy import leaves_list, linkage

from rieaa._numerics.arrays import Array, Indices
from rieaa.inspection._profiles import Profiles
from rieaa.inspection._view import View
from rieaa.plot import _style

_N_BARS, _MOST_CAPTIONS = 60, 12


def simplex(
    model: Any,
    X: ArrayLike,
    y: ArrayLike | None = None,
    *,
    names: Sequence[Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each row at its weighted mean of a polygon's corners, coloured by the groups y.

    Without y, a row has the colour of its strongest archetype. Archetypes that share rows are made
    neighbours, and those without a name are labelled by what sets them apart. Beyond three
    archetypes, different weights can share a spot.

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
    labels, weights = _captions(view, X, names), view.weights(X)
    count = weights.shape[1]
    angles = (np.pi if count == 2 else np.pi / 2) - 2 * np.pi * _ring(weights).argsort() / count
    corners = np.c_[np.cos(angles), np.sin(angles)]
    points = weights @ corners
    if count == 2:
        # On a line the rows would hide each other.
        points[:, 1] = np.random.default_rng(0).uniform(-0.12, 0.12, len(points))

    ax = _style.axes_or_new(ax, (8, 3) if count == 2 else (8, 5.6))
    ax.fill(*corners[angles.argsort()].T, facecolor="none", edgecolor="0.6")
    colours = _style.colours(count)
    if y is None:
        size = np.clip(12_000 / len(points), 2, 14)
        _style.scatter(ax, points, s=size, color=colours[weights.argmax(axis=1)], alpha=0.7, lw=0)
    else:
        _style.scatter_groups(ax, points, y, "group")
    fills = colours if y is None else "black"
    _style.scatter(ax, corners, color=fills, s=600 / max(count, 7), edgecolor="black")
    for j in _style.thinned(count, 24):
        side = "center" if abs(corners[j, 0]) < 0.1 else "left" if corners[j, 0] > 0 else "right"
        across, up = corners[j] * [1.1, 1.16]
        ax.text(across, up, labels[j], ha=side, va="center", size=9, **_style.AS_TYPED)
    ax.update_datalim([*corners * [1.9, 1.25], [0, 0.2], [0, -0.2]])
    ax.set(aspect="auto" if count == 2 else "equal", xticks=[], yticks=[], frame_on=False)
    note = ", in the colour of the strongest" * (y is None)
    ax.set_xlabel(f"each dot is a row, pulled towards the archetypes by its weights{note}")
    return ax


def stacked_weights(
    model: Any, X: ArrayLike, *, names: Sequence[Any] | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the weights as stacked bars, in a block for each strongest archetype.

    A block runs from its purest rows to its most mixed. Of more than 60 rows, a bar is the mean of
    a run of them.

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
    labels, weights = _captions(view, X, names), view.weights(X)
    weights = weights[np.argsort(-weights.max(axis=1), kind="stable")]
    blocks = [weights[weights.argmax(axis=1) == j] for j in range(weights.shape[1])]
    runs = [
        run
        for block in filter(len, blocks)
        for run in np.array_split(block, min(-(-_N_BARS * len(block) // len(weights)), len(block)))
    ]
    ax = _style.axes_or_new(ax, (9, 4))
    bands = ax.stackplot(
        np.cumsum([0, *map(len, runs)]),
        np.transpose([run.mean(axis=0) for run in (*runs, runs[-1])]),
        colors=_style.colours(weights.shape[1]),
        step="post",
        linewidth=0,
    )
    ax.vlines(np.cumsum([len(block) for block in blocks]), 0, 1, color="white", lw=2)
    ax.set(xlim=(0, len(weights)), ylim=(0, 1), ylabel="mean weight")
    ax.set_xlabel("rows: a block for each strongest archetype, from pure to mixed")
    _style.side_legend(ax, bands[::-1], labels[::-1], "archetype")
    return ax


def _captions(view: View, X: Any, names: Sequence[Any] | None) -> list[str]:
    """Return the archetypes' names. A bare number gets the two columns that set it apart."""
    labels = _style.archetype_names(view, names)
    if names is not None or view.model.image_shape is not None or len(labels) > _MOST_CAPTIONS:
        return labels
    found = Profiles.of(view, X)

    def mark(i: int, j: int) -> str:
        if found.categorical[j]:
            return f"{found.names[j]} {found.text(i, j)}"
        return f"{'high' if found.scores[i, j] > 0 else 'low'} {found.names[j]}"

    marks = [[mark(i, j) for j in columns] for i, columns in enumerate(found.strongest()[:, :2])]
    return [f"{label}: " + ",\n".join(own) for label, own in zip(labels, marks, strict=True)]


def _ring(weights: Array) -> Indices:
    """Order the archetypes so that neighbours have weight in the same rows."""
    if weights.shape[1] <= 3:
        return np.arange(weights.shape[1])
    return leaves_list(linkage(weights.T + 1e-9, "average", "cosine", optimal_ordering=True))
