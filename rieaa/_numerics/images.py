"""How the flat features of a sample fold into an image."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from torch import Tensor

# Images are grey, grey with opacity, colour, or colour with opacity.
_MAX_COLOUR_CHANNELS = 4

ArrayOrTensor = TypeVar("ArrayOrTensor", np.ndarray, Tensor)


class ImageShape(NamedTuple):
    """The sizes of an image, and whether the channels of a pixel are adjacent features."""

    channels: int
    height: int
    width: int
    channels_last: bool = False

    @classmethod
    def of(cls, sizes: Sequence[int]) -> ImageShape:
        """Read the parameter ``image_shape``, which is (H, W), (C, H, W) or (H, W, C).

        The channels are last if the other two sizes are equal and larger, or if only the last
        size is small enough to be a number of colours.
        """
        with_channels = (1, *sizes)[-3:]
        first, middle, last = (int(size) for size in with_channels)
        starts_with_a_square = first == middle > last
        ends_with_colours = last <= _MAX_COLOUR_CHANNELS < min(first, middle)
        if starts_with_a_square or ends_with_colours:
            return cls(last, first, middle, channels_last=True)
        return cls(first, middle, last)

    @property
    def shorter_side(self) -> int:
        """The smaller of the height and the width."""
        return min(self.height, self.width)

    def to_images(self, rows: ArrayOrTensor) -> ArrayOrTensor:
        """Fold flat samples into images of the shape (n_samples, channels, height, width)."""
        if self.channels_last:
            rows = rows.reshape(-1, self.height * self.width, self.channels).swapaxes(1, 2)
        return rows.reshape(-1, self.channels, self.height, self.width)

    def to_flat(self, planes: ArrayOrTensor) -> ArrayOrTensor:
        """Flatten images into the shape (n_samples, n_features), undoing ``to_images``."""
        if self.channels_last:
            planes = planes.reshape(len(planes), self.channels, -1).swapaxes(1, 2)
        return planes.reshape(len(planes), -1)
