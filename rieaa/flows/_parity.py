"""The checkerboard coupling, in which the paper's image flow spends nearly all of its time."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn
from torch.nn import functional

from rieaa._runtime.precision import convolve
from rieaa.flows._coupling import Coupling

KERNEL_SIZE = 3


class ParityCoupling(Coupling):
    """Shift one colour of a checkerboard by a convolutional function of the other (Appendix D.1).

    The pixels move whose row and column add up to ``parity``, modulo 2. The function is a stack of
    3×3 convolutions with tanh between them.
    """

    # ``mixed_precision`` overrides this on the instance.
    in_bfloat16 = False

    def forward(self, x: Tensor) -> Tensor:
        return x + self._shift(x)

    def inverse(self, z: Tensor) -> Tensor:
        return z - self._shift(z)

    def _shift(self, x: Tensor) -> Tensor:
        """Return the shifts, which are zero at the resting pixels and depend on those alone."""
        _, height, width, channels = x.shape
        # A mask with all its channels multiplies much faster than a broadcast one.
        moving = _checkerboard(height, width, self.parity, x)[:, :, None].repeat(1, 1, channels)
        if len(self.weights) == 1:
            return self._linear_shift(x) * moving
        return self._non_linear_shift(x * (1 - moving)) * moving

    def _linear_shift(self, x: Tensor) -> Tensor:
        """Apply a single convolution, with a mask on the kernel in place of one on the images."""
        # Around a moving pixel, the four taps of a cross read all resting pixels and no others.
        cross = self.weights[0] * _checkerboard(KERNEL_SIZE, KERNEL_SIZE, 1, x)
        shift = convolve(x.permute(0, 3, 1, 2), cross, self.biases[0])
        return shift.permute(0, 2, 3, 1)

    def _non_linear_shift(self, resting: Tensor) -> Tensor:
        """Return the shifts of the moving pixels, each repeated on a resting neighbour."""
        n_images, height, width, channels = resting.shape
        dtype = torch.bfloat16 if self.in_bfloat16 else resting.dtype
        *hidden_layers, (last_weight, last_bias) = zip(self.weights, self.biases, strict=True)

        # tanh(a) = 2 (sigmoid(2a) − ½), and sigmoid is several times faster on a CPU. So each
        # layer gives half of tanh, and the next one makes up for that by the gain on its weight.
        hidden = resting.to(dtype).permute(0, 3, 1, 2)
        gain = 1
        for weight, bias in hidden_layers:
            doubled_weight = (2 * gain * weight).to(dtype)
            doubled_bias = (2 * bias).to(dtype)
            hidden = convolve(hidden, doubled_weight, doubled_bias).sigmoid_() - 0.5
            gain = 2

        # The last layer is only computed at the two pixels of each 2×2 block that move.
        if height % 2 or width % 2:
            hidden = functional.pad(hidden, (0, width % 2, 0, height % 2))
        block_weight = (gain * self._block_kernel(last_weight)).to(dtype)
        block_bias = last_bias.repeat(2).to(dtype)
        blocks = convolve(hidden, block_weight, block_bias, stride=2).to(resting.dtype)

        # The axes become (image, row of blocks, row within the block, column of blocks, channel).
        by_row = blocks.unflatten(1, (2, channels)).permute(0, 3, 1, 4, 2)
        both_columns = torch.cat([by_row, by_row], dim=4)
        padded_height = 2 * blocks.shape[2]
        return both_columns.reshape(n_images, padded_height, -1, channels)[:, :height, :width]

    def _block_kernel(self, weight: Tensor) -> Tensor:
        """Turn a 3×3 kernel into a 4×4 one for a stride of 2, with twice the output channels.

        The first half of them is the moving pixel in the upper row of a 2×2 block, and the second
        half is that in the lower row.
        """
        upper = functional.pad(weight, (self.parity, 1 - self.parity, 0, 1))
        lower = functional.pad(weight, (1 - self.parity, self.parity, 1, 0))
        return torch.cat([upper, lower])


@contextmanager
def mixed_precision(flow: nn.Module) -> Iterator[None]:
    """Run the couplings' hidden layers in bfloat16, on a CPU that has instructions for it.

    The weights and the images stay in float32. A coupling preserves volume whatever its shift is,
    so the likelihood remains exact for the slightly rounded flow.
    """
    couplings = [layer for layer in flow.modules() if isinstance(layer, ParityCoupling)]
    is_fast = len(couplings) > 0 and has_fast_bfloat16()
    for coupling in couplings:
        weight = coupling.weights[0]
        coupling.in_bfloat16 = is_fast and weight.is_cpu and weight.dtype == torch.float32
    try:
        yield
    finally:
        for coupling in couplings:
            del coupling.in_bfloat16


def has_fast_bfloat16() -> bool:
    """Tell whether bfloat16 convolutions beat float32 on this CPU. Emulated ones are far slower."""
    # Older versions of torch cannot tell.
    if not hasattr(torch.cpu, "get_capabilities"):
        return False
    has_instructions = torch.cpu.get_capabilities().get("avx512_bf16")
    one_dnn = torch.backends.mkldnn
    return bool(has_instructions and one_dnn.is_available() and one_dnn.enabled)


def _checkerboard(height: int, width: int, parity: int, like: Tensor) -> Tensor:
    """Return a mask that is 1 where the row and the column add up to ``parity``, modulo 2."""
    rows = torch.arange(height, device=like.device)
    columns = torch.arange(width, device=like.device)
    return ((rows[:, None] + columns) % 2 == parity).to(like.dtype)
