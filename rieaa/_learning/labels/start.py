"""Build the parts of a class head as they are before training."""

from __future__ import annotations

import math
from itertools import pairwise

import torch
from torch import Tensor

from rieaa._fitted.class_head import Convolutions, Directions, Ensemble, SoftClip
from rieaa._inputs.samples import Samples
from rieaa._numerics.principal import principal_components
from rieaa._parts.grid import Grid
from rieaa.flows._base import random_weights, zeros

# With more features than this, the networks read only that many principal components, which is
# faster and overfits less. The linear part still reads every feature.
_MAX_FEATURES = 300
_N_COMPONENTS = 64

# A feature's tails are drawn in beyond this many of its spreads. Fewer tame outliers better, but
# distort ordinary values.
_REACH_IN_SPREADS = 3
# Pixels have no long tails, so their reach, in standard deviations, leaves them almost unchanged.
_PIXEL_REACH = 100
# A feature's scale may say how much it matters, so it is kept up to this multiple of the median
# spread. More would let the choice of units decide.
_MAX_RELATIVE_SPREAD = 1.5

# Convolutions are added until the image is at most this many pixels across.
_MAX_OUTPUT_SIDE = 4
# The first layer has this many channels times its stride. Each later one doubles them, up to that
# many. More channels are more accurate, and slower.
_FIRST_CHANNELS = 16
_MAX_CHANNELS = 64
# A first layer that skips pixels has the larger kernel, so that its windows overlap well.
_KERNEL_SIZE = 3
_STRIDED_FIRST_KERNEL_SIZE = 5
# A kernel for series has about as many taps as one for images, in a single row.
_SERIES_KERNEL_SIZE = 7
# A ReLU halves the mean square of its inputs, which this factor on the weights makes up for.
_RELU_GAIN = math.sqrt(2)


def new_ensemble(layer_sizes: list[int], n_networks: int, generator: torch.Generator) -> Ensemble:
    """Build networks whose outputs start at zero. The first size is the number of inputs."""
    *hidden_shapes, output_shape = pairwise(layer_sizes)
    weights = []
    for n_inputs, n_outputs in hidden_shapes:
        draws = [random_weights((n_outputs, n_inputs), generator).T for _ in range(n_networks)]
        weights.append(torch.stack(draws).contiguous())
    weights.append(zeros(n_networks, *output_shape))
    biases = [zeros(n_networks, 1, size) for size in layer_sizes[1:]]
    return Ensemble(weights, biases)


def soft_clip(samples: Samples, is_on_grid: bool) -> SoftClip:
    """Return the map that centres the features, scales them alike, and draws in their tails."""
    # These are in the units of ``samples.subsample``, and converted to the flow's at the end.
    mean = torch.from_numpy(samples.summary.mean / samples.std)
    centre = torch.zeros_like(mean) if samples.standardise else mean
    if is_on_grid:
        # Convolutions need all pixels on one scale, so the mean image is put back.
        centre = centre - (mean - mean.mean())
        reach = torch.full_like(mean, _PIXEL_REACH)
        gain = torch.ones_like(mean)
    else:
        spreads, median_spread = _spreads(samples.subsample)
        reach = _REACH_IN_SPREADS * spreads.maximum(median_spread)
        gain = 1 / (spreads / _MAX_RELATIVE_SPREAD).maximum(median_spread)
    unit = samples.std_in_flow_units
    return SoftClip(centre * unit, reach * unit, gain / unit)


def new_stem(
    X: Tensor, grid: Grid | None, generator: torch.Generator
) -> Convolutions | Directions | None:
    """Return the map from samples to the networks' inputs, given some clipped ones on the CPU.

    A table with few features needs none.
    """
    if grid is not None:
        return _new_convolutions(grid, generator)
    if X.shape[1] > _MAX_FEATURES:
        return _principal_directions(X)
    return None


def _spreads(X: Tensor) -> tuple[Tensor, Tensor]:
    """Return each feature's spread, and the median spread of the features that vary.

    The spread is the root mean square distance from the median, among the values that differ from
    it. That is about the standard deviation of a continuous feature, and is 1 for an indicator,
    however rare.
    """
    distances = X - X.median(dim=0).values
    n_differing = distances.count_nonzero(dim=0)
    spreads = (distances.square().sum(dim=0).double() / n_differing.clamp(min=1)).sqrt()
    varies = n_differing > 0
    if not varies.any():
        return spreads, spreads.new_ones(())
    return spreads, spreads[varies].quantile(0.5)


def _principal_directions(X: Tensor) -> Directions:
    """Project onto the leading principal components, scaled to a root mean square of 1."""
    components = principal_components(X.numpy(), _N_COMPONENTS, n_iter=1).components
    directions = torch.from_numpy(components.T).float()
    scale = float((X @ directions).square().mean()) ** 0.5
    if scale == 0:
        return Directions(directions)
    return Directions(directions / scale)


def _new_convolutions(grid: Grid, generator: torch.Generator) -> Convolutions:
    """Add layers, which shrink the image and widen its channels, until it is small."""
    n_inputs = grid.channels
    side = max(grid.height, grid.width)
    weights: list[Tensor] = []
    while side > _MAX_OUTPUT_SIDE:
        depth = len(weights)
        stride = Convolutions.stride(depth, side)
        if depth == 0:
            n_outputs = _FIRST_CHANNELS * stride
            kernel_size = _STRIDED_FIRST_KERNEL_SIZE if stride > 1 else _KERNEL_SIZE
        else:
            n_outputs = min(2 * n_inputs, _MAX_CHANNELS)
            kernel_size = _KERNEL_SIZE
        kernel_shape = (1, _SERIES_KERNEL_SIZE) if grid.is_series else (kernel_size, kernel_size)
        weight_shape = (n_outputs, n_inputs, *kernel_shape)
        weights.append(_RELU_GAIN * random_weights(weight_shape, generator))
        n_inputs = n_outputs
        side = math.ceil(side / stride)
    biases = [zeros(len(weight)) for weight in weights]
    shape = (grid.channels, grid.height, grid.width)
    return Convolutions(shape, weights, biases, grid.channels_last)
