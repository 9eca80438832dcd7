"""The parts of a class head before training."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from rieaa._fitted.class_head import Convolutions, Directions, Ensemble, SoftClip
from rieaa._inputs.samples import Samples
from rieaa._numerics.images import ImageShape
from rieaa._numerics.principal import principal_components
from rieaa.flows._base import random_weights, zeros

# Networks read a wider table by its leading directions. The linear part reads all its columns.
_MOST_COLUMNS, _N_DIRECTIONS = 300, 64
# Columns keep their sizes, which may say which ones matter, up to this multiple of a typical one.
_MOST_SAY = 1.5


def new_ensemble(sizes: list[int], n_networks: int, generator: torch.Generator) -> Ensemble:
    """Build networks with layers of these sizes, whose outputs start at zero."""
    weights = [
        torch.stack([random_weights(shape, generator).T for _ in range(n_networks)]).contiguous()
        for shape in zip(sizes[1:-1], sizes, strict=False)
    ]
    biases = [zeros(n_networks, 1, size) for size in sizes[1:]]
    return Ensemble([*weights, zeros(n_networks, *sizes[-2:])], biases)


def soft_clip(rows: Samples, images: bool) -> SoftClip:
    """Bring the columns to a common scale, and draw each in beyond three of its steps.

    A column's step is the typical distance from its median, among the entries that differ from
    it. That is about the deviation of a number, and 1 for an indicator, however rare.
    """
    mean = torch.from_numpy(rows.summary.mean / rows.std)
    centre, ones = 0 * mean if rows.standardise else mean, torch.ones_like(mean)
    if images:
        # Convolutions need all pixels on one scale, with their mean image put back.
        centre, reach, gain = centre - (mean - mean.mean()), 100 * ones, ones
    else:
        distances = rows.subsample - rows.subsample.median(dim=0).values
        n_moved = distances.count_nonzero(dim=0)
        steps = (distances.square().sum(dim=0).double() / n_moved.clamp(min=1)).sqrt()
        typical = steps[n_moved > 0].quantile(0.5) if n_moved.any() else ones
        reach, gain = 3 * steps.maximum(typical), 1 / (steps / _MOST_SAY).maximum(typical)
    return SoftClip(
        centre * rows.std_in_flow_units,
        reach * rows.std_in_flow_units,
        gain / rows.std_in_flow_units,
    )


def new_stem(
    clipped: Tensor, image_shape: ImageShape | None, generator: torch.Generator
) -> Convolutions | Directions | None:
    """Return what makes the networks' features, given some clipped rows on the CPU."""
    if image_shape:
        return _new_convolutions(image_shape, generator)
    if clipped.shape[1] <= _MOST_COLUMNS:
        return None
    directions = torch.from_numpy(
        principal_components(clipped.numpy(), _N_DIRECTIONS, n_iter=1).components.T
    ).float()
    return Directions(directions / (float((clipped @ directions).square().mean()) ** 0.5 or 1.0))


def _new_convolutions(image: ImageShape, generator: torch.Generator) -> Convolutions:
    """Add layers until the image is no more than four pixels across."""
    channels, side = image.channels, max(image.height, image.width)
    weights: list[Tensor] = []
    while side > 4:
        stride = Convolutions.stride(len(weights), side)
        size = 5 if stride == 2 and not weights else 3
        wider = min(2 * channels, 64) if weights else 16 * stride
        weights.append(math.sqrt(2) * random_weights((wider, channels, size, size), generator))
        channels, side = wider, -(-side // stride)
    biases = [zeros(len(weight)) for weight in weights]
    return Convolutions(image[:3], weights, biases, image.channels_last)
