"""Two-dimensional views of the hull, the density and the latent star."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from numpy.typing import ArrayLike
from scipy.spatial import ConvexHull
from scipy.spatial.distance import cdist

from rieaa._estimator import RiemannianArchetypalAnalysis
from rieaa._fitted.gaussians import Gaussians
from rieaa._fitted.star_density import StarDensity
from rieaa._numerics.arrays import Array
from rieaa._numerics.principal import principal_components
from rieaa._numerics.tensors import as_array, in_batches
from rieaa.inspection._view import View
from rieaa.plot._style import AS_TYPED, BESIDE, BLUE, MOST_LABELS, ORANGE, RED, axes_or_new, scatter

_MOST_ROWS = 2000


def hull(
    model: Any,
    X: ArrayLike,
    *,
    projections: bool = True,
    names: Sequence[Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw up to 2,000 rows, their projections, and geodesics between the archetypes.

    With two features, contours of the density enclose 50, 80 and 95% of the rows. Wider
    data are seen along their first two principal directions, without contours.

    Parameters
    ----------
    model : estimator
        A fitted model, Pipeline or search.
    X : DataFrame or array-like of shape (n_samples, n_features)
        The rows, as ``model`` takes them.
    projections : bool, default=True
        Also draw the projections.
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
    model, rows = view.model, _some_rows(view, X)
    ax = axes_or_new(ax, (7, 4.6))
    if rows.shape[1] == 2:
        centre, plane, axes = np.zeros(2), np.eye(2), view.names()
        _draw_contours(ax, model, rows)
    else:
        centre, axes = rows.mean(axis=0), ["principal direction 1", "principal direction 2"]
        plane = _plane(rows - centre)

    def seen(points: Array) -> Array:
        return (points - centre) @ plane

    scatter(ax, seen(rows), s=8, color=BLUE, alpha=0.5, lw=0, label="rows")
    if projections:
        landed = seen(model._projector().projections(rows))
        moves = list(np.stack([seen(rows), landed], axis=1))
        ax.add_collection(LineCollection(moves, color="0.8", lw=0.4, zorder=0))
        scatter(ax, landed, s=8, color=ORANGE, marker="x", lw=0.6, label="projections")
    curves = [seen(model.geodesic(*ends, 100)) for ends in _edges(model.archetypes_)]
    ax.add_collection(LineCollection(curves, color="black", lw=1, label="geodesics"))
    _draw_archetypes(ax, seen(model.archetypes_), view.archetype_labels(names), axes)
    return ax


def latent_star(
    model: Any, X: ArrayLike, *, names: Sequence[Any] | None = None, ax: Axes | None = None
) -> Axes:
    """Draw up to 2,000 rows after the flow, in their leading plane, with the density's star.

    The grey shape is the density's shadow on that plane, at the size that holds 95% of the rows.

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
    rows, fitted = _some_rows(view := View.of(model), X), view.model._model
    latent = as_array(in_batches(fitted.chart.flow, fitted.standardise(rows)))
    corners = as_array(in_batches(fitted.chart.flow, fitted.archetypes))
    plane = _plane(latent)

    ax = axes_or_new(ax, (7, 4.6))
    for points in _shadows(fitted.density, plane, latent, corners):
        outline = points[ConvexHull(points, qhull_options="QJ").vertices]
        shadow = ax.fill(outline[:, 0], outline[:, 1], color="0.87", zorder=0)[0]
    shadow.set_label("star")
    scatter(ax, latent @ plane, s=8, color=BLUE, alpha=0.5, lw=0, label="rows")
    axes = ["latent direction 1", "latent direction 2"]
    _draw_archetypes(ax, corners @ plane, view.archetype_labels(names), axes)
    ax.set_aspect("equal")
    return ax


def _shadows(
    density: Gaussians | StarDensity, plane: Array, latent: Array, corners: Array
) -> list[Array]:
    """Return, for each part of a density, points whose convex hull is its shadow."""
    angles = np.linspace(0, 2 * np.pi, 361)
    circle = np.c_[np.cos(angles), np.sin(angles)]
    if isinstance(density, Gaussians):
        # A Gaussian in the plane has 95% of its mass within 2.45 deviations.
        factors = np.linalg.inv(density.whitening) @ (density.directions @ plane)
        spreads = np.linalg.cholesky(factors.transpose(0, 2, 1) @ factors).transpose(0, 2, 1)
        return list((density.means @ plane)[:, None] + 2.45 * circle @ spreads)
    # A slice would miss the arms that lean out of the plane.
    directions = np.vstack([circle @ plane.T, latent, corners])
    directions /= np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-300)
    radii = as_array(in_batches(density.star, torch.from_numpy(directions)))
    gauges = np.linalg.norm(latent, axis=1) / radii[len(circle) :][: len(latent)]
    boundary = (directions * radii[:, None]) @ plane * np.quantile(gauges, 0.95)
    branches = (directions @ as_array(density.star.axes).T).argmax(axis=1)

    return [np.vstack([boundary[branches == j], np.zeros((3, 2))]) for j in np.unique(branches)]


def _some_rows(view: View, X: ArrayLike) -> Array:
    rows = view.rows(X)
    if min(rows.shape) < 2:
        raise ValueError("This picture needs at least two rows and two features.")
    return view.model._projector().imputations(rows[:: -(-rows.shape[0] // _MOST_ROWS)])


def _plane(rows: Array) -> Array:
    return principal_components(rows, 2).components.T


def _edges(archetypes: Array) -> list[Array]:
    """Join every pair of a few archetypes; join many only to their nearest."""
    nearest = cdist(archetypes, archetypes).argsort(axis=1)[:, 1 : 6 if len(archetypes) <= 6 else 3]
    pairs = {(min(i, j), max(i, j)) for i, others in enumerate(nearest) for j in others}
    return [archetypes[list(pair)] for pair in sorted(pairs)]


def _draw_contours(ax: Axes, model: RiemannianArchetypalAnalysis, rows: Array) -> None:
    margin = 0.15 * np.ptp(rows, axis=0) + 1e-9
    sides = np.linspace(rows.min(axis=0) - margin, rows.max(axis=0) + margin, 150).T
    grid = np.stack(np.meshgrid(*sides), axis=-1)
    log_densities = model._projector().log_densities
    levels = np.unique(np.quantile(log_densities(rows), [0.05, 0.2, 0.5]))
    heights = log_densities(grid.reshape(-1, 2)).reshape(grid.shape[:2])
    ax.contour(*sides, heights, levels, colors="0.45", linewidths=0.8, linestyles="dashed")
    ax.plot([], [], color="0.45", lw=0.8, linestyle="dashed", label="density")


def _draw_archetypes(ax: Axes, points: Array, labels: list[Any], axes: list[Any]) -> None:
    """Finish a picture with the archetypes, the axes' names and the legend."""
    few = len(points) <= MOST_LABELS
    marker: dict[str, Any] = {"color": RED, "marker": "D", "edgecolor": "white", "zorder": 3}
    scatter(ax, points, s=60 if few else 20, label="archetypes", **marker)
    for label, point in zip(map(str, labels), points if few else [], strict=False):
        ax.annotate(label, point, (6, 6), textcoords="offset points", weight="bold", **AS_TYPED)
    ax.set_xlabel(axes[0], **AS_TYPED)
    ax.set_ylabel(axes[1], **AS_TYPED)
    ax.legend(**BESIDE)
