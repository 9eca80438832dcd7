"""Fit the default density: a mixture of a few Gaussians along each branch of the latent samples.

scikit-learn's ``GaussianMixture`` does not serve here. It takes no sample weights, and does not
shrink the covariances, which components with fewer samples than features need.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rieaa._fitted.gaussians import Gaussians, log_gaussians
from rieaa._inputs.limits import subsample_size
from rieaa._numerics.arrays import (
    Array,
    Indices,
    Mask,
    evenly_spaced,
    normalise,
    softmax_and_logsumexp,
)
from rieaa._numerics.principal import n_reliable_components, principal_components

# The principal directions that get a full covariance, and the Gaussians along one branch. More of
# either fit more detail, and cost more.
_MAX_DIRECTIONS = 32
_MAX_COMPONENTS_PER_BRANCH = 6
# Directions are kept while they cost one Gaussian at most this much held-out log-likelihood per
# sample. A mixture gains from directions that one Gaussian does not, such as a star's equal arms.
_DIRECTION_TOLERANCE = 0.1
# That is tested on at most this many samples.
_MAX_TESTED = 4096
# To estimate its covariance, a component needs this many samples, and these more per direction.
_MIN_SAMPLES_PER_COMPONENT = 40
_MIN_SAMPLES_PER_DIRECTION = 5

# EM also stops once it has cost about this many multiplications, so wide data get few iterations.
_MAX_EM_ITERATIONS = 20
_MAX_EM_MULTIPLICATIONS = 3e7
# A sample with a smaller responsibility is left out of a component's covariance, to save time.
_MIN_RESPONSIBILITY = 1e-6

# This fraction of the features' mean variance is added to variances, so that none is zero.
_MIN_VARIANCE_FRACTION = 1e-6
# A component's residual variance is drawn towards the overall one, as if by this many samples.
_RESIDUAL_PRIOR_WEIGHT = 4

# Up to this many samples are outliers, if they lie this many times as far out as all the others.
_MAX_OUTLIERS = 2
_OUTLIER_DISTANCE_RATIO = 2
# Among fewer samples than this, no outlier can be told from the rest.
_MIN_SAMPLES_FOR_OUTLIERS = 20


@dataclass(frozen=True)
class _Components:
    """Each component's total sample weight, and its mean and whitening along the directions."""

    weights: Array
    means: Array
    whitening: Array


def fit_gaussians(latent: Array, sample_weight: Array, branches: Indices) -> Gaussians:
    """Cut each branch into components along its longest direction, and improve them by EM."""
    kept = ~_lone_outliers(latent, sample_weight)
    latent = latent[kept]
    branches = branches[kept]
    sample_weight = sample_weight[kept] / sample_weight[kept].mean()

    centre = latent.mean(axis=0)
    centred = latent - centre
    squared_norms = np.einsum("nd,nd->n", centred, centred)
    mean_variance = squared_norms.mean() / centred.shape[1]
    min_variance = _MIN_VARIANCE_FRACTION * (mean_variance or 1.0)
    directions = _directions(centred)
    scores = centred @ directions.T

    labels = _slice_branches(scores, branches)
    responsibilities = (labels[:, None] == np.unique(labels)).astype(np.float64)
    components = _m_step(scores, sample_weight, responsibilities, min_variance)
    for _ in range(_n_em_iterations(responsibilities.size, len(directions))):
        responsibilities = _e_step(scores, components)
        components = _m_step(scores, sample_weight, responsibilities, min_variance)

    # Across the directions, a component's own mean would be mostly noise, so it has none.
    by_sample, overall = _residual_variances(squared_norms, scores, centred.shape[1])
    sums = sample_weight * by_sample @ responsibilities + _RESIDUAL_PRIOR_WEIGHT * overall
    residual_variances = sums / (components.weights + _RESIDUAL_PRIOR_WEIGHT)
    return Gaussians(
        shares=normalise(components.weights),
        means=centre + components.means @ directions,
        directions=directions,
        whitening=components.whitening,
        rest_variances=residual_variances + min_variance,
    )


def _directions(centred: Array) -> Array:
    """Return the principal directions that do more than memorise the samples."""
    tested = centred[evenly_spaced(len(centred), subsample_size(centred.shape[1], _MAX_TESTED))]
    n_directions = n_reliable_components(tested, _MAX_DIRECTIONS, _DIRECTION_TOLERANCE)
    if n_directions == 0:
        # A mixture needs one direction. The diagonal says nothing about the samples.
        return np.full((1, centred.shape[1]), centred.shape[1] ** -0.5)
    return principal_components(centred, n_directions, n_iter=1).components


def _lone_outliers(latent: Array, sample_weight: Array) -> Mask:
    """Mark a sample or two that lie much farther out than all others, and are not repeated.

    Such a sample would get a Gaussian of its own, and then score as if it were ordinary.
    """
    if len(latent) < _MIN_SAMPLES_FOR_OUTLIERS:
        return np.zeros(len(latent), dtype=bool)
    distances = np.linalg.norm(latent - np.median(latent, axis=0), axis=1)
    farthest_ordinary = np.sort(distances)[-_MAX_OUTLIERS - 1]
    is_far = distances > _OUTLIER_DISTANCE_RATIO * farthest_ordinary
    return is_far & (sample_weight <= np.median(sample_weight))


def _slice_branches(X: Array, branches: Indices) -> Indices:
    """Cut each branch into as many equal slices as its samples support, and label the samples."""
    min_slice_size = _MIN_SAMPLES_PER_COMPONENT + _MIN_SAMPLES_PER_DIRECTION * X.shape[1]
    labels = _MAX_COMPONENTS_PER_BRANCH * branches
    for branch in np.unique(branches):
        in_branch = branches == branch
        members = X[in_branch]
        n_slices = min(len(members) // min_slice_size, _MAX_COMPONENTS_PER_BRANCH)
        if n_slices > 1:
            centred = members - members.mean(axis=0)
            (longest_direction,) = principal_components(centred, 1, n_iter=1).components
            ranks = (members @ longest_direction).argsort().argsort()
            labels[in_branch] += ranks * n_slices // len(members)
    return labels


def _n_em_iterations(n_responsibilities: int, n_directions: int) -> int:
    """Return how many iterations are affordable. Each responsibility costs a quadratic form."""
    multiplications_per_iteration = n_responsibilities * n_directions**2
    n_affordable = int(_MAX_EM_MULTIPLICATIONS / multiplications_per_iteration)
    return min(n_affordable, _MAX_EM_ITERATIONS)


def _e_step(X: Array, components: _Components) -> Array:
    """Return the responsibilities, of shape (n_samples, n_components)."""
    log_densities = log_gaussians(X, components.means, components.whitening)
    responsibilities, _ = softmax_and_logsumexp(np.log(components.weights) + log_densities)
    return responsibilities


def _m_step(
    X: Array, sample_weight: Array, responsibilities: Array, min_variance: float
) -> _Components:
    """Estimate the components, with each covariance shrunk towards the pooled one."""
    n_samples, n_directions = X.shape
    n_components = responsibilities.shape[1]
    # A component's evidence is its number of distinct samples, whatever their weights. The tiny
    # terms keep an empty component defined.
    sizes = responsibilities.sum(axis=0) + 1e-12
    weights = sample_weight @ responsibilities + 1e-300
    averaging = responsibilities.T * sample_weight / weights[:, None]
    means = averaging @ X

    covariances = np.empty((n_components, n_directions, n_directions))
    # The expected squared error of each covariance, summed over its entries.
    sampling_errors = np.empty(n_components)
    for component, is_member in enumerate(responsibilities.T > _MIN_RESPONSIBILITY):
        residuals = X[is_member] - means[component]
        member_weights = averaging[component, is_member]
        covariance = residuals.T * member_weights @ residuals
        fourth_moment = member_weights @ np.square(residuals).sum(axis=1) ** 2
        covariances[component] = covariance
        error_of_one_sample = fourth_moment - np.square(covariance).sum()
        sampling_errors[component] = error_of_one_sample / sizes[component]

    pooled = _pooled_covariance(covariances, weights, n_samples, min_variance)
    shrunk = _shrink_towards(pooled, covariances, sampling_errors, sizes)
    inverse_factors = np.linalg.inv(np.linalg.cholesky(shrunk))
    return _Components(weights, means, whitening=np.triu(inverse_factors.transpose(0, 2, 1)))


def _pooled_covariance(
    covariances: Array, weights: Array, n_samples: int, min_variance: float
) -> Array:
    """Average the covariances, and shrink towards a sphere, as few samples span few directions."""
    pooled = np.tensordot(normalise(weights), covariances, 1)
    n_directions = len(pooled)
    mean_variance = np.trace(pooled) / n_directions
    if mean_variance == 0:
        # Each component is a single point, so only the variance of all the data is left.
        mean_variance = 1 / _MIN_VARIANCE_FRACTION * min_variance
    shrinkage = n_directions / (n_directions + n_samples)
    sphere = (shrinkage * mean_variance + min_variance) * np.eye(n_directions)
    return (1 - shrinkage) * pooled + sphere


def _shrink_towards(
    pooled: Array, covariances: Array, sampling_errors: Array, sizes: Array
) -> Array:
    """Shrink each covariance by Ledoit and Wolf's rule.

    scikit-learn's ``ledoit_wolf`` only shrinks towards a sphere, and takes no sample weights.
    """
    n_directions = len(pooled)
    to_pooled = np.square(covariances - pooled).sum(axis=(1, 2))
    shrinkage = sampling_errors / (to_pooled + 1e-300)
    # The pooled covariance counts as at least one sample per direction, so that none collapses.
    min_shrinkage = n_directions / (n_directions + sizes)
    shrinkage = shrinkage.clip(min_shrinkage, 1)[:, None, None]
    return (1 - shrinkage) * covariances + shrinkage * pooled


def _residual_variances(
    squared_norms: Array, scores: Array, n_features: int
) -> tuple[Array, float]:
    """Return the variance per dimension outside the directions: for each sample, and overall."""
    n_samples, n_directions = scores.shape
    squared_residuals = np.maximum(squared_norms - np.square(scores).sum(axis=1), 0)
    by_sample = squared_residuals / max(n_features - n_directions, 1)
    if n_samples > n_directions + 1:
        return by_sample, by_sample.mean()
    # The directions span so few samples exactly, so nothing shows how wide the other ones are.
    return by_sample, squared_norms.mean() / n_features
