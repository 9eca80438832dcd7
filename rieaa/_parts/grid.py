"""How the flat features of a sample fold into an image or a series."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from torch import Tensor

# Images are grey, grey with opacity, colour, or colour with opacity.
_MAX_COLOUR_CHANNELS = 4

ArrayOrTensor = TypeVar("ArrayOrTensor", np.ndarray, Tensor)


class Grid(NamedTuple):
    """The sizes of an image or a series. A series is one row, whose width is its length.

    ``channels_last`` says whether the channels of one point are adjacent features.
    """

    channels: int
    height: int
    width: int
    channels_last: bool = False
    is_series: bool = False

    @classmethod
    def of_images(cls, image_shape: Sequence[int]) -> Grid:
        """Read the parameter ``image_shape``, which is (H, W), (C, H, W) or (H, W, C).

        The channels are last if the other two sizes are equal and larger, or if only the last
        size is small enough to be a number of colours.
        """
        with_channels = (1, *image_shape)[-3:]
        first, middle, last = (int(size) for size in with_channels)
        starts_with_a_square = first == middle > last
        ends_with_colours = last <= _MAX_COLOUR_CHANNELS < min(first, middle)
        if starts_with_a_square or ends_with_colours:
            return cls(last, first, middle, channels_last=True)
        return cls(first, middle, last)

    @classmethod
    def of_series(cls, series_shape: int | Sequence[int], n_features: int) -> Grid:
        """Read the parameter ``series_shape``, in which −1 stands for the rest of the features."""
        with_channels = (1, *np.atleast_1d(series_shape))[-2:]
        channels, length = (int(size) for size in with_channels)
        if channels == -1:
            channels = n_features // length
        if length == -1:
            length = n_features // channels
        return cls(channels, 1, length, is_series=True)

    @property
    def side(self) -> int:
        """The length of a series, or the shorter side of an image."""
        return self.width if self.is_series else min(self.height, self.width)

    def fold(self, X: ArrayOrTensor) -> ArrayOrTensor:
        """Give flat samples the shape (n_samples, channels, height, width)."""
        if self.channels_last:
            X = X.reshape(-1, self.height * self.width, self.channels).swapaxes(1, 2)
        return X.reshape(-1, self.channels, self.height, self.width)

    def flatten(self, folded: ArrayOrTensor) -> ArrayOrTensor:
        """Undo ``fold``, which gives the shape (n_samples, n_features)."""
        if self.channels_last:
            folded = folded.reshape(len(folded), self.channels, -1).swapaxes(1, 2)
        return folded.reshape(len(folded), -1)
