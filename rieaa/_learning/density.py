"""Fit the default's density: a few Gaussians along each branch of the latent rows."""

from __future__ import annotations

import numpy as np

from rieaa._fitted.gaussians import Gaussians, log_gaussians
from rieaa._numerics.arrays import Array, Indices, normalise, posterior
from rieaa._numerics.principal import leading_subspace

_MOST_DIRECTIONS, _MOST_PARTS = 32, 6
# Sweeps stop once they have cost this many products, so that wide data get few.
_MOST_SWEEPS, _BUDGET = 20, 3e7


def fit_gaussians(latent: Array, mass: Array, branches: Indices) -> Gaussians:
    """Cut each branch along its longest direction, and improve the parts by likelihood."""
    centre, mass = latent.mean(axis=0), mass / mass.mean()
    rows = latent - centre
    sizes = np.einsum("nd,nd->n", rows, rows)
    directions = leading_subspace(rows, _MOST_DIRECTIONS)
    along, floor = rows @ directions.T, 1e-6 * (sizes.mean() / rows.shape[1] or 1.0)
    parts = _parts(along, branches)
    belonging = 1.0 * (parts[:, None] == np.unique(parts))
    for _ in range(min(int(_BUDGET / (belonging.size * len(directions) ** 2)), _MOST_SWEEPS)):
        masses, means, whitening = _moments(along, mass, belonging, floor)
        belonging = posterior(np.log(masses) + log_gaussians(along, means, whitening))[0]
    masses, along_means, whitening = _moments(along, mass, belonging, floor)

    # Across the directions, a part's own mean would be mostly noise.
    rank, width = directions.shape
    rests = np.maximum(sizes - np.square(along).sum(axis=1), 0) / max(width - rank, 1)
    # With no more rows than directions, nothing shows how wide the remaining ones are.
    usual = rests.mean() if len(rows) > rank + 1 else sizes.mean() / width
    rest_variances = (mass * rests @ belonging + 4 * usual) / (masses + 4) + floor
    means = centre + along_means @ directions
    return Gaussians(normalise(masses), means, directions, whitening, rest_variances)


def _parts(X: Array, branches: Indices) -> Indices:
    """Cut each branch into as many equal slices as its rows can support."""
    parts = _MOST_PARTS * branches
    for branch in np.unique(branches):
        rows = X[branches == branch]
        count = min(len(rows) // (40 + 5 * X.shape[1]), _MOST_PARTS)
        if count > 1:
            places = rows @ leading_subspace(rows - rows.mean(axis=0), 1)[0]
            parts[branches == branch] += places.argsort().argsort() * count // len(rows)
    return parts


def _moments(X: Array, mass: Array, belonging: Array, floor: float) -> tuple[Array, Array, Array]:
    """Return each part's mass, mean and whitening."""
    # A part's evidence is its number of distinct rows, however heavy they are.
    counts, masses = belonging.sum(axis=0) + 1e-12, mass @ belonging + 1e-300
    weights = belonging.T * mass / masses[:, None]
    means, identity = weights @ X, np.eye(X.shape[1])
    covariances, errors = np.empty((len(means), *identity.shape)), np.empty(len(means))
    for part, members in enumerate(belonging.T > 1e-6):
        gaps, shares = X[members] - means[part], weights[part, members]
        covariances[part] = gaps.T * shares @ gaps
        fourth = shares @ np.square(gaps).sum(axis=1) ** 2
        errors[part] = (fourth - np.square(covariances[part]).sum()) / counts[part]
    pooled = np.tensordot(normalise(masses), covariances, 1)
    doubt = len(identity) / (len(identity) + len(X))
    # Pooling few rows leaves directions that they do not span.
    spread = np.trace(pooled) / len(identity) or 1e6 * floor
    pooled = (1 - doubt) * pooled + (doubt * spread + floor) * identity
    # Ledoit and Wolf's rule, with a least pull that keeps a small part from collapsing.
    pulls = errors / (np.square(covariances - pooled).sum(axis=(1, 2)) + 1e-300)
    pulls = pulls.clip(len(identity) / (len(identity) + counts), 1)[:, None, None]
    factors = np.linalg.cholesky((1 - pulls) * covariances + pulls * pooled)
    return masses, means, np.triu(np.linalg.inv(factors).transpose(0, 2, 1))
