"""Draw the fixed filters for series, and set their thresholds from the training samples."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from rieaa._fitted.filters import Filters, responses_of
from rieaa._numerics.tensors import in_batches
from rieaa._parts.grid import Grid

# More kernels, dilations and thresholds classify a little better, and slow every prediction.
_N_KERNELS = 96
_N_DILATIONS = 10
_N_THRESHOLDS = 3
_N_TAPS = 9
# A kernel reads one channel, and on average up to this many others. One that read all of many
# channels would drown each in the rest.
_N_OTHER_CHANNELS = 1
# The thresholds are drawn among the responses at about this many points.
_N_PROBED_POINTS = 4096
# The width of a threshold's ramp, over the interquartile range of the responses. A wider one is
# smoother, but tells small differences apart less well.
_RAMP_WIDTH = 0.03
# A mostly flat series has no such range, so it is at least this fraction of the full range.
_MIN_RELATIVE_SPREAD = 1e-3
# This is added to each output's standard deviation, so that no constant output is scaled up.
_MIN_OUTPUT_STD = 1e-3


def new_filters(X: Tensor, grid: Grid, generator: torch.Generator) -> Filters:
    """Return the filters for series like X, which holds some clipped samples on the CPU."""
    series = grid.fold(X)[:, :, 0].transpose(1, 2)
    n_probed = _N_PROBED_POINTS // grid.width + 1
    dilations = _dilations(grid.width)
    kernels = []
    thresholds = []
    for dilation in dilations:
        drawn = _random_kernels(series, generator)
        probed = series[torch.randperm(len(series), generator=generator)[:n_probed]]
        responses = responses_of(probed, drawn, dilation).flatten(0, 1)
        # In units of the ramp's width, the filters need no further scale.
        ramp_widths = _RAMP_WIDTH * _spreads(responses)
        kernels.append(drawn / ramp_widths)
        points = torch.randint(len(responses), (_N_THRESHOLDS, _N_KERNELS), generator=generator)
        thresholds.append(responses.gather(0, points) / ramp_widths)

    all_kernels = torch.stack(kernels)
    all_thresholds = torch.stack(thresholds)
    ones = X.new_ones(Filters.n_outputs(all_thresholds))
    outputs = in_batches(Filters(dilations, all_kernels, all_thresholds, ones), X)
    gains = 1 / (outputs.std(dim=0, correction=0) + _MIN_OUTPUT_STD)
    return Filters(dilations, all_kernels, all_thresholds, gains)


def _dilations(length: int) -> list[int]:
    """Space the kernels' widths geometrically, from adjacent points up to the whole series."""
    widest = max((length - 1) / (_N_TAPS - 1), 1)
    return np.geomspace(1, widest, _N_DILATIONS).round().astype(int).tolist()


def _random_kernels(series: Tensor, generator: torch.Generator) -> Tensor:
    """Draw kernels of the shape (n_taps, n_channels, n_kernels), which ignore a constant level."""
    n_channels = series.shape[2]
    kernels = torch.randn(_N_TAPS, n_channels, _N_KERNELS, generator=generator, dtype=series.dtype)
    kernels -= kernels.mean(dim=0)
    draws = torch.rand(n_channels, _N_KERNELS, generator=generator, dtype=series.dtype)
    is_read = (draws == draws.amin(dim=0)) | (draws < _N_OTHER_CHANNELS / n_channels)
    # Channels may have different units, and each should count alike.
    channel_stds = series.std(dim=(0, 1), correction=0)
    channel_stds = torch.where(channel_stds > 0, channel_stds, 1)
    return kernels * is_read / channel_stds[:, None]


def _spreads(responses: Tensor) -> Tensor:
    """Return the interquartile range of each kernel's responses, which is never zero."""
    lowest, lower, upper, highest = np.quantile(responses.numpy(), [0, 0.25, 0.75, 1], axis=0)
    spreads = np.maximum(upper - lower, _MIN_RELATIVE_SPREAD * (highest - lowest))
    return torch.from_numpy(np.where(spreads > 0, spreads, 1)).to(responses.dtype)
