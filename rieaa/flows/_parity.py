"""The checkerboard coupling, where an image flow spends nearly all of its time."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor, nn
from torch.nn import functional

from rieaa._numerics.devices import convolve
from rieaa.flows._base import Flow, parameters


class ParityCoupling(Flow):
    """Shift one colour of a checkerboard by a convolutional function of the other (Appendix D.1).

    The function is a stack of 3×3 convolutions with tanh between them. Images have the
    layout (n, height, width, channels).
    """

    in_bfloat16 = False

    def __init__(self, parity: int, weights: Sequence[Tensor], biases: Sequence[Tensor]) -> None:
        super().__init__()
        self.parity = parity
        self.weights, self.biases = parameters(weights), parameters(biases)

    def forward(self, x: Tensor) -> Tensor:
        return x + self._shift(x)

    def inverse(self, z: Tensor) -> Tensor:
        return z - self._shift(z)

    def _shift(self, x: Tensor) -> Tensor:
        # A mask with all its channels multiplies much faster than a broadcast one.
        moves = _checkerboard(x.shape[1], x.shape[2], self.parity, x)[:, :, None]
        moves = moves.repeat(1, 1, x.shape[3])
        if len(self.weights) > 1:
            return self._network(x * (1 - moves)) * moves
        # Around a moving pixel, the four taps of a cross read the other colour and no more.
        cross = self.weights[0] * _checkerboard(3, 3, 1, x)
        shift = convolve(x.permute(0, 3, 1, 2), cross, self.biases[0], padding=1)
        return shift.permute(0, 2, 3, 1) * moves

    def _network(self, x: Tensor) -> Tensor:
        """Return the shifts of the moving pixels, each repeated on a resting neighbour."""
        n_images, height, width, channels = x.shape
        dtype = torch.bfloat16 if self.in_bfloat16 else x.dtype
        hidden = x.to(dtype).permute(0, 3, 1, 2)
        *inner, (weight, bias) = zip(self.weights, self.biases, strict=True)

        # tanh(a) = 2 (sigmoid(2a) − ½), and sigmoid is several times faster on a CPU.
        gain = 1
        for inner_weight, inner_bias in inner:
            doubled = (2 * gain * inner_weight).to(dtype), (2 * inner_bias).to(dtype)
            hidden, gain = convolve(hidden, *doubled, padding=1).sigmoid_() - 0.5, 2

        # Two pixels of each 2×2 block move. A strided 4×4 kernel computes just those.
        upper = functional.pad(weight, (self.parity, 1 - self.parity, 0, 1))
        lower = functional.pad(weight, (1 - self.parity, self.parity, 1, 0))
        if height % 2 or width % 2:
            hidden = functional.pad(hidden, (0, width % 2, 0, height % 2))
        last = (gain * torch.cat([upper, lower])).to(dtype), bias.repeat(2).to(dtype)
        blocks = convolve(hidden, *last, stride=2, padding=1).to(x.dtype)
        by_row = blocks.unflatten(1, (2, channels)).permute(0, 3, 1, 4, 2)
        pairs = torch.cat([by_row, by_row], dim=4)
        return pairs.reshape(n_images, 2 * blocks.shape[2], -1, channels)[:, :height, :width]


@contextmanager
def mixed_precision(flow: nn.Module) -> Iterator[None]:
    """Run the couplings' hidden layers in bfloat16, on a CPU that has instructions for it.

    The weights and the images stay in float32, and a coupling keeps volume whatever its
    shift is, so the likelihood remains exact for the slightly rounded flow.
    """
    couplings = [layer for layer in flow.modules() if isinstance(layer, ParityCoupling)]
    native = bool(couplings) and has_fast_bfloat16()
    for layer in couplings:
        weight = layer.weights[0]
        layer.in_bfloat16 = native and weight.is_cpu and weight.dtype == torch.float32
    try:
        yield
    finally:
        for layer in couplings:
            del layer.in_bfloat16


def has_fast_bfloat16() -> bool:
    """Tell whether bfloat16 convolutions beat float32 here; emulated, they are far slower."""
    capabilities: Mapping[str, object] = getattr(torch.cpu, "get_capabilities", dict)()
    one_dnn = torch.backends.mkldnn
    return bool(capabilities.get("avx512_bf16") and one_dnn.is_available() and one_dnn.enabled)


def _checkerboard(height: int, width: int, parity: int, like: Tensor) -> Tensor:
    rows, columns = (torch.arange(size, device=like.device) for size in (height, width))
    return ((rows[:, None] + columns) % 2 == parity).to(like.dtype)
