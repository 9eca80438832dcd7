"""A model of version 0.1.0 or 0.2.0, which gives the results that it gave then."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rieaa._fitted.class_head import Calibration
from rieaa._fitted.model import Model
from rieaa._fitted.projector import Projector
from rieaa._legacy.vote import weights_with_sums
from rieaa._numerics.arrays import Array
from rieaa._numerics.tensors import as_array


@dataclass(frozen=True)
class OldCalibration(Calibration):
    """``kind`` names the weights that classify by default, which ``transform`` need not give."""

    kind: str = "ram"


@dataclass(frozen=True)
class OldModel(Model):
    """Its ``head`` is a vote, and its limits act only after the solver."""

    head: Any = None
    calibration: OldCalibration = OldCalibration()

    @property
    def solver_limits(self) -> None:
        """The solver knows of no limits."""

    @property
    def projector_type(self) -> type[Projector]:
        """What applies this model to rows."""
        return _OldProjector

    def complete(self, X: Array) -> Array:
        """Guess each missing value. Version 0.1.0 stored no covariance."""
        return np.where(np.isnan(X), self.mean, X) if self.factors is None else super().complete(X)

    def impute(self, X: Array, projections: Array) -> Array:
        """Fill missing values within the training range."""
        if self.factors is None:
            return np.where(np.isnan(X), projections, X)
        return self.factors.cautious().complete(X, projections)


@dataclass(frozen=True)
class _OldProjector(Projector):
    model: OldModel

    def class_weights(self, X: Any) -> Array:
        kind = self.model.calibration.kind if self.kind == "auto" else self.kind
        if kind == "relaxed" and self.model.head is not None:
            return replace(self, n_jobs=1)._run(self._shares, X, self.membership.shape[1])
        return Projector.class_weights(replace(self, kind=kind), X)

    def _weights(self, X: Array) -> tuple[Array, Any]:
        if self.model.head is None:
            return super()._weights(X)
        if self.kind != "relaxed":
            flat = np.zeros((len(self.membership),) * 2)
            return self._nearest(X, lambda: (flat, self._shares(X)[0] @ self.membership.T))
        in_chart = as_array(self._mapping._in_chart(self._standardised(X)))
        corners = as_array(self._mapping._hull.corners)
        return weights_with_sums(in_chart, corners, self._shares(X)[0], self.membership), True

    def _shares(self, X: Array) -> tuple[Array, bool]:
        return self.model.on_device("head", self.solver.device)(self._standardised(X)), True
