"""Move images a little, so that training sees more of them."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional


def shifted(rows: Tensor, shape: tuple[int, ...], moves: Tensor) -> Tensor:
    """Move each flat image by whole pixels, down and right, with its edge repeated."""
    height, width = shape[-2:]
    down, right = (
        (torch.arange(side, device=rows.device) + moves[:, axis, None]).clamp(0, side - 1)
        for axis, side in enumerate((height, width))
    )
    sources = (down[:, :, None] * width + right[:, None]).reshape(len(rows), 1, -1)
    images = rows.reshape(len(rows), -1, height * width)
    return torch.gather(images, 2, sources.expand(images.shape)).flatten(1)


def warped(rows: Tensor, shape: tuple[int, ...], changes: Tensor) -> Tensor:
    """Apply to each flat image an affine map, given as its (2, 3) difference from the identity."""
    images = rows.reshape(len(rows), -1, *shape[-2:])
    maps = changes + torch.eye(2, 3, dtype=rows.dtype, device=rows.device)
    grid = functional.affine_grid(maps, list(images.shape), False)
    return functional.grid_sample(images, grid, "bilinear", "border", False).flatten(1)
