"""Fit the default's density: a few Gaussians along each branch of the latent rows."""

from __future__ import annotations

import numpy as np

from rieaa._fitted.gaussians import Gaussians, log_gaussians
from rieaa._numerics.arrays import Array, Indices, normalise, softmax_and_logsumexp
from rieaa._numerics.principal import principal_components

# Bounds on the cost: directions with a full covariance, and Gaussians along a branch.
_MOST_DIRECTIONS, _MOST_COMPONENTS = 32, 6
# EM steps stop once they have cost this many products, so that wide data get few.
_MOST_EM_STEPS, _BUDGET = 20, 3e7
# Among fewer rows, none can be told from the rest.
_LEAST_ROWS = 20


def fit_gaussians(latent: Array, sample_weight: Array, branches: Indices) -> Gaussians:
    """Cut each branch along its longest direction, and improve the components by likelihood."""
    kept = ~_lone(latent, sample_weight)
    latent, sample_weight, branches = latent[kept], sample_weight[kept], branches[kept]
    centre, sample_weight = latent.mean(axis=0), sample_weight / sample_weight.mean()
    rows = latent - centre
    sizes = np.einsum("nd,nd->n", rows, rows)
    directions = principal_components(rows, _MOST_DIRECTIONS, n_iter=1).components
    along, floor = rows @ directions.T, 1e-6 * (sizes.mean() / rows.shape[1] or 1.0)
    components = _components(along, branches)
    responsibilities = 1.0 * (components[:, None] == np.unique(components))
    affordable = int(_BUDGET / (responsibilities.size * len(directions) ** 2))
    for _ in range(min(affordable, _MOST_EM_STEPS)):
        masses, means, whitening = _moments(along, sample_weight, responsibilities, floor)
        responsibilities = softmax_and_logsumexp(
            np.log(masses) + log_gaussians(along, means, whitening)
        )[0]
    masses, along_means, whitening = _moments(along, sample_weight, responsibilities, floor)

    # Across the directions, a component's own mean would be mostly noise.
    rank, width = directions.shape
    rests = np.maximum(sizes - np.square(along).sum(axis=1), 0) / max(width - rank, 1)
    # With no more rows than directions, nothing shows how wide the remaining ones are.
    usual = rests.mean() if len(rows) > rank + 1 else sizes.mean() / width
    rest_variances = (sample_weight * rests @ responsibilities + 4 * usual) / (masses + 4) + floor
    means = centre + along_means @ directions
    return Gaussians(normalise(masses), means, directions, whitening, rest_variances)


def _lone(latent: Array, sample_weight: Array) -> np.ndarray:
    """Mark a row or two that lie twice as far out as all others, and are not repeated.

    Such a row would get a Gaussian of its own, and then score as if it were ordinary.
    """
    radii = np.linalg.norm(latent - np.median(latent, axis=0), axis=1)
    reach = 2 * np.sort(radii)[-3] if len(radii) >= _LEAST_ROWS else np.inf
    return (radii > reach) & (sample_weight <= np.median(sample_weight))


def _components(X: Array, branches: Indices) -> Indices:
    """Cut each branch into as many equal slices as its rows can support."""
    components = _MOST_COMPONENTS * branches
    for branch in np.unique(branches):
        rows = X[branches == branch]
        count = min(len(rows) // (40 + 5 * X.shape[1]), _MOST_COMPONENTS)
        if count > 1:
            places = (
                rows @ principal_components(rows - rows.mean(axis=0), 1, n_iter=1).components[0]
            )
            components[branches == branch] += places.argsort().argsort() * count // len(rows)
    return components


def _moments(
    X: Array, sample_weight: Array, responsibilities: Array, floor: float
) -> tuple[Array, Array, Array]:
    """Return each component's mass, mean and whitening."""
    # A component's evidence is its number of distinct rows, however heavy they are.
    counts, masses = responsibilities.sum(axis=0) + 1e-12, sample_weight @ responsibilities + 1e-300
    weights = responsibilities.T * sample_weight / masses[:, None]
    means, identity = weights @ X, np.eye(X.shape[1])
    covariances, errors = np.empty((len(means), *identity.shape)), np.empty(len(means))
    for component, own in enumerate(responsibilities.T > 1e-6):
        residuals, shares = X[own] - means[component], weights[component, own]
        covariances[component] = residuals.T * shares @ residuals
        fourth = shares @ np.square(residuals).sum(axis=1) ** 2
        errors[component] = (fourth - np.square(covariances[component]).sum()) / counts[component]
    pooled = np.tensordot(normalise(masses), covariances, 1)
    shrinkage = len(identity) / (len(identity) + len(X))
    # Pooling few rows leaves directions that they do not span.
    spread = np.trace(pooled) / len(identity) or 1e6 * floor
    pooled = (1 - shrinkage) * pooled + (shrinkage * spread + floor) * identity
    # Ledoit and Wolf's rule, but at least a row for each direction, so that none collapses.
    prior_shares = errors / (np.square(covariances - pooled).sum(axis=(1, 2)) + 1e-300)
    prior_shares = prior_shares.clip(len(identity) / (len(identity) + counts), 1)[:, None, None]
    factors = np.linalg.cholesky((1 - prior_shares) * covariances + prior_shares * pooled)
    return masses, means, np.triu(np.linalg.inv(factors).transpose(0, 2, 1))
