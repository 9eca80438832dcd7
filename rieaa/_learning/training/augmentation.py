"""Move images a little, so that training sees more of them."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional

from rieaa._numerics.images import ImageShape


def warped(rows: Tensor, shape: ImageShape, changes: Tensor) -> Tensor:
    """Apply to each flat image an affine map, given as its (2, 3) difference from the identity."""
    down, right = (
        (2 * torch.arange(side, dtype=rows.dtype, device=rows.device) + 1) / side - 1
        for side in (shape.height, shape.width)
    )
    pixels = torch.stack([right + 0 * down[:, None], down[:, None] + 0 * right], dim=2)
    grid = pixels + pixels @ changes[:, None, :, :2] + changes[:, None, None, :, 2]
    return shape.rows(functional.grid_sample(shape.planes(rows), grid, "bilinear", "border", False))
