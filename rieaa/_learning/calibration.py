"""Fit the map from summed weights to probabilities."""

from __future__ import annotations

import numpy as np
from scipy.optimize import minimize

from rieaa._fitted.lift import Calibration
from rieaa._numerics.arrays import Array, Indices

# The least and the greatest floor and power.
_BOUNDS = np.log([(1e-5, 3), (0.1, 6)])
_PRIOR_WIDTHS = np.array([3, 0.4])


def calibrate(sums: Array, classes: Indices) -> tuple[float, Calibration]:
    """Return the least log loss and its calibration, under a weak prior for when rows are few."""
    usual = np.log([Calibration.floor, Calibration.power])

    def loss(logs: Array) -> float:
        chances = Calibration(*np.exp(logs))(sums)[np.arange(len(sums)), classes]
        return -np.log(chances).sum() + np.square((logs - usual) / _PRIOR_WIDTHS).sum() / 2

    best = minimize(loss, usual, method="L-BFGS-B", bounds=_BOUNDS, tol=1e-5)
    return best.fun, Calibration(*map(float, np.exp(best.x)))
