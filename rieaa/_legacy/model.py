"""A model of version 0.1.0 or 0.2.0, which gives the results that it gave then."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rieaa._fitted.class_head import Calibration
from rieaa._fitted.model import Model
from rieaa._numerics.arrays import Array


@dataclass(frozen=True)
class OldCalibration(Calibration):
    """``kind`` names the weights that classify by default, which ``transform`` need not give."""

    head_range: float = field(default=0.0, init=False)
    kind: str = "ram"


@dataclass(frozen=True)
class OldModel(Model):
    """Its ``head`` is a ``Vote``, and its limits act only after the solver."""

    head: Any = None
    calibration: OldCalibration = OldCalibration()

    is_legacy = True

    @property
    def solver_limits(self) -> None:
        """The solver knows of no limits."""

    def complete(self, X: Array) -> Array:
        """Guess each missing value. Version 0.1.0 stored no covariance, and takes the mean."""
        if self.factors is None:
            return np.where(np.isnan(X), self.mean, X)
        return super().complete(X)

    def impute(self, X: Array, projections: Array) -> Array:
        """Fill missing values from the projections, within the training range."""
        if self.factors is None:
            return np.where(np.isnan(X), projections, X)
        return self.factors.cautious().complete(X, projections)
