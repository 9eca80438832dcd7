"""The coupling of the flow for series."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional

from rieaa.flows._coupling import ChannelCoupling, initial_layers


class EvenOddCoupling(ChannelCoupling):
    """Shift every second point of a series by a convolutional function of the points in between.

    The points move whose position is ``parity`` modulo 2. Series have the layout
    (n_series, 1, n_timepoints, channels), and each weight has the shape
    (n_outputs, kernel_size, n_inputs).

    The function reads the points relative to their mean, so the baseline of a series passes through
    the whole flow linearly.
    """

    def _shifted(self, x: Tensor, sign: int) -> Tensor:
        n_series, _, length, channels = x.shape
        is_odd = length % 2 == 1
        if is_odd:
            x = functional.pad(x, (0, 0, 0, 1))
        # Each pair of points becomes one pixel, whose two halves are the even and the odd point.
        # The series become the rows of a single image, which torch convolves faster than a batch.
        pairs = x.reshape(1, n_series, -1, 2 * channels)
        shifted = super()._shifted(pairs, sign).reshape(n_series, 1, -1, channels)
        return shifted[:, :, :length] if is_odd else shifted

    def _network(self, resting: Tensor) -> Tensor:
        return super()._network(resting - resting.mean(dim=2, keepdim=True))

    def _kernel(self, weight: Tensor) -> Tensor:
        return weight[:, None].permute(0, 3, 1, 2)


def new_even_odd_coupling(
    parity: int, channels: int, width: int, generator: torch.Generator
) -> EvenOddCoupling:
    """Build a coupling with two hidden layers of ``width`` channels."""
    shapes = [(width, 3, channels), (width, 3, width), (channels, 3, width)]
    return EvenOddCoupling(parity, *initial_layers(shapes, generator))
