"""A mixture of Gaussians, which is normalised exactly in any dimension."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import logsumexp
from torch import Tensor

from rieaa._numerics.arrays import Array
from rieaa._numerics.tensors import as_array


@dataclass(frozen=True)
class Gaussians:
    """Each component has a full covariance along shared directions, and one variance across them.

    So, unlike in scikit-learn's ``GaussianMixture``, correlations are modelled without a matrix of
    shape (n_features, n_features).

    Attributes
    ----------
    shares : ndarray of shape (n_components,)
        The probability of each component.
    means : ndarray of shape (n_components, n_features)
        The components' means.
    directions : ndarray of shape (rank, n_features)
        The shared directions, which are orthonormal.
    whitening : ndarray of shape (n_components, rank, rank)
        A triangular W for each component. Its covariance along the directions is (W Wᵀ)⁻¹.
    rest_variances : ndarray of shape (n_components,)
        Each component's variance in every other direction.
    """

    shares: Array
    means: Array
    directions: Array
    whitening: Array
    rest_variances: Array
    # The standard error of the normalising constant's logarithm. This constant is exact.
    normaliser_error = 0.0

    def log_density(self, latent: Tensor) -> Tensor:
        """Return the log-density of each latent sample."""
        rank, n_features = self.directions.shape
        centre = self.shares @ self.means
        samples = as_array(latent) - centre
        means = self.means - centre
        samples_along = samples @ self.directions.T
        means_along = means @ self.directions.T
        log_joint = np.log(self.shares) + log_gaussians(samples_along, means_along, self.whitening)
        if rank < n_features:
            samples_across = samples - samples_along @ self.directions
            means_across = means - means_along @ self.directions
            log_joint += self._log_densities_across(samples_across, means_across)
        return torch.from_numpy(logsumexp(log_joint, axis=1))

    def sample(self, n_samples: int, random: np.random.RandomState) -> Tensor:
        """Draw latent samples."""
        components = random.choice(len(self.shares), n_samples, p=self.shares)
        noise = random.standard_normal((n_samples, self.means.shape[1]))
        along = noise @ self.directions.T
        across = (noise - along @ self.directions) * np.sqrt(self.rest_variances[components, None])
        for component in np.unique(components):
            members = components == component
            along[members] = along[members] @ np.linalg.inv(self.whitening[component])
        return torch.from_numpy(self.means[components] + along @ self.directions + across)

    def _log_densities_across(self, samples: Array, means: Array) -> Array:
        """Return each component's log-density of the samples' parts across the directions."""
        rank, n_features = self.directions.shape
        squared_distances = np.square(samples).sum(axis=1)[:, None] - 2 * samples @ means.T
        squared_distances += np.square(means).sum(axis=1)
        log_determinants = (n_features - rank) * np.log(2 * math.pi * self.rest_variances)
        return -(squared_distances / self.rest_variances + log_determinants) / 2


def log_gaussians(X: np.ndarray, means: np.ndarray, whitening: np.ndarray) -> np.ndarray:
    """Return each Gaussian's log-density of each sample, of shape (n_samples, n_components)."""
    n_samples, n_features = X.shape
    log_densities = np.empty((len(means), n_samples), dtype=X.dtype)
    for component, matrix in enumerate(whitening):
        whitened = X @ matrix
        whitened -= means[component] @ matrix
        log_peak = np.log(matrix.diagonal()).sum() - n_features / 2 * math.log(2 * math.pi)
        log_densities[component] = log_peak - np.einsum("nd,nd->n", whitened, whitened) / 2
    return log_densities.T
