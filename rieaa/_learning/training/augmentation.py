"""Move images a little, so that training sees more of them."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional

from rieaa._parts.grid import Grid

# The shape of the affine map that warps one image.
WARP_SHAPE = (2, 3)


def warped(X: Tensor, grid: Grid, changes: Tensor) -> Tensor:
    """Apply to each flat image an affine map, given as its (2, 3) difference from the identity."""
    images = grid.fold(X)
    centres = _pixel_centres(images)
    linear_changes = changes[:, None, :, :2]
    translations = changes[:, None, None, :, 2]
    return grid.flatten(_read_at(images, centres + centres @ linear_changes + translations))


def displaced(images: Tensor, field: Tensor) -> Tensor:
    """Move the pixels of images by a field of two channels, in fractions of their sides."""
    return _read_at(images, _pixel_centres(images) + 2 * field.permute(0, 2, 3, 1))


def _read_at(images: Tensor, positions: Tensor) -> Tensor:
    """Interpolate the images at some positions. Beyond their edges, they continue as they end."""
    return functional.grid_sample(
        images, positions, mode="bilinear", padding_mode="border", align_corners=False
    )


def _pixel_centres(images: Tensor) -> Tensor:
    """Return the (x, y) of each pixel's centre, in a frame from −1 to 1."""
    height, width = images.shape[2:]
    x = _centres_along(width, images).expand(height, width)
    y = _centres_along(height, images)[:, None].expand(height, width)
    return torch.stack([x, y], dim=2)


def _centres_along(length: int, like: Tensor) -> Tensor:
    return (2 * torch.arange(length, dtype=like.dtype, device=like.device) + 1) / length - 1
