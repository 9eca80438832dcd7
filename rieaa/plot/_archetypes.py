"""Pictures of archetypes and of other points in data space."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from rieaa._estimator import RiemannianArchetypalAnalysis
from rieaa._numerics.arrays import Array
from rieaa.inspection._view import View
from rieaa.plot._style import MOST_LABELS, archetype_names, axes_or_new, heat_map, name_ticks


def archetype_profiles(model: Any, X: ArrayLike, *, ax: Axes | None = None) -> Axes:
    """Draw the archetypes in standard deviations of X, on the 20 features that differ most."""
    view = View.of(model)
    _, scores, names = view.profiles(X)
    # A nearly constant feature can score in the hundreds, and would wash out the rest.
    scores = scores.clip(-3, 3)
    shown = np.sort((-scores.std(axis=0)).argsort(kind="stable")[:MOST_LABELS])
    labels = archetype_names(view.model), [names[i] for i in shown]
    ax = heat_map(scores[:, shown], *labels, "standard deviations", ax, most=3)
    ax.set(xlabel="archetype", ylabel="feature")
    return ax


def archetype_images(model: Any, *, n_columns: int = 10, ax: Axes | None = None) -> Axes:
    """Draw the archetypes as a grid of images; with labels, one class to a row.

    Without labels a row holds ``n_columns`` images.
    """
    view = View.of(model)
    model, images = view.model, view.shown(view.model.archetypes_)
    shape = _image_shape(model)
    if model._labelled:
        rows = {name: images[model.archetype_classes_ == name] for name in model.classes_}
    else:
        count, width = len(model.archetypes_), n_columns
        rows = {first: images[first : first + width] for first in range(0, count, width)}
    ax = draw_images(rows, shape, _data_range(view), ax)
    name_ticks(ax.xaxis, range(max(map(len, rows.values()))), step=1, first=0.5)
    if model._labelled:
        ax.set(xlabel="archetype within its class", ylabel="class")
    elif len(rows) > 1:
        ax.set(xlabel="archetype, counted from the row's first", ylabel="first archetype")
    else:
        ax.set(xlabel="archetype", yticks=[])
    return ax


def geodesic_strip(
    model: Any,
    x: ArrayLike,
    y: ArrayLike,
    *,
    n_points: int = 10,
    ax: Axes | None = None,
) -> Axes:
    """Draw the iso-geodesic between two images, beneath the straight line between them."""
    view = View.of(model)
    shape = _image_shape(view.model)
    curve = view.shown(view.model.geodesic(view.point(x), view.point(y), n_points))
    rows = {"linear": np.linspace(curve[0], curve[-1], n_points), "geodesic": curve}
    ax = draw_images(rows, shape, _data_range(view), ax)
    ax.set_xticks([0.5, n_points / 2, n_points - 0.5], ["0", "0.5", "1"])
    ax.set_xlabel("share of the way")
    return ax


def image_rows(
    rows: Mapping[Any, ArrayLike], image_shape: Sequence[int], *, ax: Axes | None = None
) -> Axes:
    """Draw named rows of flattened images on one scale, such as tests above projections.

    Larger values are lighter. Three channels are shown in colour; any other number is averaged
    to grey.
    """
    return draw_images(rows, image_shape, None, ax)


def draw_images(
    rows: Mapping[Any, ArrayLike], image_shape: Sequence[int], ends: Any, ax: Axes | None
) -> Axes:
    """Draw rows of images. ``ends`` are the values of black and of white, if they are known."""
    images = [np.reshape(row, (-1, math.prod(image_shape))) for row in rows.values()]
    # Decoded images overshoot a little, which must not wash out the picture.
    low, high = np.quantile(np.concatenate(images), [0.05, 0.99]) if ends is None else ends
    height, width = image_shape[-2:]
    gap, n_columns = max(width // 12, 1), max(map(len, images))
    canvas = np.ones((len(images), height + 2 * gap, n_columns, width + 2 * gap, 3))
    for i, row in enumerate(images):
        for j, image in enumerate(row):
            levels = ((image - low) / (high - low or 1.0)).clip(0, 1)
            canvas[i, gap:-gap, j, gap:-gap] = _rgb(levels.reshape(-1, height, width))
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
    if len(channels) == 3:
        return channels.transpose(1, 2, 0)
    return channels.mean(axis=0)[:, :, None]


def _data_range(view: View) -> tuple[float, float] | None:
    """Return the least and the greatest value of the training images, if the model holds them."""
    if (factors := view.model._model.factors) is None:
        return None
    ranges = view.shown(factors.ranges)
    return ranges.min(), ranges.max()


def _image_shape(model: RiemannianArchetypalAnalysis) -> Sequence[int]:
    if model.image_shape is None:
        raise ValueError("This picture needs a model with image_shape; see archetype_profiles.")
    return model.image_shape
