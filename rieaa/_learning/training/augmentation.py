"""Move images a little, so that training sees more of them."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional


def warped(rows: Tensor, shape: tuple[int, ...], changes: Tensor) -> Tensor:
    """Apply to each flat image an affine map, given as its (2, 3) difference from the identity."""
    images = rows.reshape(len(rows), -1, *shape[-2:])
    down, right = (
        (2 * torch.arange(side, dtype=rows.dtype, device=rows.device) + 1) / side - 1
        for side in shape[-2:]
    )
    pixels = torch.stack([right + 0 * down[:, None], down[:, None] + 0 * right], dim=2)
    grid = pixels + pixels @ changes[:, None, :, :2] + changes[:, None, None, :, 2]
    return functional.grid_sample(images, grid, "bilinear", "border", False).flatten(1)
