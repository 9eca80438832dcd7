"""The density of points of a hull, blurred by Gaussian noise."""

from __future__ import annotations

import math

import numpy as np

from rieaa._numerics.arrays import Array, softmax_and_logsumexp, squared_distances

_N_EM_STEPS = 3


class KernelDensity:
    """A Gaussian kernel on each of some points, whose covariance is fitted to rows by EM.

    It is round but for one direction, so that no hull gains by folding into a nuisance
    such as brightness. In a plane, that direction would leave the hull nothing to explain.
    """

    def __init__(self, points: Array, X: Array, floor: float) -> None:
        self.points, width = points.astype(np.float32), X.shape[1]
        nearest = squared_distances(X.astype(np.float32), self.points).min(axis=1)
        self.axes = np.eye(width)
        self.variances = np.full(width, max(nearest.mean() / width, floor))
        n_round = max(width - 1, 2)
        for _ in range(_N_EM_STEPS):
            shares = self.e_step(X)[0]
            mixed = X.T @ (shares @ self.points)
            noise = X.T @ X + points.T * shares.sum(axis=0) @ points - mixed - mixed.T
            variances, self.axes = np.linalg.eigh(noise / len(X))
            variances[:n_round] = variances[:n_round].mean()
            self.variances = np.maximum(variances, floor)

    def e_step(self, X: Array) -> tuple[np.ndarray, Array]:
        """Return each row's responsibilities among the points, and its log-density."""
        whiten = (self.axes / np.sqrt(2 * self.variances)).astype(np.float32)
        distances = squared_distances(X.astype(np.float32) @ whiten, self.points @ whiten)
        shares, logs = softmax_and_logsumexp(np.negative(distances, out=distances))
        volume = np.log(2 * math.pi * self.variances).sum() / 2
        return shares, logs - volume - math.log(len(self.points))
