"""How a flat row folds into an image."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

# Grey, grey with opacity, colour, and colour with opacity.
_MOST_COLOURS = 4


class ImageShape(NamedTuple):
    """The sizes of an image, and whether each pixel's channels lie side by side in a row."""

    channels: int
    height: int
    width: int
    channels_last: bool = False

    @classmethod
    def of(cls, sizes: Sequence[int]) -> ImageShape:
        """Read (H, W), (C, H, W) or (H, W, C).

        The channels are last if the other two sizes are equal and larger, or if only the last
        is small enough to count colours.
        """
        first, middle, last = map(int, (1, *sizes)[-3:])
        if first == middle > last or last <= _MOST_COLOURS < min(first, middle):
            return cls(last, first, middle, channels_last=True)
        return cls(first, middle, last)

    @property
    def shorter_side(self) -> int:
        """The lesser of the height and the width."""
        return min(self.height, self.width)

    def planes(self, rows: Any) -> Any:
        """Fold rows, in an array or a tensor, into the shape (n, channels, height, width)."""
        if self.channels_last:
            rows = rows.reshape(-1, self.height * self.width, self.channels).swapaxes(1, 2)
        return rows.reshape(-1, self.channels, self.height, self.width)

    def rows(self, planes: Any) -> Any:
        """Undo ``planes``."""
        if self.channels_last:
            planes = planes.reshape(len(planes), self.channels, -1).swapaxes(1, 2)
        return planes.reshape(len(planes), -1)
