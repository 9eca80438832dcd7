"""Test a hull on validation samples.

A sample is taken for a random point of the hull plus Gaussian noise. So a hull loses likelihood
both by missing samples, and by spreading over places where there are none.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rieaa._inputs.samples import Samples
from rieaa._learning.kernels import HullDensity
from rieaa._learning.separation import separation_metric, tip_separations, vertex_separations
from rieaa._learning.split import Split
from rieaa._learning.tree.principal_tree import PrincipalTree
from rieaa._numerics.arrays import Array, normalise, slices
from rieaa._numerics.principal import PrincipalComponents
from rieaa._numerics.simplex import convex_weights
from rieaa._numerics.tensors import as_array, as_tensor, in_batches, samples_per_batch

# The points that stand for a hull, the samples that are scored, and the samples that the noise is
# fitted to. More of each make the score steadier, and slower.
_N_HULL_POINTS = 1024
MAX_VALIDATION_SAMPLES = 1200
MAX_TRAINING_SAMPLES = 400
# A simplex with more than three vertices multiplies ``_N_HULL_POINTS``, by at most this factor.
_MAX_POINTS_FACTOR = 16

# An archetype that lies on the rest of the hull costs this much mean log-likelihood per sample.
# The cost falls as a square, to zero where the archetype is separated. So one that is nearly
# separated, as by chance in some folds, costs little.
_SPARE_ARCHETYPE_PENALTY = 8.0
# The noise may be longer in one direction, which could stand in for a missing archetype. So each
# log-likelihood loses this factor times the logarithm of the noise's ratio of variances.
_ELONGATION_PENALTY = 1 / 8
# The noise is at least this fraction of the standard deviation in the data's leading plane. Finer
# detail, such as the replicates of a designed experiment, says nothing about the shape of a hull.
_RESOLUTION = 0.3
# Samples on one line have no second direction, so that plane is taken to be at most this elongated.
_MAX_ASPECT_RATIO = 25

# This share of an arm's samples may lie beyond its tip, at a mean of this many lengths of the arm.
_TAIL_SHARE = 0.1
_TAIL_LENGTH = 0.3
# No point lies further out than all but this share of them.
_LEAST_SHARE = 1e-3

# Bounds on the sum of the Dirichlet parameters that are matched to the samples' weights.
_MIN_CONCENTRATION = 0.1
_MAX_CONCENTRATION = 100
# This is added to each archetype's mean weight, so that an unused one has a valid parameter.
_MIN_MEAN_WEIGHT = 0.01
# Sparser weights are then tried, by dividing the Dirichlet parameters by this factor.
_SPARSENING = 3
# The weights count as sparse enough once the parameters sum to no more than this.
_SPARSE_CONCENTRATION = 0.3


@dataclass(frozen=True)
class Validation:
    """Each validation sample's log-likelihood, and each archetype's separation.

    The log-likelihoods include the penalty for elongated noise.
    An archetype with a separation of 1 or more lies clearly outside the noise of the others.
    """

    log_likelihoods: Array
    separations: Array
    # The number of dimensions in which the samples were compared with the hull.
    n_dimensions: int

    @property
    def separation_penalty(self) -> float:
        """The cost of the archetypes that are not separated from the rest of the hull."""
        shortfalls = (1 - self.separations).clip(min=0)
        return _SPARE_ARCHETYPE_PENALTY * float(np.square(shortfalls).sum())


class HullScorer:
    """Tests hulls on some validation samples, with noise that is fitted to some training samples.

    Samples and hulls are compared in the *reduced* space of the leading principal components.

    Parameters
    ----------
    X_train : Tensor of shape (n_train, n_features)
        The training samples in the flow's units, on its device and in its dtype.
    X_validation : ndarray of shape (n_validation, n_features)
        The validation samples, in the same units.
    principal : PrincipalComponents
        The leading components of the data, with their variances in those units.
    std : float
        The features' typical standard deviation, which is the unit of the reduced space.
    """

    def __init__(
        self, X_train: Tensor, X_validation: Array, principal: PrincipalComponents, std: float
    ) -> None:
        self._train = X_train
        self._centre = as_array(X_train).mean(axis=0)
        self._reduction = principal.components.T / std
        self._X_train = self._reduce(as_array(X_train))
        self._X_validation = self._reduce(X_validation)
        self._min_variance = _min_noise_variance(principal.variances / std**2)
        self._separation_metric = separation_metric(self._X_train, self._min_variance)

    @classmethod
    def of_split(cls, samples: Samples, split: Split) -> HullScorer:
        """Return the scorer of a split of the training samples."""
        train = samples.draw_by_weight(split.train, MAX_TRAINING_SAMPLES)
        validation = samples.draw_by_weight(split.validation, MAX_VALIDATION_SAMPLES)
        std = samples.std_in_flow_units
        variances = (samples.subsample.numpy() @ samples.components.T).var(axis=0) * std**2
        principal = PrincipalComponents(samples.components, variances)
        return cls(samples.take(train), samples.values(validation), principal, std)

    @torch.no_grad()
    def test_simplex(self, diffeomorphism: Any, vertices: Array, limits: Array) -> Validation:
        """Test the mixtures of some vertices, decoded by a diffeomorphism and clipped to limits.

        The mixtures' weights follow a Dirichlet distribution that is fitted to the samples' own.
        """
        n_archetypes = len(vertices)
        like = self._train

        def decode(weights: Array) -> Array:
            points = []
            batch_size = samples_per_batch(like.shape[1], like.device)
            for batch in slices(len(weights), batch_size):
                latent = as_tensor(weights[batch], like) @ as_tensor(vertices, like)
                points.append(self._reduce(as_array(diffeomorphism.inverse(latent)).clip(*limits)))
            return np.vstack(points)

        def log_likelihoods_under(dirichlet: Array, n_points: int = _N_HULL_POINTS) -> Array:
            weights = np.random.default_rng(0).dirichlet(dirichlet, n_points)
            return self._log_likelihoods(decode(weights))

        training_weights = convex_weights(as_array(in_batches(diffeomorphism, like)), vertices)
        dirichlet = _dirichlet_parameters(training_weights)
        best = log_likelihoods_under(dirichlet)
        # Noise draws the samples' weights inwards, so sparser weights may be more likely.
        while dirichlet.sum() > _SPARSE_CONCENTRATION:
            sparser = log_likelihoods_under(dirichlet / _SPARSENING)
            if not sparser.mean() > best.mean():
                break
            dirichlet = dirichlet / _SPARSENING
            best = sparser
        n_points = _n_points_to_fill(n_archetypes)
        if n_points > _N_HULL_POINTS:
            best = log_likelihoods_under(dirichlet, n_points)

        archetypes = decode(np.eye(n_archetypes))
        return self._validation(best, vertex_separations(archetypes @ self._separation_metric))

    def test_tree(self, curves: PrincipalTree) -> Validation:
        """Test a tree. An edge is as probable as it is to be a training sample's nearest."""
        separations = self.tip_separations(curves)
        curves = PrincipalTree(curves.parents, self._reduce(curves.knots))
        n_edges = len(curves.knots)
        n_tips = curves.tree.n_tips
        nearest_edges, _ = curves.nearest(self._X_train)
        # One more sample for each edge keeps an empty one in the hull.
        edge_sizes = np.bincount(nearest_edges, minlength=n_edges) + 1
        edge_probabilities = edge_sizes / edge_sizes.sum()

        # Place the points at even quantiles of the edges laid end to end.
        quantiles = (np.arange(_N_HULL_POINTS) + 0.5) / _N_HULL_POINTS
        edge_ends = edge_probabilities.cumsum()
        edges = np.searchsorted(edge_ends[:-1], quantiles)
        to_end = ((edge_ends[edges] - quantiles) / edge_probabilities[edges]).clip(_LEAST_SHARE, 1)

        # Stems are filled evenly, and arms in whichever way suits the samples best.
        by_profile = []
        for on_arms in _times_along_arms(to_end):
            times = np.where(edges < n_tips, on_arms, 1 - to_end)
            by_profile.append(self._log_likelihoods(curves.points(edges, times)))
        return self._validation(max(by_profile, key=np.mean), separations)

    def vertex_separations(self, archetypes: Array) -> Array:
        """Return how clearly each archetype stands apart from the simplex of the others."""
        return vertex_separations(self._reduce(archetypes) @ self._separation_metric)

    def tip_separations(self, curves: PrincipalTree) -> Array:
        """Return how clearly each tip of a tree stands apart from the other edges."""
        knots = self._reduce(curves.knots) @ self._separation_metric
        return tip_separations(knots, curves.tree.n_tips)

    def _validation(self, log_likelihoods: Array, separations: Array) -> Validation:
        return Validation(log_likelihoods, separations, n_dimensions=self._reduction.shape[1])

    def _reduce(self, points: Array) -> Array:
        """Return the coordinates along the leading principal components, in standard units."""
        return (points - self._centre) @ self._reduction

    def _log_likelihoods(self, hull_points: Array) -> Array:
        """Return each validation sample's log-likelihood under these points plus noise."""
        density = HullDensity(hull_points, self._X_train, self._min_variance)
        batches = slices(len(self._X_validation), MAX_TRAINING_SAMPLES)
        by_batch = [density.e_step(self._X_validation[batch])[1] for batch in batches]
        elongation = density.variances[-1] / density.variances[0]
        return np.concatenate(by_batch) - _ELONGATION_PENALTY * np.log(elongation)


def _times_along_arms(shares_beyond: Array) -> list[Array]:
    """Return the times on an arm beyond which these shares of its samples lie, in three ways.

    The samples fill it evenly, thin out in a straight line towards its tip, or trail off beyond the
    tip, which is at the time 1. An arm ends where its samples thin out. Without that tail, the few
    further ones would outweigh all that a thin arm gains by leaving empty space out.
    """
    even = 1 - shares_beyond
    thinning = 1 - np.sqrt(shares_beyond)
    in_tail = 1 + _TAIL_LENGTH * np.log(_TAIL_SHARE / shares_beyond)
    trailing = np.where(shares_beyond < _TAIL_SHARE, in_tail, even / (1 - _TAIL_SHARE))
    return [even, thinning, trailing]


def _n_points_to_fill(n_archetypes: int) -> int:
    """Return how many points a simplex needs. Too few leave holes in one of many dimensions."""
    relative_to_triangle = (n_archetypes / 3) ** 2
    return int(_N_HULL_POINTS * min(relative_to_triangle, _MAX_POINTS_FACTOR))


def _min_noise_variance(principal_variances: Array) -> float:
    """Return the least variance that the noise may have in any direction."""
    first, second = np.append(principal_variances, 0)[:2]
    if not first:
        return 1.0
    plane_variance = math.sqrt(first * max(second, first / _MAX_ASPECT_RATIO**2))
    # The participation ratio counts the directions that the data fill. The noise's effect on a
    # squared distance varies as the root of that number, so with more than two, each needs less.
    n_filled = principal_variances.sum() ** 2 / np.square(principal_variances).sum()
    return _RESOLUTION**2 * plane_variance * min(math.sqrt(2 / n_filled), 1)


def _dirichlet_parameters(weights: Array) -> Array:
    """Return the Dirichlet parameters that match the means and the total variance of weights."""
    means = weights.mean(axis=0)
    mean_squared_norm = np.square(weights).sum(axis=1).mean()
    total_variance = max(mean_squared_norm - means @ means, 1e-9)
    concentration = (1 - mean_squared_norm) / total_variance
    concentration = np.clip(concentration, _MIN_CONCENTRATION, _MAX_CONCENTRATION)
    return concentration * normalise(means + _MIN_MEAN_WEIGHT)
