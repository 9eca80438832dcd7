"""Two-dimensional views of the hull, the density and the latent star."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from numpy.typing import ArrayLike
from scipy.spatial import ConvexHull
from scipy.spatial.distance import cdist
from sklearn.base import BaseEstimator

from rieaa._numerics.arrays import Array
from rieaa._numerics.principal import principal_components
from rieaa._view import ModelView
from rieaa.inspection._pipeline import ModelInPipeline
from rieaa.plot._style import (
    BLUE,
    LEGEND_BESIDE,
    MAX_LABELS,
    ORANGE,
    RED,
    axes_or_new,
    scatter,
    thinned,
)
from rieaa.plot._text import LITERAL_TEXT, wrap

_FIGSIZE = (7, 4.6)
# More samples would hide each other, and take longer to project.
_MAX_SAMPLES = 2000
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
    *,
    projections: bool = True,
    names: Sequence[Hashable] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the samples, the archetypes, and the model's paths between the archetypes.

    The paths are called geodesics, and outline the hull, which is the set of all mixtures. A
    sample's projection is its reconstruction on the hull. Up to 2,000 samples are drawn.

    With two features, contours of the density enclose 50, 80 and 95% of the samples. Data with more
    features are shown along their first two principal components, without contours.

    Parameters
    ----------
    model : estimator
        A fitted model, Pipeline or search.
    X : DataFrame or array-like of shape (n_samples, n_features)
        The samples, in the form that ``model`` accepts.
    projections : bool, default=True
        Whether to draw the projections.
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
    samples = _samples_to_draw(located, X)
    ax = axes_or_new(ax, _FIGSIZE)
    if samples.shape[1] == 2:
        centre = np.zeros(2)
        plane = np.eye(2)
        axis_names = located.feature_names()
        _draw_density_contours(ax, located.view, samples)
    else:
        centre = samples.mean(axis=0)
        plane = _principal_plane(samples - centre)
        axis_names = ["principal direction 1", "principal direction 2"]

    def in_plane(points: Array) -> Array:
        return (points - centre) @ plane

    _draw_samples(ax, in_plane(samples))
    if projections:
        _draw_projections(ax, in_plane(samples), in_plane(located.view.projections(samples)))

    archetypes = estimator.archetypes_
    geodesics = [
        in_plane(estimator.geodesic(archetypes[i], archetypes[j], _N_GEODESIC_POINTS))
        for i, j in _pairs_to_join(archetypes)
    ]
    ax.add_collection(LineCollection(geodesics, color="black", lw=1, label="geodesics"))
    _draw_archetypes(ax, in_plane(archetypes), located.archetype_labels(names))
    _label_axes(ax, axis_names)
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
    latent = view.latent_coordinates(_samples_to_draw(located, X))
    plane = _principal_plane(latent)

    ax = axes_or_new(ax, _FIGSIZE)
    _draw_shadows(ax, view.density_shadows(plane, latent))
    _draw_samples(ax, latent @ plane)
    _draw_archetypes(ax, view.latent_archetypes() @ plane, located.archetype_labels(names))
    _label_axes(ax, ["latent direction 1", "latent direction 2"])
    ax.set_aspect("equal")
    return ax


def _samples_to_draw(located: ModelInPipeline, X: ArrayLike) -> Array:
    """Return evenly spaced samples of X in the estimator's features, with no missing values."""
    samples = located.samples(X)
    if min(samples.shape) < 2:
        raise ValueError("This picture needs at least two rows and two features.")
    step = thinned(samples.shape[0], _MAX_SAMPLES).step
    return located.view.imputations(samples[::step])


def _principal_plane(X: Array) -> Array:
    """Return the two leading principal directions about the origin, as columns."""
    return principal_components(X, 2).components.T


def _pairs_to_join(archetypes: Array) -> list[tuple[int, int]]:
    """Return the pairs of archetypes between which a geodesic is drawn."""
    n_neighbours = _N_JOINED_NEIGHBOURS
    if len(archetypes) <= _MAX_FULLY_JOINED:
        n_neighbours = len(archetypes) - 1
    # Each archetype is nearest to itself.
    neighbours = cdist(archetypes, archetypes).argsort(axis=1)[:, 1 : 1 + n_neighbours]
    pairs = {(min(i, j), max(i, j)) for i, others in enumerate(neighbours) for j in others}
    return sorted(pairs)


def _draw_samples(ax: Axes, points: Array) -> None:
    scatter(ax, points, s=8, color=BLUE, alpha=0.5, lw=0, label="rows")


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


def _draw_archetypes(ax: Axes, points: Array, labels: list[Hashable]) -> None:
    """Mark the archetypes. If they are many, the marks are small and have no names."""
    are_few = len(points) <= MAX_LABELS
    size = 60 if are_few else 20
    scatter(
        ax, points, s=size, color=RED, marker="D", edgecolor="white", zorder=3, label="archetypes"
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
            **LITERAL_TEXT,
        )


def _label_axes(ax: Axes, axis_names: Sequence[Hashable]) -> None:
    """Name both axes, and add the legend."""
    x_name, y_name = axis_names
    ax.set_xlabel(wrap(x_name), **LITERAL_TEXT)
    ax.set_ylabel(wrap(y_name), **LITERAL_TEXT)
    ax.legend(**LEGEND_BESIDE)
