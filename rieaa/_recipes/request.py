"""What the user has asked for, and what follows from that without a look at the samples."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torch import nn

from rieaa._hulls import HULLS, Hull
from rieaa._inputs.known_archetypes import KnownArchetypes
from rieaa._inputs.series import grid_of
from rieaa._parts.grid import Grid
from rieaa._runtime.threads import is_large

# On a smaller grid a stroke or a peak is about one point wide, which leaves no room for a
# deformation.
_MIN_DEFORMABLE_SIDE = 12
# Stands for "as in the default recipe". None cannot, because it is a valid value.
_SAME = object()


@dataclass(frozen=True)
class Request:
    """The estimator's parameters, some of which are still "auto"."""

    params: Mapping[str, Any]
    n_features: int

    def __getitem__(self, name: str) -> Any:
        return self.params[name]

    def choose(self, name: str, default: Any, *, paper: Any = _SAME) -> Any:
        """Return the user's value of a parameter. For "auto", return that of the recipe."""
        if self[name] != "auto":
            return self[name]
        if self.follows_paper and paper is not _SAME:
            return paper
        return default

    @property
    def follows_paper(self) -> bool:
        """Whether the recipe is the published one."""
        return self["recipe"] == "paper"

    @property
    def known_archetypes(self) -> KnownArchetypes:
        """The archetypes that are given, which may be none."""
        return KnownArchetypes.of(self["archetypes"], self.n_features)

    @property
    def hull(self) -> Hull:
        """The hull to choose the settings for. Those of the curved hull serve every candidate."""
        return HULLS[self.choose("hull", "curved", paper="star")]

    @property
    def grid(self) -> Grid | None:
        """How a sample folds into an image or a series, if it does."""
        return grid_of(self.params, self.n_features)

    @property
    def is_series(self) -> bool:
        """Whether the samples are series."""
        return self["series_shape"] is not None

    @property
    def side(self) -> int:
        """The length of the series, the shorter side of the images, or 1 for a table."""
        return 1 if self.grid is None else self.grid.side

    @property
    def is_deformable(self) -> bool:
        """Whether the samples are images or series that are large enough to be deformed."""
        return self.side >= _MIN_DEFORMABLE_SIDE

    @property
    def learns_from_deformations(self) -> bool:
        """Whether the flow is trained on deformed samples, and not by likelihood."""
        if self.follows_paper or not self.is_deformable:
            return False
        if self["flow"] == "auto":
            return self.hull.learns_from_deformations
        return self["flow"] == "multiscale"

    @property
    def flow_kind(self) -> str | nn.Module:
        """The name of the built-in flow, or the user's module."""
        if self["flow"] != "auto":
            return self["flow"]
        is_published_on_grid = self.follows_paper and self.grid is not None
        return "multiscale" if is_published_on_grid or self.learns_from_deformations else "mlp"

    @property
    def flow_is_convolutional(self) -> bool:
        """Whether the flow has convolutions. A user's flow on a grid is taken to have them."""
        if isinstance(self.flow_kind, nn.Module):
            return self.grid is not None
        return self.flow_kind == "multiscale"

    def is_large_work(self, n_samples: int) -> bool:
        """Tell whether work on this many samples at once gains from several threads."""
        convolves_images = self.flow_is_convolutional and not self.is_series
        return is_large(n_samples, self.n_features, convolves_images)
