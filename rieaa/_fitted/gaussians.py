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

    ``whitening`` holds a triangular W for each component, with the covariance (W Wᵀ)⁻¹.
    """

    shares: Array
    means: Array
    directions: Array
    whitening: Array
    rest_variances: Array
    # The standard error of the constant in every log-density, which is exact.
    normaliser_error = 0.0

    def log_density(self, latent: Tensor) -> Tensor:
        """Return the log-density of each latent row."""
        rank, width = self.directions.shape
        centre = self.shares @ self.means
        rows, means = as_array(latent) - centre, self.means - centre
        along, centres = rows @ self.directions.T, means @ self.directions.T
        logs = np.log(self.shares) + log_gaussians(along, centres, self.whitening)
        if rank < width:
            rest, offsets = rows - along @ self.directions, means - centres @ self.directions
            squares = np.square(rest).sum(axis=1)[:, None] - 2 * rest @ offsets.T
            squares += np.square(offsets).sum(axis=1)
            volumes = (width - rank) * np.log(2 * math.pi * self.rest_variances)
            logs -= (squares / self.rest_variances + volumes) / 2
        return torch.from_numpy(logsumexp(logs, axis=1))

    def sample(self, n_samples: int, random: np.random.RandomState) -> Tensor:
        """Draw latent rows."""
        components = random.choice(len(self.shares), n_samples, p=self.shares)
        noise = random.standard_normal((n_samples, self.means.shape[1]))
        along = noise @ self.directions.T
        rest = (noise - along @ self.directions) * np.sqrt(self.rest_variances[components, None])
        for component in np.unique(components):
            own = components == component
            along[own] = along[own] @ np.linalg.inv(self.whitening[component])
        return torch.from_numpy(self.means[components] + along @ self.directions + rest)


def log_gaussians(X: np.ndarray, means: np.ndarray, whitening: np.ndarray) -> np.ndarray:
    """Return the log-density of each row under each Gaussian."""
    logs = np.empty((len(means), len(X)), dtype=X.dtype)
    for log, mean, matrix in zip(logs, means, whitening, strict=True):
        white = X @ matrix
        white -= mean @ matrix
        volume = np.log(matrix.diagonal()).sum() - len(mean) / 2 * math.log(2 * math.pi)
        log[:] = volume - np.einsum("nd,nd->n", white, white) / 2
    return logs.T
