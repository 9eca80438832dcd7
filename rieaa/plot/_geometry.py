"""Two-dimensional views of the hull, the density and the latent star."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patheffects import withStroke
from numpy.typing import ArrayLike
from scipy.spatial import ConvexHull
from scipy.spatial.distance import cdist
from sklearn.base import BaseEstimator
from sklearn.utils import check_array

from rieaa._inputs.containers import as_numpy
from rieaa._inputs.data_warnings import warn_other_order
from rieaa._numerics.arrays import Array
from rieaa._numerics.principal import principal_components
from rieaa._view import ModelView, SampleMatrix
from rieaa.inspection._pipeline import ModelInPipeline
from rieaa.plot._planes import EmbeddedPlane, LinearPlane
from rieaa.plot._style import (
    BLUE,
    LEGEND_BESIDE,
    MAX_LABELS,
    ORANGE,
    RED,
    axes_or_new,
    check_groups,
    scatter,
    scatter_groups,
    thinned,
)
from rieaa.plot._text import LITERAL_TEXT, wrap

_FIGSIZE = (7, 4.6)
_FIGSIZE_WITH_GROUPS = (9, 5.6)
# More samples would hide each other, and take longer to project.
_MAX_SAMPLES = 2000
# An embedding needs enough of them to place a rare archetype.
_MAX_EMBEDDED_SAMPLES = 20_000
_N_GEODESIC_POINTS = 100
# An archetype's name is written among the samples, in lines of at most this many characters.
_NAME_WIDTH = 20
# Up to this many archetypes are all joined to each other. Of more, each is joined to a few.
_MAX_FULLY_JOINED = 6
_N_JOINED_NEIGHBOURS = 2
# The share of the samples that lies outside each contour of the density.
_CONTOUR_QUANTILES = [0.05, 0.2, 0.5]
# The density is evaluated at this many points a side, and this share of the range beyond the data.
_GRID_SIZE = 150
_GRID_MARGIN = 0.15


def hull(
    model: BaseEstimator,
    X: ArrayLike,
    y: ArrayLike | None = None,
    *,
    embedding: ArrayLike | None = None,
    projections: bool = True,
    names: Sequence[Hashable] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the samples, the archetypes, and the model's paths between the archetypes.

    The paths are called geodesics, and outline the hull, which is the set of all mixtures. A
    sample's projection is its reconstruction on the hull. Up to 2,000 samples are drawn, or 20,000
    on an embedding.

    With two features, contours of the density enclose 50, 80 and 95% of the samples. Data with more
    features are shown along their first two principal components, without contours.

    With an ``embedding``, each archetype and each point of a path is placed among the samples that
    are most like it. An embedding can tear the data apart, so a path is dotted where it jumps.

    Parameters
    ----------
    model : estimator
        A fitted model, Pipeline or search.
    X : DataFrame or array-like of shape (n_samples, n_features)
        The samples, in the form that ``model`` accepts.
    y : array-like of shape (n_samples,), optional
        A group for each sample, such as its cell type, which sets its colour.
    embedding : array-like of shape (n_samples, 2), optional
        Each sample's place in the plane, such as its coordinates in a UMAP or a t-SNE.
    projections : bool, default=True
        Whether to draw the projections. They are left out if there is a ``y`` or an ``embedding``.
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
    simplex : The samples, placed by their weights.
    latent_star : The samples after the normalising flow.
    """
    located = ModelInPipeline.find(model)
    estimator = located.estimator
    all_samples = located.samples(X)
    n_samples = all_samples.shape[0]
    drawn = _rows_to_draw(all_samples, _MAX_SAMPLES if embedding is None else _MAX_EMBEDDED_SAMPLES)
    samples = located.view.imputations(all_samples[drawn])
    plane: LinearPlane | EmbeddedPlane
    if embedding is None:
        plane = LinearPlane.of(samples, located.feature_names())
    else:
        warn_other_order(X, embedding, "embedding")
        plane = EmbeddedPlane(samples, _check_embedding(embedding, n_samples)[drawn])

    ax = axes_or_new(ax, _FIGSIZE if y is None else _FIGSIZE_WITH_GROUPS)
    if embedding is None and samples.shape[1] == 2:
        _draw_density_contours(ax, located.view, samples)
    if y is not None:
        warn_other_order(X, y, "y")
        scatter_groups(ax, plane.samples, check_groups(y, n_samples)[drawn], "group")
    else:
        _draw_samples(ax, plane.samples)
    if projections and y is None and embedding is None:
        _draw_projections(ax, plane.samples, plane.place(located.view.projections(samples)))

    archetypes = estimator.archetypes_
    geodesics = [
        estimator.geodesic(archetypes[i], archetypes[j], _N_GEODESIC_POINTS)
        for i, j in _pairs_to_join(archetypes, are_tips=estimator.hull_ == "arms")
    ]
    _draw_paths(ax, *plane.place_paths(geodesics))
    # One of the groups may be red.
    colour = RED if y is None else "black"
    _draw_archetypes(ax, plane.place(archetypes), located.archetype_labels(names), colour)
    _label_axes(ax, plane.axis_names)
    if y is None:
        ax.legend(**LEGEND_BESIDE)
    return ax


def latent_star(
    model: BaseEstimator,
    X: ArrayLike,
    *,
    names: Sequence[Hashable] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the samples and the archetypes in latent space, which is after the normalising flow.

    Up to 2,000 samples are shown, in the plane along which they spread most. The grey shape is the
    region of the fitted density that holds 95% of the samples, projected onto that plane. With
    ``hull="star"`` or ``recipe="paper"`` it is the paper's star, and otherwise it is made of
    Gaussians.

    Parameters
    ----------
    model : estimator
        A fitted model, Pipeline or search.
    X : DataFrame or array-like of shape (n_samples, n_features)
        The samples, in the form that ``model`` accepts.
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
    hull : The samples in the space of the data.
    """
    located = ModelInPipeline.find(model)
    view = located.view
    samples = located.samples(X)
    latent = view.latent_coordinates(
        view.imputations(samples[_rows_to_draw(samples, _MAX_SAMPLES)])
    )
    plane = principal_components(latent, 2).components.T

    ax = axes_or_new(ax, _FIGSIZE)
    _draw_shadows(ax, view.density_shadows(plane, latent))
    _draw_samples(ax, latent @ plane)
    _draw_archetypes(ax, view.latent_archetypes() @ plane, located.archetype_labels(names))
    _label_axes(ax, ["latent direction 1", "latent direction 2"])
    ax.legend(**LEGEND_BESIDE)
    ax.set_aspect("equal")
    return ax


def _rows_to_draw(samples: SampleMatrix, max_samples: int) -> slice:
    """Choose evenly spaced samples."""
    if min(samples.shape) < 2:
        raise ValueError("This picture needs at least two rows and two features.")
    return slice(None, None, thinned(samples.shape[0], max_samples).step)


def _check_embedding(embedding: ArrayLike, n_samples: int) -> Array:
    places = check_array(as_numpy(embedding), dtype=np.float64, input_name="embedding")
    if places.shape != (n_samples, 2):
        raise ValueError(
            f"embedding must have two columns, and a row for each of the {n_samples} rows of X; "
            f"got the shape {places.shape}."
        )
    return places


def _pairs_to_join(archetypes: Array, are_tips: bool) -> list[tuple[int, int]]:
    """Return the pairs of archetypes between which a geodesic is drawn."""
    if are_tips:
        # The paths from any one tip cover the whole tree.
        return [(0, tip) for tip in range(1, len(archetypes))]
    n_neighbours = _N_JOINED_NEIGHBOURS
    if len(archetypes) <= _MAX_FULLY_JOINED:
        n_neighbours = len(archetypes) - 1
    # Each archetype is nearest to itself.
    neighbours = cdist(archetypes, archetypes).argsort(axis=1)[:, 1 : 1 + n_neighbours]
    pairs = {(min(i, j), max(i, j)) for i, others in enumerate(neighbours) for j in others}
    return sorted(pairs)


def _draw_samples(ax: Axes, points: Array) -> None:
    scatter(ax, points, s=8, color=BLUE, alpha=0.5, lw=0, label="rows")


def _draw_paths(ax: Axes, pieces: list[Array], jumps: list[Array]) -> None:
    ax.add_collection(LineCollection(pieces, color="black", lw=1, label="geodesics"))
    if jumps:
        ax.add_collection(LineCollection(jumps, color="black", lw=0.8, linestyle="dotted"))


def _draw_projections(ax: Axes, points: Array, projections: Array) -> None:
    """Draw the projections, each with a faint line from its sample."""
    segments = list(np.stack([points, projections], axis=1))
    ax.add_collection(LineCollection(segments, color="0.8", lw=0.4, zorder=0))
    scatter(ax, projections, s=8, color=ORANGE, marker="x", lw=0.6, label="projections")


def _draw_density_contours(ax: Axes, view: ModelView, samples: Array) -> None:
    margin = _GRID_MARGIN * np.ptp(samples, axis=0) + 1e-9
    xs, ys = np.linspace(samples.min(axis=0) - margin, samples.max(axis=0) + margin, _GRID_SIZE).T
    grid = np.stack(np.meshgrid(xs, ys), axis=-1).reshape(-1, 2)
    levels = np.unique(np.quantile(view.log_densities(samples), _CONTOUR_QUANTILES))
    log_densities = view.log_densities(grid).reshape(_GRID_SIZE, _GRID_SIZE)
    ax.contour(xs, ys, log_densities, levels, colors="0.45", linewidths=0.8, linestyles="dashed")
    # Contours get no entry in the legend, so an empty line stands for them.
    ax.plot([], [], color="0.45", lw=0.8, linestyle="dashed", label="density")


def _draw_shadows(ax: Axes, shadows: list[Array]) -> None:
    """Fill the convex hull of each set of points, with one entry in the legend for all of them."""
    polygons = []
    for points in shadows:
        # The option QJ joggles the points, so that those on a line have a hull too.
        outline = points[ConvexHull(points, qhull_options="QJ").vertices]
        polygons += ax.fill(outline[:, 0], outline[:, 1], color="0.87", zorder=0)
    polygons[-1].set_label("star")


def _draw_archetypes(ax: Axes, points: Array, labels: list[Hashable], colour: str = RED) -> None:
    """Mark the archetypes. If they are many, the marks are small and have no names."""
    are_few = len(points) <= MAX_LABELS
    size = 60 if are_few else 20
    scatter(
        ax,
        points,
        s=size,
        color=colour,
        marker="D",
        edgecolor="white",
        zorder=3,
        label="archetypes",
    )
    if not are_few:
        return
    for label, point in zip(labels, points, strict=True):
        ax.annotate(
            wrap(label, _NAME_WIDTH),
            point,
            (6, 6),
            textcoords="offset points",
            weight="bold",
            path_effects=[withStroke(linewidth=2.5, foreground="white")],
            **LITERAL_TEXT,
        )


def _label_axes(ax: Axes, axis_names: Sequence[Hashable]) -> None:
    x_name, y_name = axis_names
    ax.set_xlabel(wrap(x_name), **LITERAL_TEXT)
    ax.set_ylabel(wrap(y_name), **LITERAL_TEXT)
