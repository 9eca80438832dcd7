"""A lift before training."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from rieaa._fitted.lift import Convolutions, Ensemble, Lift, SoftClip
from rieaa._inputs.rows import Rows
from rieaa.flows._base import random_weights, zeros


def new_lift(rows: Rows, image_shape: tuple[int, ...], seed: int) -> Lift:
    """Build eight small networks for a table, or one convolutional network for images."""
    generator, n_members = torch.Generator().manual_seed(seed), 1 if image_shape else 8

    if image_shape:
        stem = _new_stem(image_shape, generator)
        sizes = [stem(zeros(1, rows.width)).shape[1], 128, 32]
    else:
        stem, sizes = None, [2 * rows.width, 48, 48, 12]
    weights = [
        torch.stack([random_weights(shape, generator).T for _ in range(n_members)]).contiguous()
        for shape in zip(sizes[1:], sizes, strict=False)
    ]
    ensemble = Ensemble(weights, [zeros(n_members, 1, size) for size in sizes[1:]])
    return Lift(_soft_clip(rows, bool(image_shape)), stem, ensemble, 1 + zeros(n_members, 1, 1))


def _soft_clip(rows: Rows, images: bool) -> SoftClip:
    """Draw each column in beyond three of its deviations, and bring it to a common scale."""
    mean = torch.from_numpy(rows.summary.mean / rows.deviation)
    centre, ones = 0 * mean if rows.standardise else mean, torch.ones_like(mean)
    if images:
        # Convolutions need all pixels on one scale, with their mean image put back.
        centre, reach, gain = centre - (mean - mean.mean()), 100 * ones, ones
    else:
        spread = torch.from_numpy(rows.summary.variances).sqrt() / rows.deviation + 1e-12
        reach = 3 * spread
        left = SoftClip(0 * ones, reach, ones)(rows.overview).std(dim=0, correction=0)
        # No column counts for more than a typical one, whatever its unit.
        typical = spread[spread > 1e-12].quantile(0.5) if (spread > 1e-12).any() else ones
        gain = (spread / typical).clamp(max=1) / torch.maximum(left, spread / 4)
    return SoftClip(centre * rows.unit, reach * rows.unit, gain / rows.unit)


def _new_stem(image_shape: tuple[int, ...], generator: torch.Generator) -> Convolutions:
    """Add layers until the image is no more than four pixels across."""
    shape, side = (math.prod(image_shape[:-2]), *image_shape[-2:]), max(image_shape[-2:])
    weights: list[Tensor] = []
    channels = shape[0]
    while side > 4:
        stride = Convolutions.stride(len(weights), side)
        size = 5 if stride == 2 and not weights else 3
        wider = min(2 * channels, 64) if weights else 16 * stride
        weights.append(math.sqrt(2) * random_weights((wider, channels, size, size), generator))
        channels, side = wider, -(-side // stride)
    return Convolutions(shape, weights, [zeros(len(weight)) for weight in weights])
