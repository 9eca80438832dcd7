"""Descriptions of an object's attributes, and of the shapes that its arrays must have."""

from __future__ import annotations

import numpy as np

# Numbers have at least single precision.
_MIN_ITEMSIZE = 4


class Shape:
    """The axes of an array of finite numbers. Without any axes, it describes a single number.

    Parameters
    ----------
    *axes : int or str
        The length of each axis, or a name for it. Axes of one name must have the same length.
    positive : bool, default=False
        Whether all entries must be greater than zero.
    optional : bool, default=False
        Whether the value may be None.
    """

    def __init__(self, *axes: int | str, positive: bool = False, optional: bool = False) -> None:
        self.axes = axes
        self.positive = positive
        self.optional = optional

    def accepts(self, array: object, lengths: dict[str, int]) -> bool:
        """Tell whether an array fits.

        ``lengths`` has the named axes that are known so far. Any others are added to it.
        """
        if not isinstance(array, np.ndarray) or array.ndim != len(self.axes):
            return False
        if array.dtype.kind not in "fi" or array.itemsize < _MIN_ITEMSIZE:
            return False
        if not np.isfinite(array).all():
            return False
        if self.positive and not (array > 0).all():
            return False
        for axis, length in zip(self.axes, array.shape, strict=True):
            expected = lengths.setdefault(axis, length) if isinstance(axis, str) else axis
            if length != expected:
                return False
        return True


class Layout:
    """A class, and the attributes from which its constructor rebuilds an instance.

    The keywords name those attributes, in the order of the constructor's arguments. Each has the
    ``Shape`` of its array, or of each array if it is a list of them. Any other attribute has None.
    """

    def __init__(self, cls: type, /, **attributes: Shape | None) -> None:
        self.cls = cls
        self.attributes = attributes
