"""A chunk of samples in the forms that a projection needs, and what is computed for it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from rieaa._fitted.model import Model
from rieaa._numerics.arrays import Array
from rieaa._runtime.lazy import lazy


@dataclass(frozen=True)
class Chunk:
    """Some samples ``X``: dense, in the user's units, and with NaN where a value is missing.

    ``score_shifts`` are added to their class scores. Only ``fit_transform`` has any.
    """

    X: Array
    model: Model
    device: str
    score_shifts: Array | None = None

    @lazy
    def is_complete(self) -> bool:
        """Whether no value is missing."""
        return not np.isnan(self.X).any()

    @lazy
    def observed(self) -> Tensor:
        """The standardised samples on the device, still with their NaN."""
        return self.model.standardise(self.X).to(self.device)

    @lazy
    def completed(self) -> Tensor:
        """The same with a first guess at each missing value, so that a network can read them."""
        if self.is_complete:
            return self.observed
        return self.completed_on_cpu.to(self.device)

    @lazy
    def completed_on_cpu(self) -> Tensor:
        """The same on the CPU."""
        return self.model.standardise(self.model.complete(self.X))


class Result(NamedTuple):
    """A row of ``values`` for each sample of a chunk, and whether its solver converged."""

    values: Array
    converged: np.ndarray | bool = True
