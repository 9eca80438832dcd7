"""Synthetic data whose archetypes are known."""

from __future__ import annotations

import math
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from sklearn.utils import Bunch, check_random_state, check_scalar
from torch import Tensor

from rieaa._numerics.arrays import Array
from rieaa.flows import Flow
from rieaa.geometry import PullbackGeometry
from rieaa.radial import RadialMaps, Star, StarChart

__all__ = ["make_curved_tree", "make_river_cross", "make_tree"]


class _River(Flow):
    """Straighten a sine-shaped river, then turn by 45 degrees."""

    def forward(self, x: Tensor) -> Tensor:
        across, along = x[:, 0] - torch.sin(2 * x[:, 1]), x[:, 1]
        return torch.stack([across + along, along - across], dim=1) / math.sqrt(2)

    def inverse(self, z: Tensor) -> Tensor:
        across, along = (z[:, 0] - z[:, 1]) / math.sqrt(2), (z[:, 0] + z[:, 1]) / math.sqrt(2)
        return torch.stack([across + torch.sin(2 * along), along], dim=1)


def make_river_cross(n_samples: int = 1000, *, random_state: Any = None) -> Bunch:
    """Draw from the paper's two-dimensional deformed star (Section 3.1, Eq. 10).

    Parameters
    ----------
    n_samples : int, default=1000
        Rows to draw.
    random_state : int, RandomState or None, default=None
        Seed of the draw.

    Returns
    -------
    Bunch
        ``data`` of shape (n_samples, 2), the four ``archetypes``, and the true
        ``geometry``, a :class:`~rieaa.geometry.PullbackGeometry` in float64.
    """
    check_scalar(n_samples, "n_samples", Integral, min_val=1)
    random = check_random_state(random_state)
    ones = torch.ones(2, dtype=torch.float64, device="cpu")
    star = Star(ones.diag(), 0 * ones, 3 * ones, 3 * ones, ones.new_zeros(2, 0, 2), ones / 10)

    # Directions have a density proportional to ρ², and ρ² is at most 3.
    spokes = np.empty((0, 2))
    while len(spokes) < n_samples:
        angles = random.uniform(0, 2 * np.pi, 8 * n_samples)
        directions = np.c_[np.cos(angles), np.sin(angles)]
        radii = star(torch.from_numpy(directions)).numpy()
        accepted = random.uniform(0, 3, len(radii)) < radii**2
        spokes = np.r_[spokes, (directions * radii[:, None])[accepted]]
    latent = spokes[:n_samples] * random.rayleigh(size=(n_samples, 1))

    return Bunch(
        data=_River().inverse(torch.from_numpy(latent)).numpy(),
        archetypes=np.array([[1.0, 2.0], [-3.0, 2.0], [-2.0, -2.0], [3.0, -2.0]]),
        geometry=PullbackGeometry(StarChart(_River(), RadialMaps(star, 10.0))),
    )


def make_tree(n_samples: int = 2000, *, noise: float = 0.05, random_state: Any = None) -> Bunch:
    """Draw the paper's tree: four straight arms in three dimensions.

    Parameters
    ----------
    n_samples : int, default=2000
        Rows, shared evenly among the arms.
    noise : float, default=0.05
        Standard deviation of the Gaussian noise.
    random_state : int, RandomState or None, default=None
        Seed of the draw.

    Returns
    -------
    Bunch
        ``data``, the ``clean`` rows before noise, each row's arm as ``target``, the arms'
        tips as ``archetypes``, and a ``skeleton`` of 500 noise-free points per arm.
    """
    tips = np.array([[1.0, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
    return _draw_tree(tips, 0 * tips, n_samples, noise, check_random_state(random_state))


def make_curved_tree(
    n_samples: int = 2000,
    *,
    n_arms: int = 4,
    n_features: int = 10,
    curvature: float = 1.0,
    noise: float = 0.05,
    random_state: Any = None,
) -> Bunch:
    """Draw a tree whose arms bend, in any number of dimensions.

    The tips are the corners of a regular simplex, at distance 2 from the root. Each arm is
    a parabola that bows out in its own random direction.

    Parameters
    ----------
    n_samples : int, default=2000
        Rows, shared evenly among the arms.
    n_arms : int, default=4
        At least 2.
    n_features : int, default=10
        At least ``n_arms``.
    curvature : float, default=1.0
        At 1, an arm's middle lies a quarter of its span away from the straight line.
        At 0 the arms are straight.
    noise : float, default=0.05
        Standard deviation of the Gaussian noise.
    random_state : int, RandomState or None, default=None
        Seed of the shape and of the draw.

    Returns
    -------
    Bunch
        The same fields as :func:`make_tree`.
    """
    check_scalar(n_arms, "n_arms", Integral, min_val=2)
    check_scalar(n_features, "n_features", Integral, min_val=n_arms)
    check_scalar(curvature, "curvature", Real, min_val=0)
    random = check_random_state(random_state)
    frame = np.linalg.qr(random.standard_normal((n_features, n_arms))).Q.T
    spokes = _unit(frame - frame.mean(axis=0))
    bows = random.standard_normal(spokes.shape)
    bows = _unit(bows - (bows * spokes).sum(axis=1, keepdims=True) * spokes)
    return _draw_tree(2 * spokes, 2 * curvature * bows, n_samples, noise, random)


def _unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _draw_tree(
    tips: Array, bows: Array, n_samples: int, noise: float, random: np.random.RandomState
) -> Bunch:
    check_scalar(n_samples, "n_samples", Integral, min_val=1)
    check_scalar(noise, "noise", Real, min_val=0)

    def on_arms(arms: np.ndarray, times: Array) -> Array:
        return times[:, None] * tips[arms] + (times * (1 - times))[:, None] * bows[arms]

    arms = random.permutation(np.arange(n_samples) % len(tips))
    clean = on_arms(arms, random.uniform(size=n_samples))
    grid = np.linspace(0, 1, 500)
    return Bunch(
        data=clean + noise * random.standard_normal(clean.shape),
        clean=clean,
        target=arms,
        archetypes=tips,
        skeleton=on_arms(np.arange(len(tips)).repeat(len(grid)), np.tile(grid, len(tips))),
    )
