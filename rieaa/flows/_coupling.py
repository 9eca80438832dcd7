"""What the convolutional couplings share, and the one of the default flow for images."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from rieaa._runtime.precision import convolve
from rieaa.flows._base import Flow, layers_of, parameters, random_weights, zeros

# A new coupling's last layer is scaled by this, so that it starts near the identity.
_INITIAL_GAIN = 0.1


class Coupling(Flow):
    """An additive coupling, which shifts half of the values by a network of the other half.

    The values of the half that ``parity`` names *move*, and the others *rest*. Images have the
    layout (n_images, height, width, channels).
    """

    def __init__(self, parity: int, weights: Sequence[Tensor], biases: Sequence[Tensor]) -> None:
        super().__init__()
        self.parity = parity
        self.weights = parameters(weights)
        self.biases = parameters(biases)


class ChannelCoupling(Coupling):
    """Shift half of the channels by convolutions of the other half (Kingma and Dhariwal 2018).

    It follows a squeeze, so the halves start as the two colours of a checkerboard of pixels. Unlike
    ``ParityCoupling`` it needs no masks, and convolves no zeros. The activation is SiLU, because
    tanh would saturate on a tall peak.
    """

    def forward(self, x: Tensor) -> Tensor:
        return self._shifted(x, sign=1)

    def inverse(self, z: Tensor) -> Tensor:
        return self._shifted(z, sign=-1)

    def _shifted(self, x: Tensor, sign: int) -> Tensor:
        halves = list(x.chunk(2, dim=3))
        shift = self._network(halves[1 - self.parity])
        halves[self.parity] = halves[self.parity].add(shift, alpha=sign)
        return torch.cat(halves, dim=3)

    def _network(self, resting: Tensor) -> Tensor:
        hidden = resting.contiguous().permute(0, 3, 1, 2)
        for depth, (weight, bias) in enumerate(layers_of(self)):
            if depth > 0:
                hidden = functional.silu(hidden)
            hidden = convolve(hidden, self._kernel(weight), bias)
        return hidden.permute(0, 2, 3, 1)

    def _kernel(self, weight: Tensor) -> Tensor:
        """Return a weight in the shape (n_outputs, n_inputs, height, width)."""
        return weight


def initial_layers(
    shapes: Sequence[tuple[int, ...]], generator: torch.Generator
) -> tuple[list[Tensor], list[Tensor]]:
    """Return the weights and the biases of a coupling that starts near the identity."""
    weights = [random_weights(shape, generator) for shape in shapes]
    weights[-1] = _INITIAL_GAIN * weights[-1]
    return weights, [zeros(len(weight)) for weight in weights]


def new_channel_coupling(
    parity: int, channels: int, width: int, generator: torch.Generator
) -> ChannelCoupling:
    """Build a coupling with two hidden layers of ``width`` channels.

    The convolution between those is 1×1. A larger one would be most of the flow's work, and makes
    paths no sharper.
    """
    half = channels // 2
    shapes = [(width, half, 3, 3), (width, width, 1, 1), (half, width, 3, 3)]
    return ChannelCoupling(parity, *initial_layers(shapes, generator))
