"""Fit the map from summed weights to probabilities."""

from __future__ import annotations

import numpy as np
import torch
from scipy.optimize import minimize

from rieaa._fitted.lift import Calibration
from rieaa._fitted.model import Model, Solver
from rieaa._inputs.rows import Rows
from rieaa._numerics.arrays import Array, Indices
from rieaa._numerics.tensors import as_array

# The least and the greatest floor and power.
_BOUNDS = np.log([(1e-5, 3), (0.1, 6)])
_MOST_JUDGES = 300
_PRIOR_WIDTHS = np.array([3, 0.4])


def calibrate(sums: Array, classes: Indices, kind: str = "relaxed") -> tuple[float, Calibration]:
    """Return the least log loss and its calibration, under a weak prior for when rows are few."""
    usual = np.log([Calibration.floor, Calibration.power])

    def loss(logs: Array) -> float:
        chances = Calibration(*np.exp(logs))(sums)[np.arange(len(sums)), classes]
        return -np.log(chances).sum() + np.square((logs - usual) / _PRIOR_WIDTHS).sum() / 2

    best = minimize(loss, usual, method="L-BFGS-B", bounds=_BOUNDS, tol=1e-5)
    floor, power = map(float, np.exp(best.x))
    return best.fun, Calibration(floor, power, kind)


@torch.no_grad()
def calibrate_without_lift(model: Model, owners: Indices, rows: Rows) -> Calibration:
    """Calibrate whichever kind of weights classifies some training rows better.

    ``owners`` has the class of each archetype.
    """
    judges = rows.typical(np.arange(len(rows)), _MOST_JUDGES)
    X, mapping = torch.from_numpy(rows.values(judges)), model.mapping(Solver(rows.device, tol=1e-3))
    solutions = {"relaxed": mapping.solve_relaxed(X), "ram": mapping.solve(X, warn=False)}
    fits = (
        calibrate(
            as_array(solution.weights) @ np.eye(rows.n_classes)[owners], rows.classes[judges], kind
        )
        for kind, solution in solutions.items()
    )
    # Where the kinds are the same, the first is far cheaper.
    return min(fits, key=lambda fit: round(fit[0], 3))[1]
