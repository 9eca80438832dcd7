"""A model of version 0.1.0 or 0.2.0, which gives the results that it gave then."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rieaa._fitted.class_head import Calibration
from rieaa._fitted.model import Model
from rieaa._numerics.arrays import Array
from rieaa._parts.factors import UNKNOWN_END, Factors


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

    @classmethod
    def of_version_1(cls, *parts: Any) -> OldModel:
        """Build a model that stored no covariance. Factors without loadings impute the mean."""
        units, chart, archetypes, density, mean = parts
        unknown_ranges = np.outer([-UNKNOWN_END, UNKNOWN_END], np.ones(len(mean)))
        factors = Factors(np.zeros((1, len(mean))), np.ones(len(mean)), unknown_ranges)
        return cls(units, chart, archetypes, density, mean, None, factors)

    @property
    def solver_limits(self) -> None:
        """The solver knows of no limits."""

    def impute(self, X: Array, projections: Array) -> Array:
        """Fill missing values from the projections, within the training range."""
        return self.factors.cautious().complete(X, projections)
