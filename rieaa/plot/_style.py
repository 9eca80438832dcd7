"""Colours, names and axes shared by the pictures."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array

from rieaa.inspection._view import View

BLUE, ORANGE, GREEN, RED = "#0072B2", "#E69F00", "#009E73", "#D55E00"
_PALETTE = [BLUE, ORANGE, GREEN, "#CC79A7", "#56B4E9", RED, "#F0E442"]
# Text properties that keep `$` and `_` from being read as mathematics.
AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}
MOST_LABELS = 20
_MOST_TICKS = 30
BESIDE: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "frameon": False}


def axes_or_new(ax: Axes | None, size: tuple[float, float] = (6, 4.2)) -> Axes:
    """Return the given axes, or those of a new figure."""
    return pyplot.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def colours(count: int) -> np.ndarray:
    """Return one RGBA colour for each group. Beyond seven, the hues come again, light and dark."""
    hues = to_rgba_array(_PALETTE)
    light, dark = 0.35 * hues + 0.65, hues * [0.5, 0.5, 0.5, 1]
    return np.resize(np.vstack([hues, dark, light]), (count, 4))


def archetype_names(view: View, names: Sequence[Any] | None) -> list[str]:
    """Use the given names, or else the archetypes' numbers, after their class if they have one."""
    labels = view.archetype_labels(names)
    if names is not None or not view.model._labelled:
        return list(map(str, labels))
    return [f"{class_name(label)} ({j})" for j, label in enumerate(view.model.archetype_classes_)]


def class_name(label: Any) -> str:
    """Write a class so that it cannot be taken for an archetype's number."""
    return f"class {label}" if str(label).isdigit() else str(label)


def thinned(count: int, most: int = MOST_LABELS) -> range:
    """Return as many evenly spaced positions as can carry a readable label."""
    return range(0, count, -(-count // most))


def name_ticks(axis: Any, names: Sequence[Any], first: float = 0) -> None:
    """Label an axis with names, thinning and slanting them where they would collide."""
    shown = thinned(len(names), _MOST_TICKS)
    labels = [str(names[i]) for i in shown]
    crowded = axis.axis_name == "x" and sum(map(len, labels)) > 30
    slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    axis.set_ticks([first + i for i in shown], labels, **AS_TYPED, **slant)


def heat_map(
    values: np.ndarray,
    columns: Sequence[Any],
    rows: Sequence[Any],
    label: str,
    ax: Axes,
    most: float = np.inf,
) -> None:
    """Draw signed values, with their first axis across. Colours stop changing at ``most``."""
    limit = min(np.abs(values).max() or 1.0, most)
    style: dict[str, Any] = {"aspect": "auto", "interpolation": "nearest"}
    image = ax.imshow(values.T, "RdBu_r", vmin=-limit, vmax=limit, **style)
    name_ticks(ax.xaxis, columns)
    name_ticks(ax.yaxis, rows)
    ax.figure.colorbar(image, ax=ax, label=label, extend="both" if limit == most else "neither")


def write_cells(ax: Axes, texts: Sequence[Sequence[str]], dark: np.ndarray, offset: float) -> None:
    """Write on a heat map whose first axis runs across, in white on its dark cells."""
    for (across, down), is_dark in np.ndenumerate(dark):
        text = texts[across][down]
        size, colour = 8 if len(text) < 15 or "\n" in text else 6, "white" if is_dark else "black"
        place = across + offset, down + offset
        ax.text(*place, text, color=colour, size=size, ha="center", va="center", **AS_TYPED)


def side_legend(ax: Axes, handles: Sequence[Any], names: Sequence[Any], title: str) -> None:
    """Put a legend beside the axes, thinned if it is long."""
    shown = thinned(len(names), _MOST_TICKS)
    # Legends drop labels that start with an underscore, so the texts are set afterwards.
    keys, blanks = [handles[i] for i in shown], ["-"] * len(shown)
    legend = ax.legend(keys, blanks, title=title, ncols=1 + (len(shown) > 12), **BESIDE)
    for text, i in zip(legend.get_texts(), shown, strict=True):
        text.set(text=str(names[i]), **AS_TYPED)


def scatter(ax: Axes, points: np.ndarray, **style: Any) -> Any:
    """Scatter points of shape (n, 2)."""
    return ax.scatter(points[:, 0], points[:, 1], **style)


def scatter_groups(ax: Axes, points: np.ndarray, groups: Any, title: str) -> None:
    """Scatter rows, with a colour and a marker for each group."""
    names, numbers = np.unique(np.asarray(groups), return_inverse=True)
    if len(numbers) != len(points):
        raise ValueError(f"There are {len(points)} rows, but {len(numbers)} labels.")
    handles = [
        scatter(ax, points[numbers == i], s=12, color=colour, marker="os^Dv"[i % 5], lw=0)
        for i, colour in enumerate(colours(len(names)))
    ]
    side_legend(ax, handles, names.tolist(), title)
