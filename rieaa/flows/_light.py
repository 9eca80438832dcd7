"""The default's image flow: the paper's, made small enough to train in a minute."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from rieaa._numerics.images import ImageShape
from rieaa.flows._base import Chain, Flow
from rieaa.flows._image import ChannelsLast, Level, new_steps

# The side of the images that ``n_scales`` is meant for.
_USUAL_SIDE = 32


class EvenSides(Flow):
    """Hand a flow the image without its last row or column, where their number is odd.

    Those are kept as their differences from their neighbours, so that they move along with them.
    """

    def __init__(self, shape: Sequence[int], inner: Flow) -> None:
        super().__init__()
        self.shape, self.inner = list(shape), inner

    @property
    def inner_shape(self) -> list[int]:
        """The height, width and channels that the inner flow is given."""
        return [side - side % 2 for side in self.shape[:2]] + self.shape[2:]

    def forward(self, x: Tensor) -> Tensor:
        images, (height, width, _) = x.reshape(-1, *self.shape), self.inner_shape
        even = images[:, :height, :width]
        rim = images - self._extended(even)
        parts = self.inner(even.flatten(1)), rim[:, :height, width:], rim[:, height:]
        return torch.cat([part.flatten(1) for part in parts], dim=1)

    def inverse(self, z: Tensor) -> Tensor:
        height, width, channels = self.inner_shape
        cuts = [height * width * channels, height * self.shape[1] * channels]
        latent, column, row = z.tensor_split(cuts, dim=1)
        even = self.inner.inverse(latent).reshape(-1, height, width, channels)
        above = torch.cat([0 * even.flatten(2), column.unflatten(1, (height, -1))], dim=2)
        return self._extended(even).flatten(1) + torch.cat([above.flatten(1), row], dim=1)

    def log_abs_det(self) -> Tensor | float:
        return self.inner.log_abs_det()

    def settled(self) -> Flow:
        return EvenSides(self.shape, self.inner.settled())

    def _extended(self, even: Tensor) -> Tensor:
        """Repeat the last row and column, up to the whole shape."""
        tall = torch.cat([even, even[:, -1:]], dim=1)[:, : self.shape[0]]
        return torch.cat([tall, tall[:, :, -1:]], dim=2)[:, :, : self.shape[1]]


def light_flow(
    image: ImageShape, generator: torch.Generator, n_scales: int, n_steps: int, width: int
) -> Flow:
    """Build the flow of Appendix D.1 without its linear couplings, starting near a permutation.

    The finest scale would take most of the time, so it has half the width. Each doubling of the
    image beyond the usual side adds another such scale.
    """
    n_finer = max(round(math.log2(image.shorter_side / _USUAL_SIDE)), 0)
    widths = [max(width // 2, 1)] * (n_finer + 1) + [width] * (n_scales - 1)

    def level(height: int, breadth: int, channels: int, depth: int) -> Flow:
        if depth == len(widths) or min(height, breadth) < 2:
            return Chain()
        if height % 2 or breadth % 2:
            inner = level(height - height % 2, breadth - breadth % 2, channels, depth)
            return EvenSides((height, breadth, channels), inner)
        sizes = [4 * channels, widths[depth], widths[depth], 4 * channels]
        steps = new_steps(sizes, height * breadth // 4, n_steps, generator, light=True)
        deeper = level(height // 2, breadth // 2, 2 * channels, depth + 1)
        return Level((height, breadth, channels), steps, deeper)

    reorder = [] if image.channels_last else [ChannelsLast(image.channels)]
    return Chain([*reorder, level(image.height, image.width, image.channels, 0)])
