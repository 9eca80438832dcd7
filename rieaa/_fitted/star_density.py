"""The deformed star as a probability density."""

from __future__ import annotations

import math

import numpy as np
import torch
from scipy.special import logsumexp
from torch import Tensor

from rieaa._numerics.arrays import Array
from rieaa._numerics.tensors import as_array, in_batches
from rieaa._runtime.lazy import lazy
from rieaa.radial import Star, polar

# The normalising constant is estimated from at most this many directions, and from at most this
# many random numbers. More make it more accurate, and the first score slower.
_MAX_DIRECTIONS = 2**17
_MAX_RANDOM_NUMBERS = 2**22
# The directions are drawn in batches, to bound the memory. Even wide data get batches of this size.
_N_BATCHES = 16
_MIN_BATCH_SIZE = 32
# The Metropolis steps behind each drawn sample. More follow the density better, and take longer.
_CHAIN_LENGTH = 40
# Keeps the density defined if every sample lies at the origin.
_MIN_SCALE = 1e-8


class StarDensity:
    """The latent density ∝ exp(−½ (‖z‖ / (scale · ρ(z/‖z‖)))²), on the CPU (Section 3.1, Eq. 10).

    Its normalising constant needs ∫ρᵈ over the sphere, where d is the number of features. That is
    estimated by importance sampling, with the directions of points that are drawn uniformly from
    the star's own ellipsoids.
    """

    def __init__(self, star: Star, scale: float) -> None:
        self.star = star
        self.scale = scale

    @classmethod
    def fit(cls, star: Star, latent: Array) -> StarDensity:
        """Choose the scale of greatest likelihood."""
        gauges = in_batches(cls(star, 1.0)._gauge, torch.from_numpy(latent))
        variance = float(gauges.square().mean() / latent.shape[1])
        return cls(star, max(variance**0.5, _MIN_SCALE))

    @property
    def normaliser_error(self) -> float:
        """The standard error of the constant in every log-density.

        A value above about 0.3 is itself unreliable. Scores can then only be compared with those
        of the same model.
        """
        _, standard_error = self._log_normaliser
        return standard_error

    def log_density(self, latent: Tensor) -> Tensor:
        """Return the log-density of each latent sample."""
        log_normaliser, _ = self._log_normaliser
        return -in_batches(self._gauge, latent).square() / 2 - log_normaliser

    def sample(self, n_samples: int, random: np.random.RandomState) -> Tensor:
        """Draw latent samples, with each direction from its own independence Metropolis chain."""
        directions, log_weights = self.propose(n_samples, random)
        for _ in range(_CHAIN_LENGTH):
            proposed, proposed_log_weights = self.propose(n_samples, random)
            # An exponential draw is minus the logarithm of a uniform one.
            accepted = random.exponential(size=n_samples) > log_weights - proposed_log_weights
            directions = torch.where(torch.from_numpy(accepted)[:, None], proposed, directions)
            log_weights[accepted] = proposed_log_weights[accepted]
        gauges = torch.from_numpy(np.sqrt(random.chisquare(self._n_features, n_samples)))
        lengths = self.scale * gauges * in_batches(self.star, directions)
        return directions * lengths[:, None]

    def propose(self, n_directions: int, rng: np.random.RandomState) -> tuple[Tensor, Array]:
        """Draw directions, each with its log importance weight: that of ρᵈ over its density."""
        star = self.star
        n_features = self._n_features
        ellipsoids = _Ellipsoids(star)
        _, directions = polar(ellipsoids.draw_uniformly(n_directions, rng))
        log_volumes = ellipsoids.log_volumes()

        def log_weights(batch: Tensor) -> Tensor:
            # An ellipsoid with the radius r gives a direction the density rᵈ / (d · volume).
            radii = torch.cat(star.ellipsoid_radii(batch), dim=1)
            log_sum = (n_features * radii.log() - log_volumes).logsumexp(dim=1)
            log_divisor = math.log(len(ellipsoids) * n_features)
            return n_features * star(batch).log() - log_sum + log_divisor

        return directions, as_array(in_batches(log_weights, directions))

    @property
    def _n_features(self) -> int:
        return self.star.axes.shape[1]

    def _gauge(self, latent: Tensor) -> Tensor:
        """Return each sample's length, as a multiple of the scaled star's in that direction."""
        lengths, directions = polar(latent)
        return lengths[:, 0] / (self.scale * self.star(directions))

    @lazy
    def _log_normaliser(self) -> tuple[float, float]:
        """The logarithm of the normalising constant, and its standard error."""
        n_features = self._n_features
        n_directions = min(_MAX_DIRECTIONS, _MAX_RANDOM_NUMBERS // n_features)
        batch_size = max(n_directions // _N_BATCHES, _MIN_BATCH_SIZE)
        rng = np.random.RandomState(0)
        log_weights = np.concatenate([self.propose(batch_size, rng)[1] for _ in range(_N_BATCHES)])

        log_sphere_integral = logsumexp(log_weights) - math.log(len(log_weights))
        relative_weights = np.exp(log_weights - log_sphere_integral)
        standard_error = relative_weights.std() / math.sqrt(len(log_weights))
        # This is ∫ rᵈ⁻¹ exp(−r²/2) dr, from 0 to infinity.
        log_radial_integral = (n_features / 2 - 1) * math.log(2) + math.lgamma(n_features / 2)
        log_integral = log_sphere_integral + log_radial_integral + n_features * math.log(self.scale)
        return float(log_integral), float(standard_error)


class _Ellipsoids:
    """A star's ellipsoids: the off-centre one of each branch, and then the centred one of each."""

    def __init__(self, star: Star) -> None:
        self._star = star
        self._lengths = torch.cat([star.off_centre_lengths, star.centred_lengths])
        self._offsets = torch.cat([star.offsets, torch.zeros_like(star.offsets)])
        # A row of S has the squared norm 1 / floor − 1 / eigenvalue.
        self._squared_norms = star.across.square().sum(dim=2)
        self._eigenvalues_over_floor = 1 / (1 - star.floors[:, None] * self._squared_norms)

    def __len__(self) -> int:
        return len(self._lengths)

    def draw_uniformly(self, n_points: int, rng: np.random.RandomState) -> Tensor:
        """Draw each point uniformly from a randomly chosen ellipsoid."""
        n_features = self._star.axes.shape[1]
        _, on_sphere = polar(torch.from_numpy(rng.standard_normal((n_points, n_features))))
        radii = torch.from_numpy(rng.random_sample((n_points, 1)) ** (1 / n_features))
        points = on_sphere * radii
        chosen = torch.from_numpy(rng.randint(len(self), size=n_points))
        for ellipsoid in range(len(self)):
            members = chosen == ellipsoid
            points[members] = self._from_unit_ball(points[members], ellipsoid)
        return points

    def log_volumes(self) -> Tensor:
        """Return the logarithm of each ellipsoid's volume."""
        n_features = self._star.axes.shape[1]
        log_unit_ball = n_features / 2 * math.log(math.pi) - math.lgamma(n_features / 2 + 1)
        log_floors = (n_features - 1) * self._star.floors.log()
        log_determinants_across = log_floors + self._eigenvalues_over_floor.log().sum(dim=1)
        return log_unit_ball + (self._lengths.log() + log_determinants_across.repeat(2)) / 2

    def _from_unit_ball(self, points: Tensor, ellipsoid: int) -> Tensor:
        """Apply the affine map that takes the unit ball to an ellipsoid."""
        star = self._star
        branch = ellipsoid % len(star.axes)
        axis = star.axes[branch]
        S = star.across[branch]
        along = points @ axis
        across = points - along[:, None] * axis

        # Stretch the directions that are wider than the floor. Rows of zeros are only padding.
        extra_widths = self._eigenvalues_over_floor[branch].sqrt() - 1
        stretches = extra_widths / self._squared_norms[branch].clamp_min(1e-300)
        across = across + (points @ S.T * stretches) @ S
        across = across * star.floors[branch].sqrt()
        along = along * self._lengths[ellipsoid].sqrt() + self._offsets[ellipsoid]
        return along[:, None] * axis + across
