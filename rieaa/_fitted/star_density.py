"""The deformed star as a probability density."""

from __future__ import annotations

import math

import numpy as np
import torch
from scipy.special import logsumexp
from torch import Tensor

from rieaa._numerics.arrays import Array
from rieaa._numerics.lazy import lazy
from rieaa._numerics.tensors import as_array, in_batches
from rieaa.radial import Star, polar

_MAX_DRAWS = 2**17
_DRAWN_VALUES = 2**22
_CHAIN_LENGTH = 40


class StarDensity:
    """The latent density ∝ exp(−½ (‖z‖ / (scale · ρ(z/‖z‖)))²), on the CPU (Section 3.1, Eq. 10).

    Its constant needs ∫ρᵈ over the sphere. That is estimated by importance sampling, with
    the directions of points drawn uniformly from the star's own ellipsoids.
    """

    def __init__(self, star: Star, scale: float) -> None:
        self.star, self.scale = star, scale

    @classmethod
    def fit(cls, star: Star, latent: Array) -> StarDensity:
        """Choose the scale of greatest likelihood."""
        squares = in_batches(cls(star, 1.0)._gauge, torch.from_numpy(latent)).square()
        return cls(star, max(float(squares.mean() / latent.shape[1]) ** 0.5, 1e-8))

    @property
    def normaliser_error(self) -> float:
        """The standard error of the constant in every log-density.

        Values above 0.3 or so are themselves unreliable: read scores as relative then.
        """
        return self._log_normaliser[1]

    def log_density(self, latent: Tensor) -> Tensor:
        """Return the log-density of each latent row."""
        return -in_batches(self._gauge, latent).square() / 2 - self._log_normaliser[0]

    def sample(self, n_samples: int, random: np.random.RandomState) -> Tensor:
        """Draw latent rows. Each direction ends its own independence Metropolis chain."""
        directions, weights = self.propose(n_samples, random)
        for _ in range(_CHAIN_LENGTH):
            offered, offered_weights = self.propose(n_samples, random)
            taken = random.exponential(size=n_samples) > weights - offered_weights
            directions = torch.where(torch.from_numpy(taken)[:, None], offered, directions)
            weights[taken] = offered_weights[taken]
        gauges = torch.from_numpy(np.sqrt(random.chisquare(self._width, n_samples)))
        return directions * (self.scale * gauges * in_batches(self.star, directions))[:, None]

    @property
    def _width(self) -> int:
        return self.star.axes.shape[1]

    def _gauge(self, latent: Tensor) -> Tensor:
        length, direction = polar(latent)
        return length[:, 0] / (self.scale * self.star(direction))

    @lazy
    def _log_normaliser(self) -> tuple[float, float]:
        size, random = self._width, np.random.RandomState(0)
        count = max(min(_MAX_DRAWS, _DRAWN_VALUES // size) // 16, 32)
        weights = np.concatenate([self.propose(count, random)[1] for _ in range(16)])
        log_integral = logsumexp(weights) - math.log(len(weights))
        error = np.exp(weights - log_integral).std() / math.sqrt(len(weights))
        radial_part = (size / 2 - 1) * math.log(2) + math.lgamma(size / 2)
        return float(log_integral + radial_part + size * math.log(self.scale)), float(error)

    def propose(self, count: int, random: np.random.RandomState) -> tuple[Tensor, Array]:
        """Draw directions, with the logarithm of ρᵈ over their density."""
        star, size = self.star, self._width
        n_branches = len(star.axes)
        lengths = torch.cat([star.off_centre_lengths, star.centred_lengths])
        offsets = torch.cat([star.offsets, 0 * star.offsets])
        reliefs = star.across.square().sum(dim=2)
        # Each eigenvalue across the axis, as a multiple of the floor.
        widening = 1 / (1 - star.floors[:, None] * reliefs)

        points = polar(torch.from_numpy(random.standard_normal((count, size))))[1]
        points *= torch.from_numpy(random.random_sample((count, 1)) ** (1 / size))
        chosen = torch.from_numpy(random.randint(2 * n_branches, size=count))
        for ellipsoid in range(2 * n_branches):
            branch, ball = ellipsoid % n_branches, points[chosen == ellipsoid]
            axis, across = star.axes[branch], star.across[branch]
            along = ball @ axis
            growth = (widening[branch].sqrt() - 1) / reliefs[branch].clamp_min(1e-300)
            sideways = ball - along[:, None] * axis + (ball @ across.T * growth) @ across
            along = along * lengths[ellipsoid].sqrt() + offsets[ellipsoid]
            sideways = sideways * star.floors[branch].sqrt()
            points[chosen == ellipsoid] = along[:, None] * axis + sideways
        directions = polar(points)[1]

        log_sections = (size - 1) * star.floors.log() + widening.log().sum(dim=1)
        log_ball = size / 2 * math.log(math.pi) - math.lgamma(size / 2 + 1)
        log_volumes = log_ball + (lengths.log() + log_sections.repeat(2)) / 2

        def log_weights(batch: Tensor) -> Tensor:
            radii = torch.cat(star.ellipsoid_radii(batch), dim=1)
            proposal = (size * radii.log() - log_volumes).logsumexp(dim=1)
            return size * star(batch).log() - proposal + math.log(2 * n_branches * size)

        return directions, as_array(in_batches(log_weights, directions))
