"""Fit the map from summed weights to probabilities."""

from __future__ import annotations

import numpy as np
import torch
from scipy.optimize import minimize

from rieaa._fitted.class_head import Calibration
from rieaa._fitted.model import Model, Solver
from rieaa._inputs.samples import Samples
from rieaa._numerics.arrays import Array, Indices, evenly_spaced
from rieaa._numerics.tensors import as_array

# The logarithms of the least and the greatest floor and power, and the widths of their prior.
_BOUNDS, _PRIOR_WIDTHS = np.log([(1e-5, 3), (0.1, 6)]), np.array([3, 0.7])
_MOST_ROWS = 300


def calibrate(sums: Array, targets: Array, sample_weight: Array) -> Calibration:
    """Minimise the log loss of the sums of some rows, under a weak prior for when they are few."""
    usual = np.log([Calibration.floor, Calibration.power])

    def loss(logs: Array) -> float:
        fits = (targets * np.log(Calibration(*np.exp(logs))(sums))).sum(axis=1)
        return -sample_weight @ fits + np.square((logs - usual) / _PRIOR_WIDTHS).sum() / 2

    best = minimize(loss, usual, method="L-BFGS-B", bounds=_BOUNDS, tol=1e-5)
    return Calibration(*map(float, np.exp(best.x)))


def calibrate_without_head(model: Model, classes: Indices, rows: Samples) -> Calibration:
    """Calibrate β on some training rows. ``classes`` has the class of each archetype."""
    chosen = evenly_spaced(len(rows), _MOST_ROWS)
    mapping = model.mapping(Solver(rows.device, tol=1e-3))
    weights = as_array(mapping.solve(torch.from_numpy(rows.values(chosen)), warn=False).weights)
    one_hot = np.eye(rows.n_classes)
    return calibrate(
        weights @ one_hot[classes], one_hot[rows.classes[chosen]], rows.sample_weight[chosen]
    )
