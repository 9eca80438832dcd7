"""Fixed convolutions, whose pooled responses are what the class head's ridge reads of a series.

The idea is that of MiniRocket (Dempster, Schmidt and Webb 2021): a linear model on many untrained
filters needs far fewer labelled series than a trained network does.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from rieaa._numerics.tensors import sliding_windows

# Each response is pooled twice: evenly over time, and with a weight that tells early from late.
_N_POOLINGS = 2


class Filters(nn.Module):
    """Measures how often, and how early, each kernel's response exceeds each of its thresholds.

    Parameters
    ----------
    dilations : sequence of int
        The spacing of the kernels' taps, for each group of kernels.
    kernels : Tensor of shape (n_dilations, n_taps, n_channels, n_kernels)
    thresholds : Tensor of shape (n_dilations, n_thresholds, n_kernels)
        A response counts in full from 0.5 above a threshold, and not at all from 0.5 below it. That
        short ramp keeps the outputs continuous in the series.
    gains : Tensor of shape (n_outputs,)
        The factors that bring the outputs to one scale.
    """

    kernels: Tensor
    thresholds: Tensor
    gains: Tensor

    def __init__(
        self, dilations: Sequence[int], kernels: Tensor, thresholds: Tensor, gains: Tensor
    ) -> None:
        super().__init__()
        self.dilations = list(dilations)
        self.register_buffer("kernels", kernels)
        self.register_buffer("thresholds", thresholds)
        self.register_buffer("gains", gains)

    @staticmethod
    def n_outputs(thresholds: Tensor) -> int:
        """Return the number of outputs of the filters that have these thresholds."""
        return _N_POOLINGS * thresholds.numel()

    def forward(self, X: Tensor) -> Tensor:
        """Return the outputs for flat series, which are computed in float32."""
        n_channels = self.kernels.shape[2]
        series = X.float().unflatten(1, (n_channels, -1)).transpose(1, 2)
        pooling = _pooling_weights(series)
        pooled = []
        for group, dilation in enumerate(self.dilations):
            responses = responses_of(series, self.kernels[group], dilation)
            for thresholds in self.thresholds[group]:
                excess = (responses - thresholds).clamp_(-0.5, 0.5)
                pooled.append((pooling @ excess).flatten(1))
        return (torch.cat(pooled, dim=1) * self.gains).to(X.dtype)


def responses_of(series: Tensor, kernels: Tensor, dilation: int) -> Tensor:
    """Convolve series of the shape (n_series, n_timepoints, n_channels) with some kernels."""
    return sliding_windows(series, len(kernels), dilation) @ kernels.flatten(0, 1)


def _pooling_weights(series: Tensor) -> Tensor:
    """Return a constant and half a period of a cosine, as rows over the time points."""
    length = series.shape[1]
    times = (torch.arange(length, dtype=series.dtype, device=series.device) + 0.5) / length
    return torch.stack([torch.ones_like(times), torch.cos(math.pi * times)]) / length
