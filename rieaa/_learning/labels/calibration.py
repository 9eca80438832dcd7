"""Fit the map from the summed weights of each class to calibrated probabilities."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from scipy.optimize import minimize

from rieaa._fitted.class_head import Calibration
from rieaa._fitted.model import Model
from rieaa._fitted.runner import ModelRunner
from rieaa._inputs.samples import Samples
from rieaa._numerics.arrays import Array, Indices, evenly_spaced
from rieaa._numerics.tensors import without_gradients
from rieaa.ram._descent import SolverSettings

# The ranges of the calibration's two parameters.
_FLOOR_BOUNDS = (1e-5, 3)
_POWER_BOUNDS = (0.1, 6)
# The standard deviations of a Gaussian prior on their logarithms. It only matters for few samples.
_PRIOR_STDS = np.array([3, 0.7])
# Sums below this are blended with the class head's probabilities. Less leaves the noise of small
# sums in the ranking of low risks, and more follows the sums less closely.
_HEAD_RANGE = 0.3
# Without a class head, this many samples are projected, to this tolerance. Both bound the cost.
_MAX_SAMPLES = 300
_SOLVER_TOL = 1e-3


def calibrate(
    class_sums: Array, targets: Array, sample_weight: Array, of_head: Array | None = None
) -> Calibration:
    """Minimise the log loss of the calibrated sums against target probabilities.

    Both arrays have the shape (n_samples, n_classes), as do the class head's probabilities, if
    there is a head. Unlike the calibrators of scikit-learn, which treat each class alone, the
    result never changes which class is the most probable.
    """
    calibration = Calibration()
    if of_head is not None:
        calibration = Calibration(head_range=_HEAD_RANGE)
        class_sums = calibration.resolve(class_sums, of_head)
    prior_mean = np.log([Calibration.floor, Calibration.power])

    def loss(log_parameters: Array) -> float:
        floor, power = np.exp(log_parameters)
        probabilities = Calibration(floor, power)(class_sums)
        log_likelihoods = (targets * np.log(probabilities)).sum(axis=1)
        prior = np.square((log_parameters - prior_mean) / _PRIOR_STDS).sum() / 2
        return -sample_weight @ log_likelihoods + prior

    bounds = np.log([_FLOOR_BOUNDS, _POWER_BOUNDS])
    best = minimize(loss, prior_mean, method="L-BFGS-B", bounds=bounds, tol=1e-5)
    floor, power = np.exp(best.x)
    return replace(calibration, floor=float(floor), power=float(power))


@without_gradients()
def calibrate_without_head(
    model: Model, archetype_classes: Indices, samples: Samples
) -> Calibration:
    """Calibrate the weights of the nearest point, on some training samples."""
    chosen = evenly_spaced(len(samples), _MAX_SAMPLES)
    X = torch.from_numpy(samples.values(chosen)).to(samples.device)
    runner = ModelRunner(model, samples.device, SolverSettings.of(tol=_SOLVER_TOL))
    weights = runner.projection.nearest(X, X, runner.solver).weights
    one_hot = np.eye(samples.n_classes)
    class_sums = weights @ one_hot[archetype_classes]
    return calibrate(class_sums, one_hot[samples.classes[chosen]], samples.sample_weight[chosen])
