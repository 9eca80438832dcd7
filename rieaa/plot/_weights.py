"""Pictures of the weights."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from scipy.cluster.hierarchy import leaves_list, linkage
from sklearn.base import BaseEstimator

from rieaa._inputs.data_warnings import warn_other_order
from rieaa._numerics.arrays import Array, Indices
from rieaa.inspection._pipeline import ModelInPipeline
from rieaa.inspection._profiles import Profiles
from rieaa.inspection._table import as_objects
from rieaa.plot._images import is_on_grid
from rieaa.plot._labels import archetype_names
from rieaa.plot._style import (
    axes_or_new,
    check_groups,
    group_colours,
    label_margin,
    scatter,
    scatter_groups,
    side_legend,
    thinned,
)
from rieaa.plot._text import LITERAL_TEXT, wrap

# Up to this many archetypes are captioned with the columns that set them apart, so many each.
_MAX_CAPTIONS = 12
_N_CAPTION_COLUMNS = 2
# A caption beside a vertex has lines of at most this many characters.
_CAPTION_WIDTH = 28
# A polygon with more vertices than this names only some of them.
_MAX_VERTEX_LABELS = 24
# The vertices lie on the unit circle. Stretched by these factors in x and y, they give the
# positions of their labels, and the extent of the axes.
_LABEL_STRETCH = (1.1, 1.1)
_AXES_STRETCH = (1.9, 1.25)
# A label is centred if its vertex lies this close to the vertical axis.
_CENTRED_WITHIN = 0.1
# Two archetypes span a line, on which the samples would hide each other. So they are spread this
# far above and below it, on axes that reach a little further.
_JITTER = 0.12
_MIN_HALF_HEIGHT = 0.2
# The dots share this area in square points, within bounds on the area of each.
_TOTAL_DOT_AREA = 12_000
_MIN_DOT_AREA = 2
_MAX_DOT_AREA = 14
# The samples are averaged into about this many stacked bars.
_N_BARS = 60


def simplex(
    model: BaseEstimator,
    X: ArrayLike,
    y: ArrayLike | None = None,
    *,
    names: Sequence[Hashable] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the weights as dots in a polygon that has one corner for each archetype.

    The more weight a sample has on an archetype, the nearer it lies to that corner. With three
    archetypes this is a ternary plot. With more, different weights can land on the same spot.
    Archetypes that often mix are made neighbours, and those without a name are labelled by the
    features that set them apart.

    Parameters
    ----------
    model : estimator
        A fitted model, Pipeline or search.
    X : DataFrame or array-like of shape (n_samples, n_features)
        The samples, in the form that ``model`` accepts.
    y : array-like of shape (n_samples,), optional
        A group for each sample, which sets its colour. By default a sample has the colour of its
        strongest archetype. Samples whose group is missing form one of their own.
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
    stacked_weights : The weights as bars, which stay unambiguous with many archetypes.
    """
    located = ModelInPipeline.find(model)
    captions = _captions(located, X, names)
    weights = located.weights(X)
    n_samples, n_archetypes = weights.shape
    is_line = n_archetypes == 2

    # A polygon starts at the top, and a line on the left. Both go on clockwise.
    first_angle = np.pi if is_line else np.pi / 2
    angles = first_angle - 2 * np.pi * _order_around_polygon(weights).argsort() / n_archetypes
    vertices = np.column_stack([np.cos(angles), np.sin(angles)])
    points = weights @ vertices
    if is_line:
        points[:, 1] = np.random.default_rng(0).uniform(-_JITTER, _JITTER, n_samples)

    width = 8.0
    if y is not None:
        width += label_margin(as_objects(y).ravel().tolist())
    ax = axes_or_new(ax, figsize=(width, 3 if is_line else 5.6))
    outline = vertices[angles.argsort()]
    ax.fill(outline[:, 0], outline[:, 1], facecolor="none", edgecolor="0.6")
    explanation = "each dot is a row, pulled towards the archetypes by its weights"
    if y is None:
        colours = group_colours(n_archetypes)
        area = np.clip(_TOTAL_DOT_AREA / n_samples, _MIN_DOT_AREA, _MAX_DOT_AREA)
        scatter(ax, points, s=area, color=colours[weights.argmax(axis=1)], alpha=0.7, lw=0)
        _draw_vertices(ax, vertices, captions, colours)
        explanation += ", in the colour of the strongest"
    else:
        warn_other_order(X, y, "y")
        scatter_groups(ax, points, check_groups(y, n_samples), "group")
        _draw_vertices(ax, vertices, captions, "black")

    ax.update_datalim(vertices * _AXES_STRETCH)
    ax.update_datalim([(0, _MIN_HALF_HEIGHT), (0, -_MIN_HALF_HEIGHT)])
    ax.set(aspect="auto" if is_line else "equal", xticks=[], yticks=[], frame_on=False)
    ax.set_xlabel(explanation)
    return ax


def _order_around_polygon(weights: Array) -> Indices:
    """Order the archetypes so that neighbours have weight in the same samples."""
    n_archetypes = weights.shape[1]
    if n_archetypes <= 3:
        return np.arange(n_archetypes)
    # The offset gives an archetype without any weight a cosine distance too.
    return leaves_list(linkage(weights.T + 1e-9, "average", "cosine", optimal_ordering=True))


def _draw_vertices(ax: Axes, vertices: Array, captions: list[str], colours: Array | str) -> None:
    """Mark the vertices, smaller if they are many, and write their captions outside the polygon."""
    scatter(ax, vertices, color=colours, s=600 / max(len(vertices), 7), edgecolor="black")
    for i in thinned(len(vertices), _MAX_VERTEX_LABELS):
        x, y = vertices[i] * _LABEL_STRETCH
        alignment = _outward_alignment(vertices[i, 0])
        caption = wrap(captions[i], _CAPTION_WIDTH)
        # A caption above or below the polygon grows away from it too.
        vertical = "center"
        if alignment == "center":
            vertical = "bottom" if y > 0 else "top"
        ax.text(x, y, caption, ha=alignment, va=vertical, size=9, **LITERAL_TEXT)


def _outward_alignment(x: float) -> str:
    """Return the horizontal alignment with which text at x runs away from the centre."""
    if abs(x) < _CENTRED_WITHIN:
        return "center"
    return "left" if x > 0 else "right"


def stacked_weights(
    model: BaseEstimator,
    X: ArrayLike,
    *,
    sample_weight: ArrayLike | None = None,
    names: Sequence[Hashable] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the weights as stacked bars, with the samples in blocks by their strongest archetype.

    A block runs from its purest samples to its most mixed ones. If there are more than 60 samples,
    a bar is the mean of several neighbours.

    Parameters
    ----------
    model : estimator
        A fitted model, Pipeline or search.
    X : DataFrame or array-like of shape (n_samples, n_features)
        The samples, in the form that ``model`` accepts.
    sample_weight : array-like of shape (n_samples,), optional
        How much each sample counts in the widths and the heights of the bars.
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
    simplex : The weights as dots in a polygon.
    rieaa.inspection.segment_table : A summary of each block.
    """
    located = ModelInPipeline.find(model)
    captions = _captions(located, X, names)
    weights = located.weights(X)
    n_samples, n_archetypes = weights.shape
    sample_weight = located.sample_weights(X, n_samples, sample_weight)
    widths = sample_weight / sample_weight.mean()

    purest_first = np.argsort(-weights.max(axis=1), kind="stable")
    purest_first = purest_first[widths[purest_first] > 0]
    strongest = weights[purest_first].argmax(axis=1)
    blocks = [purest_first[strongest == i] for i in range(n_archetypes)]
    bars = _split_into_bars(blocks, n_samples)
    edges = np.cumsum([0] + [widths[bar].sum() for bar in bars])
    heights = [np.average(weights[bar], axis=0, weights=widths[bar]) for bar in bars]
    # A step plot needs a height at the right edge of the last bar too.
    heights.append(heights[-1])

    ax = axes_or_new(ax, figsize=(9, 4))
    bands = ax.stackplot(
        edges, np.transpose(heights), colors=group_colours(n_archetypes), step="post", linewidth=0
    )
    ax.vlines(np.cumsum([widths[block].sum() for block in blocks]), 0, 1, color="white", lw=2)
    ax.set(xlim=(0, n_samples), ylim=(0, 1), ylabel="mean weight")
    ax.set_xlabel("rows: a block for each strongest archetype, from pure to mixed")
    # The legend runs from the top down, as the stack is read.
    side_legend(ax, bands[::-1], captions[::-1], "archetype")
    return ax


def _split_into_bars(blocks: list[Indices], n_samples: int) -> list[Indices]:
    """Cut each block of samples into its share of the bars, so that no bar spans two blocks."""
    bars = []
    for block in blocks:
        if len(block) > 0:
            n_bars = min(math.ceil(_N_BARS * len(block) / n_samples), len(block))
            bars.extend(np.array_split(block, n_bars))
    return bars


def _captions(
    located: ModelInPipeline, X: ArrayLike, names: Sequence[Hashable] | None
) -> list[str]:
    """Return the archetypes' names. If they have none, add the columns that set each one apart."""
    labels = archetype_names(located, names)
    if names is not None or is_on_grid(located) or len(labels) > _MAX_CAPTIONS:
        return labels

    profiles = Profiles.of(located, X)
    captions = []
    for i, ranking in enumerate(profiles.ranked_columns()):
        traits = [_trait(profiles, i, column) for column in ranking[:_N_CAPTION_COLUMNS]]
        captions.append(f"{labels[i]}: " + ",\n".join(traits))
    return captions


def _trait(profiles: Profiles, archetype: int, column: int) -> str:
    """Say how an archetype stands out in one column, as in "high age" or "home owner (82%)"."""
    name = wrap(profiles.column_names[column], _CAPTION_WIDTH, max_lines=1)
    if profiles.is_categorical[column]:
        return f"{name} {profiles.format(archetype, column)}"
    direction = "high" if profiles.z_scores[archetype, column] > 0 else "low"
    return profiles.with_note(archetype, column, f"{direction} {name}")
