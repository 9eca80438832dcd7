"""Stacking: weigh several sets of class scores by how well they predict held-out rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from rieaa._learning.labels.observations import Observations
from rieaa._numerics.arrays import Array, softmax_and_logsumexp

# Each class is taken to have this much of a row with an unknown label, so that no gain is infinite.
_DOUBT = 0.1
# How firmly a few held-out rows leave the networks' gains as they were trained.
_STIFFNESS = 4.0


@dataclass(frozen=True)
class Stacking:
    """The scores Σ gainsᵢ partsᵢ + bias, and their mean log loss."""

    scores: Array
    gains: Array
    bias: Array
    loss: float


def stack(
    parts: Array, seen: Observations, gains: Array, bias: Array, stiffness: float = 0.0
) -> Stacking:
    """Minimise the log loss from a start, to which ``stiffness`` ties the gains and the bias.

    ``parts`` has the shape (parts, observations, classes). No gain is negative, and gains of 0
    can give the class frequencies, so parts that say nothing are left out.
    """
    count, total, start = len(parts), seen.sample_weight.sum(), np.r_[gains, bias]
    targets = _softened(seen, parts.shape[2]) * seen.sample_weight[:, None]

    def loss(values: Array) -> tuple[float, Array]:
        scores = np.tensordot(values[:count], parts, 1) + values[count:]
        fit = np.vdot(targets, scores)
        chances, log_totals = softmax_and_logsumexp(scores)
        misses, moves = chances * seen.sample_weight[:, None] - targets, values - start
        slopes = np.r_[np.tensordot(parts, misses, 2), misses.sum(axis=0)] + stiffness * moves
        value = seen.sample_weight @ log_totals - fit + stiffness * moves @ moves / 2
        return value / total, slopes / total

    bounds = [(0, None)] * count + [(None, None)] * len(bias)
    best = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-5)
    gains, bias = best.x[:count], best.x[count:]
    return Stacking(np.tensordot(gains, parts, 1) + bias, gains, bias, float(best.fun))


def stack_with_linear(linear: Array, networks: Array, seen: Observations) -> Stacking:
    """Stack the linear part's scores with the networks', starting from their mean."""
    even = np.r_[0, np.full(len(networks), 1 / len(networks))]
    parts = np.concatenate([linear[None], networks])
    return stack(parts, seen, even, np.zeros(linear.shape[1]), _STIFFNESS)


def _softened(seen: Observations, n_classes: int) -> Array:
    """Move the labels a little towards the class frequencies, as Platt does."""
    frequencies = (
        np.bincount(seen.classes, seen.sample_weight, n_classes) / seen.sample_weight.sum()
    )
    sizes = np.bincount(seen.classes, seen.copies)[seen.classes, None]
    return (sizes * np.eye(n_classes)[seen.classes] + _DOUBT * frequencies) / (sizes + _DOUBT)
