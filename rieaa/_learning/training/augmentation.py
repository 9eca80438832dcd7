"""Move images a little, so that training sees more of them."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional

from rieaa._numerics.images import ImageShape


def warped(rows: Tensor, shape: ImageShape, changes: Tensor) -> Tensor:
    """Apply to each flat image an affine map, given as its (2, 3) difference from the identity."""
    images = shape.to_images(rows)
    pixels = _pixels(images)
    grid = pixels + pixels @ changes[:, None, :, :2] + changes[:, None, None, :, 2]
    return shape.to_flat(functional.grid_sample(images, grid, "bilinear", "border", False))


def displaced(images: Tensor, field: Tensor) -> Tensor:
    """Move the pixels of images by a field of two channels, in shares of their sides."""
    grid = _pixels(images) + 2 * field.permute(0, 2, 3, 1)
    return functional.grid_sample(images, grid, "bilinear", "border", False)


def _pixels(images: Tensor) -> Tensor:
    """Return the centre of each pixel, in a frame from −1 to 1."""
    down, right = (
        (2 * torch.arange(side, dtype=images.dtype, device=images.device) + 1) / side - 1
        for side in images.shape[2:]
    )
    return torch.stack([right + 0 * down[:, None], down[:, None] + 0 * right], dim=2)
