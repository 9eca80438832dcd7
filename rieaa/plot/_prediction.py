"""The picture of why one row got its class."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from rieaa._inputs.validation import check_point
from rieaa._numerics.arrays import Array
from rieaa.inspection._view import View
from rieaa.plot._archetypes import image_rows
from rieaa.plot._style import AS_TYPED, BLUE, ORANGE, archetype_names, axes_or_new, name_ticks

_MOST_ARCHETYPES, _MOST_FEATURES = 5, 8


def class_weights(model: Any, x: ArrayLike, *, ax: Axes | None = None) -> Axes:
    """Draw why one row got its class.

    Above are the row, up to five archetypes with their weights and classes, and the point that
    the weights make. Below are the class sums that decide, beside those of the paper's β and β̃.
    """
    view = View.of(model)
    model, row = view.model, check_point(view.model, view.point(x))
    projector, places = model._projector(), np.arange(len(model.classes_))
    ax = axes_or_new(ax, (8, 6))
    ax.plot(places, projector.class_weights(row)[0], "kD", label="the model's weights")
    for kind, name, shift, colour in (
        ("ram", "before iso-correction", -0.2, BLUE),
        ("iso", "after", 0.2, ORANGE),
    ):
        sums = copy.copy(model).set_params(weights=kind)._projector().class_weights(row)[0]
        ax.bar(places + shift, sums, 0.4, color=colour, label=name)
    name_ticks(ax.xaxis, model.classes_.tolist())
    ax.set(xlabel="class" if model._labelled else "archetype", ylim=(0, 2.8), yticks=[0, 0.5, 1])
    ax.set_ylabel("summed weight", y=0.18)
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines["left"].set_bounds(0, 1)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 0.37), ncols=3, frameon=False)

    (weights,), names = projector.weights(row), archetype_names(model)
    shown = [j for j in np.argsort(-weights)[:_MOST_ARCHETYPES] if weights[j] >= 0.005]
    points = np.vstack([row, model.archetypes_[shown], projector.projections(row)])
    titles = ["the row", *(f"{weights[j]:.2f} ×\n{names[j]}" for j in shown), "their point"]
    _draw_points(view, points, titles, ax.inset_axes((0.0, 0.48, 1.0, 0.44)))
    return ax


def _draw_points(view: View, points: Array, titles: list[str], ax: Axes) -> None:
    """Draw points side by side: as images, or by the features in which they differ most."""
    values, archetypes = view.shown(points), view.shown(view.model.archetypes_)
    if view.model.image_shape is not None:
        image_rows({"": values}, view.model.image_shape, ax=ax)
    else:
        everything = np.vstack([values, archetypes])
        scores = (values - everything.mean(axis=0)) / (everything.std(axis=0) + 1e-300)
        marked = np.sort(np.argsort(-scores.std(axis=0), kind="stable")[:_MOST_FEATURES])
        extent = (0, len(points), len(marked), 0)
        ax.imshow(scores[:, marked].T, "RdBu_r", vmin=-4, vmax=4, aspect="auto", extent=extent)
        for (i, j), value in np.ndenumerate(values[:, marked]):
            ax.text(i + 0.5, j + 0.5, f"{value:.3g}", ha="center", va="center")
        names = view.shown_names()
        name_ticks(ax.yaxis, [names[j] for j in marked], first=0.5)
    ax.set_xticks(np.arange(len(points)) + 0.5, titles, **AS_TYPED)
    ax.xaxis.tick_top()
