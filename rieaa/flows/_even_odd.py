"""The coupling of the flow for series: the checkerboard of a single row."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn import functional

from rieaa._numerics.tensors import sliding_windows
from rieaa.flows._base import Flow, layers_of, parameters, random_weights, zeros

_KERNEL_SIZE = 3


class EvenOddCoupling(Flow):
    """Shift every second point of a series by a convolutional function of the points in between.

    The points *move* whose position is ``parity`` modulo 2, and the others *rest*. Series have the
    layout (n_series, 1, n_timepoints, channels), and each weight has the shape
    (n_outputs, kernel_size, n_inputs).

    Unlike those of a checkerboard, the resting points form a grid of their own. Convolving only
    that grid takes half the work and reaches twice as far. The activation is SiLU, because tanh
    would saturate on a tall peak. The function reads the points relative to their mean, so the
    baseline of a series passes through the whole flow linearly.
    """

    def __init__(self, parity: int, weights: Sequence[Tensor], biases: Sequence[Tensor]) -> None:
        super().__init__()
        self.parity = parity
        self.weights = parameters(weights)
        self.biases = parameters(biases)

    def forward(self, x: Tensor) -> Tensor:
        return self._shifted(x, sign=1)

    def inverse(self, z: Tensor) -> Tensor:
        return self._shifted(z, sign=-1)

    def _shifted(self, x: Tensor, sign: int) -> Tensor:
        n_series, _, length, channels = x.shape
        is_odd = length % 2 == 1
        if is_odd:
            x = functional.pad(x, (0, 0, 0, 1))
        halves = list(x.reshape(n_series, -1, 2, channels).unbind(dim=2))
        shift = self._network(halves[1 - self.parity])
        halves[self.parity] = halves[self.parity].add(shift, alpha=sign)
        shifted = torch.stack(halves, dim=2).reshape(n_series, 1, -1, channels)
        return shifted[:, :, :length] if is_odd else shifted

    def _network(self, resting: Tensor) -> Tensor:
        # On series this small, a product with windows is faster than torch's convolution.
        hidden = resting - resting.mean(dim=1, keepdim=True)
        for depth, (weight, bias) in enumerate(layers_of(self)):
            if depth > 0:
                hidden = functional.silu(hidden)
            windows = sliding_windows(hidden, weight.shape[1])
            hidden = functional.linear(windows, weight.flatten(1), bias)
        return hidden


def new_even_odd_coupling(
    parity: int, n_channels: Sequence[int], generator: torch.Generator, gain: float
) -> EvenOddCoupling:
    """Build a coupling with these numbers of channels, whose last layer is scaled by ``gain``."""
    layers = list(pairwise(n_channels))
    weights = [random_weights((n_out, _KERNEL_SIZE, n_in), generator) for n_in, n_out in layers]
    weights[-1] = gain * weights[-1]
    return EvenOddCoupling(parity, weights, [zeros(n_out) for _, n_out in layers])
