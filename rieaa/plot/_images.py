"""Pictures of archetypes and of other points as images."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from rieaa._numerics.arrays import Array
from rieaa._parts.factors import UNKNOWN_END
from rieaa._parts.grid import Grid
from rieaa.inspection._pipeline import ModelInPipeline
from rieaa.plot._labels import archetype_names
from rieaa.plot._series import draw_series
from rieaa.plot._style import axes_or_new, label_margin, label_ticks
from rieaa.plot._text import LITERAL_TEXT, wrap

# These quantiles become black and white if the range of the data is not known. Decoded images
# overshoot a little, which must not wash out the picture.
_BLACK_AND_WHITE_QUANTILES = [0.05, 0.99]
# An image gets one pixel of white border for each so many pixels of its width.
_PIXELS_PER_BORDER_PIXEL = 12
# An image is an inch wide, unless the grid would then be larger than this many inches.
_MAX_GRID_INCHES = 7
# A name on an image has lines of at most this many characters.
_NAME_WIDTH = 14


def archetype_images(
    model: BaseEstimator,
    *,
    n_columns: int = 10,
    names: Sequence[Hashable] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the archetypes as a grid of images. With labels, the grid has a row for each class.

    Parameters
    ----------
    model : estimator
        A fitted model, Pipeline or search. The model needs ``image_shape``.
    n_columns : int, default=10
        The number of images in a row of the grid. Only used without labels.
    names : sequence, optional
        A name for each archetype, which is written on its image.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    See Also
    --------
    image_rows : Any images, in named rows.
    geodesic_strip : The path between two images.
    """
    located = ModelInPipeline.find(model)
    shape = require_image_shape(located)
    grid = _archetype_grid(located, n_columns)
    ax = draw_images(grid, shape, pixel_range(located), ax)

    row_lengths = [len(images) for images in grid.values()]
    label_ticks(ax.xaxis, range(max(row_lengths)), offset=0.5)
    if located.view.is_labelled:
        ax.set(xlabel="archetype within its class", ylabel="class")
    elif len(grid) > 1:
        ax.set(xlabel="archetype, counted from the row's first", ylabel="first archetype")
    else:
        ax.set(xlabel="archetype", yticks=[])
    if names is not None:
        _write_on_images(ax, archetype_names(located, names), row_lengths)
    return ax


def _archetype_grid(located: ModelInPipeline, n_columns: int) -> dict[Hashable, Array]:
    """Split the archetypes into rows, named by their class or by their first archetype."""
    estimator = located.estimator
    images = located.inverse_if_exact(estimator.archetypes_)
    if located.view.is_labelled:
        classes = estimator.archetype_classes_
        return {label: images[classes == label] for label in estimator.classes_}
    return {first: images[first : first + n_columns] for first in range(0, len(images), n_columns)}


def _write_on_images(ax: Axes, names: list[str], row_lengths: list[int]) -> None:
    """Write a name at the bottom of each image of a grid."""
    cells = [(row, column) for row, length in enumerate(row_lengths) for column in range(length)]
    box = {"facecolor": "white", "edgecolor": "none", "pad": 1}
    style = {"ha": "center", "va": "bottom", "fontsize": 7, "bbox": box, **LITERAL_TEXT}
    for (row, column), name in zip(cells, names, strict=True):
        ax.text(column + 0.5, row + 0.95, wrap(name, _NAME_WIDTH, 2), **style)


def geodesic_strip(
    model: BaseEstimator,
    x: ArrayLike,
    y: ArrayLike,
    *,
    n_points: int = 10,
    ax: Axes | None = None,
) -> Axes:
    """Draw the model's path between two images or series, beneath their linear mixtures.

    The upper row fades one into the other. The lower row shows evenly spaced points of the model's
    path, which is called a geodesic.

    Parameters
    ----------
    model : estimator
        A fitted model, Pipeline or search. The model needs ``image_shape`` or ``series_shape``.
    x, y : array-like
        The two images or series.
    n_points : int, default=10
        The number of points along the path.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    See Also
    --------
    rieaa.RiemannianArchetypalAnalysis.geodesic : The points of the path, as an array.
    """
    located = ModelInPipeline.find(model)
    if not is_on_grid(located):
        raise ValueError(
            "This picture needs a model with image_shape or series_shape; see archetype_profiles."
        )
    start = located.preprocess_sample(x)
    end = located.preprocess_sample(y)
    geodesic = located.inverse_if_exact(located.estimator.geodesic(start, end, n_points))
    straight_line = np.linspace(geodesic[0], geodesic[-1], n_points)

    ax = draw_samples(located, {"linear": straight_line, "geodesic": geodesic}, ax)
    ax.set_xticks([0.5, n_points / 2, n_points - 0.5], ["0", "0.5", "1"])
    ax.set_xlabel("share of the way")
    return ax


def is_on_grid(located: ModelInPipeline) -> bool:
    """Tell whether the model's samples are images or series."""
    return located.view.image_shape is not None or located.view.series_shape is not None


def draw_samples(located: ModelInPipeline, rows: Mapping[Hashable, Array], ax: Axes | None) -> Axes:
    """Draw named rows of a model's samples, as the images or the series that they are."""
    series_shape = located.view.series_shape
    if series_shape is not None:
        return draw_series(rows, series_shape, ax)
    return draw_images(rows, require_image_shape(located), pixel_range(located), ax)


def image_rows(
    rows: Mapping[Any, ArrayLike], image_shape: Sequence[int], *, ax: Axes | None = None
) -> Axes:
    """Draw named rows of flattened images on one scale, such as test images above projections.

    Larger values are lighter. Three channels, or the first three of four, are shown in colour. Any
    other number of channels is averaged to grey.

    Parameters
    ----------
    rows : mapping
        Maps the name of each row to its images, of shape (n_images, n_features).
    image_shape : tuple of int
        The shape of one image before it was flattened, as for the estimator.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    See Also
    --------
    archetype_images : The archetypes of a model, as a grid.
    """
    return draw_images(rows, Grid.of_images(image_shape), value_range=None, ax=ax)


def draw_images(
    rows: Mapping[Any, ArrayLike],
    shape: Grid,
    value_range: tuple[float, float] | None,
    ax: Axes | None,
) -> Axes:
    """Draw a grid of images. ``value_range`` holds the values of black and of white, if known.

    Each image takes one unit of the axes in both directions.
    """
    n_features = shape.channels * shape.height * shape.width
    grid = [np.reshape(images, (-1, n_features)) for images in rows.values()]
    if value_range is None:
        black, white = np.quantile(np.concatenate(grid), _BLACK_AND_WHITE_QUANTILES)
    else:
        black, white = value_range
    tiles = _tile(grid, shape, black, white)
    n_rows, tile_height, n_columns, tile_width, _ = tiles.shape

    ax = axes_or_new(ax, _figsize(list(rows), n_columns, shape))
    canvas = tiles.reshape(n_rows * tile_height, n_columns * tile_width, 3)
    ax.imshow(canvas, extent=(0, n_columns, n_rows, 0), aspect=tile_height / tile_width)
    label_ticks(ax.yaxis, list(rows), offset=0.5)
    ax.set(xticks=[], frame_on=False)
    ax.tick_params(length=0)
    return ax


def _tile(grid: list[Array], shape: Grid, black: float, white: float) -> Array:
    """Lay out images with white borders, as (n_rows, tile_height, n_columns, tile_width, 3)."""
    border = max(shape.width // _PIXELS_PER_BORDER_PIXEL, 1)
    n_columns = max(len(images) for images in grid)
    tiles = np.ones((len(grid), shape.height + 2 * border, n_columns, shape.width + 2 * border, 3))
    inside = slice(border, -border)
    span = (white - black) or 1.0
    for row, images in enumerate(grid):
        for column, image in enumerate(images):
            brightness = ((image - black) / span).clip(0, 1)
            (channels,) = shape.fold(brightness)
            tiles[row, inside, column, inside] = _as_rgb(channels)
    return tiles


def _as_rgb(channels: Array) -> Array:
    """Turn (n_channels, height, width) into an array that broadcasts to (height, width, 3)."""
    if len(channels) in (3, 4):
        return channels[:3].transpose(1, 2, 0)
    return channels.mean(axis=0)[:, :, None]


def _figsize(row_names: list[Hashable], n_columns: int, shape: Grid) -> tuple[float, float]:
    """Return a size in inches for a grid of images, with margins for its labels."""
    n_rows = len(row_names)
    image_width = min(_MAX_GRID_INCHES / max(n_columns, n_rows), 1.0)
    width = label_margin(row_names) + image_width * n_columns
    height = 0.7 + image_width * n_rows * shape.height / shape.width
    return width, height


def pixel_range(located: ModelInPipeline) -> tuple[float, float] | None:
    """Return the smallest and the largest value in the training images, if the model has them."""
    ranges = located.view.feature_ranges
    if ranges.max() >= UNKNOWN_END:
        return None
    ranges = located.inverse_if_exact(ranges)
    return ranges.min(), ranges.max()


def require_image_shape(located: ModelInPipeline) -> Grid:
    """Return the shape of the model's images, and refuse a model that has none."""
    shape = located.view.image_shape
    if shape is None:
        raise ValueError(
            "This picture needs a model with image_shape; see archetype_profiles, or "
            "archetype_curves for series."
        )
    return shape
