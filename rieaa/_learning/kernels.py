"""The density of the points of a hull, blurred by Gaussian noise."""

from __future__ import annotations

import math

import numpy as np

from rieaa._numerics.arrays import Array, softmax_and_logsumexp, squared_distances

# Only the noise is fitted, and it starts near its optimum. More iterations slow every hull's test.
_N_EM_ITERATIONS = 3
# In a plane, a long direction of the noise would leave the hull nothing to explain. So at least
# this many directions share one variance.
_MIN_ISOTROPIC_DIRECTIONS = 2


class HullDensity:
    """A Gaussian kernel on each of some points, with one covariance that is fitted to X by EM.

    The kernel is isotropic but for one direction, so that no hull gains by folding into a nuisance
    such as brightness. scikit-learn's ``KernelDensity`` has no such direction, and fits no
    bandwidth to other samples.

    Parameters
    ----------
    points : ndarray of shape (n_points, n_features)
        The centres of the kernels.
    X : ndarray of shape (n_samples, n_features)
        The samples that the covariance is fitted to.
    floor : float
        The least variance in any direction.

    Attributes
    ----------
    axes : ndarray of shape (n_features, n_features)
        The eigenvectors of the covariance, as columns.
    variances : ndarray of shape (n_features,)
        Its eigenvalues, in ascending order.
    """

    def __init__(self, points: Array, X: Array, floor: float) -> None:
        n_features = X.shape[1]
        self.points = points.astype(np.float32)
        to_nearest = squared_distances(X.astype(np.float32), self.points).min(axis=1)
        self.axes = np.eye(n_features)
        self.variances = np.full(n_features, max(to_nearest.mean() / n_features, floor))

        n_isotropic = max(n_features - 1, _MIN_ISOTROPIC_DIRECTIONS)
        for _ in range(_N_EM_ITERATIONS):
            responsibilities, _ = self.e_step(X)
            cross = X.T @ (responsibilities @ self.points)
            of_points = points.T * responsibilities.sum(axis=0) @ points
            residual_scatter = X.T @ X + of_points - cross - cross.T
            variances, self.axes = np.linalg.eigh(residual_scatter / len(X))
            variances[:n_isotropic] = variances[:n_isotropic].mean()
            self.variances = np.maximum(variances, floor)

    def e_step(self, X: Array) -> tuple[np.ndarray, Array]:
        """Return each sample's responsibilities among the points, and its log-density."""
        # The factor of 2 makes a squared distance the Gaussian's whole exponent.
        whitening = (self.axes / np.sqrt(2 * self.variances)).astype(np.float32)
        whitened_samples = X.astype(np.float32) @ whitening
        whitened_points = self.points @ whitening
        distances = squared_distances(whitened_samples, whitened_points)
        exponents = np.negative(distances, out=distances)
        responsibilities, log_sums = softmax_and_logsumexp(exponents)
        log_normaliser = np.log(2 * math.pi * self.variances).sum() / 2
        return responsibilities, log_sums - log_normaliser - math.log(len(self.points))
