"""Pictures of archetypes and of other points as images."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from rieaa._numerics.arrays import Array
from rieaa._numerics.images import ImageShape
from rieaa.inspection._view import View
from rieaa.plot._style import AS_TYPED, archetype_names, axes_or_new, name_ticks


def archetype_images(
    model: Any, *, n_columns: int = 10, names: Sequence[Any] | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the archetypes as a grid of images; with labels, one class to a row.

    ``names`` are written on the images.

    Parameters
    ----------
    model : estimator
        A fitted model, Pipeline or search.
    n_columns : int, default=10
        Images in a row, without labels.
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
    model, images = view.model, view.shown(view.model.archetypes_)
    shape = image_shape_of(view)
    if model._labelled:
        rows = {name: images[model.archetype_classes_ == name] for name in model.classes_}
    else:
        count, width = len(model.archetypes_), n_columns
        rows = {first: images[first : first + width] for first in range(0, count, width)}
    ax = draw_images(rows, shape, data_range(view), ax)
    name_ticks(ax.xaxis, range(max(map(len, rows.values()))), first=0.5)
    if model._labelled:
        ax.set(xlabel="archetype within its class", ylabel="class")
    elif len(rows) > 1:
        ax.set(xlabel="archetype, counted from the row's first", ylabel="first archetype")
    else:
        ax.set(xlabel="archetype", yticks=[])
    if names is not None:
        places = [
            (j + 0.5, i + 0.95) for i, row in enumerate(rows.values()) for j in range(len(row))
        ]
        box = {"facecolor": "white", "edgecolor": "none", "pad": 1}
        for place, name in zip(places, archetype_names(view, names), strict=True):
            ax.text(*place, name, ha="center", va="bottom", fontsize=7, bbox=box, **AS_TYPED)
    return ax


def geodesic_strip(
    model: Any,
    x: ArrayLike,
    y: ArrayLike,
    *,
    n_points: int = 10,
    ax: Axes | None = None,
) -> Axes:
    """Draw the iso-geodesic between two images, beneath the straight line between them.

    Parameters
    ----------
    model : estimator
        A fitted model, Pipeline or search.
    x, y : array-like
        The two images.
    n_points : int, default=10
        Images along the path.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    view = View.of(model)
    shape = image_shape_of(view)
    curve = view.shown(view.model.geodesic(view.point(x), view.point(y), n_points))
    rows = {"linear": np.linspace(curve[0], curve[-1], n_points), "geodesic": curve}
    ax = draw_images(rows, shape, data_range(view), ax)
    ax.set_xticks([0.5, n_points / 2, n_points - 0.5], ["0", "0.5", "1"])
    ax.set_xlabel("share of the way")
    return ax


def image_rows(
    rows: Mapping[Any, ArrayLike], image_shape: Sequence[int], *, ax: Axes | None = None
) -> Axes:
    """Draw named rows of flattened images on one scale, such as tests above projections.

    Larger values are lighter. Three channels, or the first three of four, are shown in colour; any
    other number is averaged to grey.

    Parameters
    ----------
    rows : mapping
        For each name, some images.
    image_shape : (H, W), (H, W, C) or (C, H, W)
        How a row folds into an image.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    return draw_images(rows, ImageShape.of(image_shape), None, ax)


def draw_images(
    rows: Mapping[Any, ArrayLike], shape: ImageShape, ends: Any, ax: Axes | None
) -> Axes:
    """Draw rows of images. ``ends`` are the values of black and of white, if they are known."""
    images = [np.reshape(row, (-1, math.prod(shape[:3]))) for row in rows.values()]
    # Decoded images overshoot a little, which must not wash out the picture.
    low, high = np.quantile(np.concatenate(images), [0.05, 0.99]) if ends is None else ends
    height, width = shape.height, shape.width
    margin, n_columns = max(width // 12, 1), max(map(len, images))
    canvas = np.ones((len(images), height + 2 * margin, n_columns, width + 2 * margin, 3))
    for i, row in enumerate(images):
        for j, image in enumerate(row):
            levels = ((image - low) / (high - low or 1.0)).clip(0, 1)
            canvas[i, margin:-margin, j, margin:-margin] = _rgb(shape.planes(levels)[0])
    size = 7 / max(n_columns, len(images), 7)
    ax = axes_or_new(ax, (1 + size * n_columns, 0.7 + size * len(images) * height / width))
    ax.imshow(
        canvas.reshape(len(images) * canvas.shape[1], -1, 3),
        extent=(0, n_columns, len(images), 0),
        aspect=canvas.shape[1] / canvas.shape[3],
    )
    name_ticks(ax.yaxis, list(rows), first=0.5)
    ax.set(xticks=[], frame_on=False)
    ax.tick_params(length=0)
    return ax


def _rgb(channels: Array) -> Array:
    if len(channels) in (3, 4):
        return channels[:3].transpose(1, 2, 0)
    return channels.mean(axis=0)[:, :, None]


def data_range(view: View) -> tuple[float, float] | None:
    """Return the least and the greatest value of the training images, if the model holds them."""
    if (factors := view.model._model.factors) is None:
        return None
    ranges = view.shown(factors.ranges)
    return ranges.min(), ranges.max()


def image_shape_of(view: View) -> ImageShape:
    """Return how the model's rows fold, as its fit read that."""
    if (sizes := view.model.image_shape) is None:
        raise ValueError("This picture needs a model with image_shape; see archetype_profiles.")
    if getattr(view.model, "_channels_last", False):
        return ImageShape.of(sizes)
    return ImageShape._make([*map(int, (1, *sizes)[-3:]), False])
