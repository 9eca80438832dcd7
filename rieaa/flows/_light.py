"""The default flow for images and series: a multiscale one that trains in half a minute."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from rieaa._parts.grid import Grid
from rieaa.flows._base import Chain, Flow, LearnedAffine
from rieaa.flows._coupling import new_channel_coupling
from rieaa.flows._even_odd import new_even_odd_coupling
from rieaa.flows._image import Level, Squeezed, with_channels_last

# The side of the images that ``n_scales`` is meant for, in pixels.
_USUAL_SIDE = 32


class EvenSides(Flow):
    """Apply the flow ``inner`` to the images without their last row or column, if a side is odd.

    Such a row or column is kept as its difference from its neighbour, so that it moves along with
    that. The output is that of the inner flow, then the last column, and then the last row.
    ``shape`` is (height, width, channels).
    """

    def __init__(self, shape: Sequence[int], inner: Flow) -> None:
        super().__init__()
        self.shape = list(shape)
        self.inner = inner

    def forward(self, x: Tensor) -> Tensor:
        height, width, _ = _rounded_down_to_even(self.shape)
        images = x.reshape(-1, *self.shape)
        cropped = images[:, :height, :width]
        differences = images - self._padded(cropped)
        latent = self.inner(cropped.flatten(1))
        last_column = differences[:, :height, width:]
        last_row = differences[:, height:]
        return torch.cat([latent, last_column.flatten(1), last_row.flatten(1)], dim=1)

    def inverse(self, z: Tensor) -> Tensor:
        height, width, channels = _rounded_down_to_even(self.shape)
        column_start = height * width * channels
        row_start = height * self.shape[1] * channels
        latent, last_column, last_row = z.tensor_split([column_start, row_start], dim=1)
        cropped = self.inner.inverse(latent).reshape(-1, height, width, channels)

        inside = torch.zeros_like(cropped).flatten(2)
        upper_rows = torch.cat([inside, last_column.unflatten(1, (height, -1))], dim=2)
        differences = torch.cat([upper_rows.flatten(1), last_row], dim=1)
        return self._padded(cropped).flatten(1) + differences

    def log_abs_det(self) -> Tensor | float:
        return self.inner.log_abs_det()

    def settled(self) -> Flow:
        return EvenSides(self.shape, self.inner.settled())

    def _padded(self, cropped: Tensor) -> Tensor:
        """Repeat the last row and column of cropped images, up to the full shape."""
        height, width, _ = self.shape
        padded = cropped
        if padded.shape[1] < height:
            padded = torch.cat([padded, padded[:, -1:]], dim=1)
        if padded.shape[2] < width:
            padded = torch.cat([padded, padded[:, :, -1:]], dim=2)
        return padded


def light_flow(
    grid: Grid, generator: torch.Generator, n_scales: int, n_steps: int, width: int
) -> Flow:
    """Build a flow with the levels of Appendix D.1 but lighter steps, starting near a permutation.

    The arguments are those of ``multiscale_flow``.
    """
    widths = _hidden_widths(grid, n_scales, width)

    def levels_from(depth: int, shape: Sequence[int]) -> Flow:
        side = shape[1] if grid.is_series else min(shape[:2])
        if depth == len(widths) or side < 2:
            return Chain()
        even_shape = _rounded_down_to_even(shape)
        if even_shape != tuple(shape):
            return EvenSides(shape, levels_from(depth, even_shape))
        squeezed = Squeezed.of(shape)
        transform = _new_steps(squeezed, widths[depth], n_steps, generator, grid.is_series)
        deeper = levels_from(depth + 1, (squeezed.height, squeezed.width, squeezed.n_passed))
        return Level(shape, transform, deeper)

    return with_channels_last(grid, levels_from(0, (grid.height, grid.width, grid.channels)))


def _new_steps(
    squeezed: Squeezed, width: int, n_steps: int, generator: torch.Generator, is_series: bool
) -> Flow:
    """Build the transform of one level: a 1×1 convolution, and couplings of alternating halves.

    Further 1×1 convolutions between the couplings would slow a step, and make paths no truer.
    """
    channels = squeezed.channels
    order = torch.arange(channels)
    if not is_series:
        # Each half of the channels gets one diagonal of the 2×2 blocks.
        order = order.view(4, -1)[[0, 3, 1, 2]].flatten()
    new_coupling = new_even_odd_coupling if is_series else new_channel_coupling
    couplings = [new_coupling(step % 2, channels, width, generator) for step in range(n_steps)]
    return Chain([LearnedAffine(order, n_sites=squeezed.height * squeezed.width), *couplings])


def _hidden_widths(grid: Grid, n_scales: int, width: int) -> list[int]:
    """Return the number of hidden channels at each scale, from the finest to the coarsest.

    The finest scale would take most of the time, so it has half the width. Each doubling of the
    image beyond the usual side adds another such scale.
    """
    n_doublings = max(round(math.log2(grid.side / _USUAL_SIDE)), 0)
    half_width = max(width // 2, 1)
    return [half_width] * (n_doublings + 1) + [width] * (n_scales - 1)


def _rounded_down_to_even(shape: Sequence[int]) -> tuple[int, int, int]:
    """Make both sides even. A series keeps its one row."""
    height, width, channels = shape
    return max(height - height % 2, 1), width - width % 2, channels
