"""What the user has asked for, and what follows from that without a look at the samples."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torch import nn

from rieaa._hulls import HULLS, Hull
from rieaa._numerics.images import ImageShape

# In a smaller image a stroke is about one pixel wide, which leaves no room for a deformation.
_MIN_DEFORMABLE_SIDE = 12
# Stands for "as in the default recipe". None cannot, because it is a valid value.
_SAME = object()


@dataclass(frozen=True)
class Request:
    """The estimator's parameters, some of which are still "auto"."""

    params: Mapping[str, Any]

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
    def hull_name(self) -> str:
        """The hull that was asked for, which under the default recipe may be "auto"."""
        return self.choose("hull", "auto", paper="star")

    @property
    def hull(self) -> Hull:
        """The hull to choose the settings for. Those of the curved hull serve every candidate."""
        return HULLS["curved" if self.hull_name == "auto" else self.hull_name]

    @property
    def image_shape(self) -> ImageShape | None:
        """How a sample folds into an image, if it does."""
        return None if self["image_shape"] is None else ImageShape.of(self["image_shape"])

    @property
    def shorter_side(self) -> int:
        """The shorter side of the images in pixels, or 1 for a table."""
        return 1 if self.image_shape is None else self.image_shape.shorter_side

    @property
    def has_deformable_images(self) -> bool:
        """Whether the samples are images that are large enough to be deformed."""
        return self.shorter_side >= _MIN_DEFORMABLE_SIDE

    @property
    def learns_from_deformations(self) -> bool:
        """Whether the flow is trained on deformed images, and not by likelihood."""
        if self.follows_paper or not self.has_deformable_images:
            return False
        if self["flow"] == "auto":
            return self.hull.learns_from_deformations
        return self["flow"] == "multiscale"

    @property
    def flow_kind(self) -> str | nn.Module:
        """The name of the built-in flow, or the user's module."""
        if self["flow"] != "auto":
            return self["flow"]
        is_published_image_fit = self.follows_paper and self.image_shape is not None
        return "multiscale" if is_published_image_fit or self.learns_from_deformations else "mlp"

    @property
    def flow_is_convolutional(self) -> bool:
        """Whether the flow has convolutions. A user's flow for images is taken to have them."""
        if isinstance(self.flow_kind, nn.Module):
            return self.image_shape is not None
        return self.flow_kind == "multiscale"
