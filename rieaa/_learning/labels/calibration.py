"""Fit the map from summed weights to probabilities."""

from __future__ import annotations

import numpy as np
import torch
from scipy.optimize import minimize

from rieaa._fitted.lift import Calibration
from rieaa._fitted.model import Model
from rieaa._fitted.projector import Solver
from rieaa._inputs.rows import Rows
from rieaa._numerics.arrays import Array, Indices, spaced
from rieaa._numerics.tensors import as_array

# The logarithms of the least and the greatest floor and power, and the widths of their prior.
_BOUNDS, _PRIOR_WIDTHS = np.log([(1e-5, 3), (0.1, 6)]), np.array([3, 0.7])
_MOST_ROWS = 300


def calibrate(sums: Array, rows: Rows, chosen: Indices) -> Calibration:
    """Minimise the log loss of the sums of some rows, under a weak prior for when they are few."""
    usual, mass = np.log([Calibration.floor, Calibration.power]), rows.mass[chosen]

    def loss(logs: Array) -> float:
        probabilities = Calibration(*np.exp(logs))(sums)[np.arange(len(sums)), rows.classes[chosen]]
        return -mass @ np.log(probabilities) + np.square((logs - usual) / _PRIOR_WIDTHS).sum() / 2

    best = minimize(loss, usual, method="L-BFGS-B", bounds=_BOUNDS, tol=1e-5)
    return Calibration(*map(float, np.exp(best.x)))


def calibrate_without_lift(model: Model, classes: Indices, rows: Rows) -> Calibration:
    """Calibrate β on some training rows. ``classes`` has the class of each archetype."""
    chosen = spaced(len(rows), _MOST_ROWS)
    mapping = model.mapping(Solver(rows.device, tol=1e-3))
    weights = as_array(mapping.solve(torch.from_numpy(rows.values(chosen)), warn=False).weights)
    return calibrate(weights @ np.eye(rows.n_classes)[classes], rows, chosen)
