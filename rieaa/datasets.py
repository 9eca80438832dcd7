"""Generate synthetic data whose true structure is known."""

from __future__ import annotations

import math
from numbers import Integral, Real

import numpy as np
import torch
from sklearn.utils import Bunch, check_random_state, check_scalar
from torch import Tensor

from rieaa._numerics.arrays import Array, Indices
from rieaa.flows import Flow
from rieaa.geometry import PullbackGeometry
from rieaa.radial import RadialMaps, Star, StarChart

__all__ = ["make_curved_tree", "make_moving_peaks", "make_river_cross", "make_tree"]

_RandomStateLike = int | np.random.RandomState | None

# The squared radial function of the river cross's star is at most this.
_MAX_SQUARED_RADIUS = 3
# Directions that each round of rejection sampling proposes for each sample.
_PROPOSALS_PER_SAMPLE = 8
# The distance from the root of a curved tree to each tip.
_ARM_SPAN = 2
_SKELETON_POINTS_PER_ARM = 500
# A moving peak keeps this fraction of its part of the series clear on each side.
_PEAK_MARGIN = 0.25
_PEAK_HEIGHTS = (0.5, 1.5)


class _River(Flow):
    """Straighten a sine-shaped river, then turn by 45 degrees."""

    def forward(self, x: Tensor) -> Tensor:
        along = x[:, 1]
        across = x[:, 0] - torch.sin(2 * along)
        return torch.stack([across + along, along - across], dim=1) / math.sqrt(2)

    def inverse(self, z: Tensor) -> Tensor:
        across = (z[:, 0] - z[:, 1]) / math.sqrt(2)
        along = (z[:, 0] + z[:, 1]) / math.sqrt(2)
        return torch.stack([across + torch.sin(2 * along), along], dim=1)


def make_river_cross(n_samples: int = 1000, *, random_state: _RandomStateLike = None) -> Bunch:
    """Generate two winding bands that cross in the plane, with their true geometry.

    This is the "river cross" of Diepeveen and Needell, arXiv:2605.24113 (Section 3.1, Eq. 10).

    Parameters
    ----------
    n_samples : int, default=1000
        The number of samples.
    random_state : int, RandomState or None, default=None
        Seed of the draw.

    Returns
    -------
    Bunch
        An object with these attributes:

        - ``data``, the samples, of shape (n_samples, 2).
        - ``archetypes``, one point far out on each of the four arms.
        - ``geometry``, the true :class:`~rieaa.geometry.PullbackGeometry`, in float64.
    """
    check_scalar(n_samples, "n_samples", Integral, min_val=1)
    rng = check_random_state(random_state)
    star = _cross()
    latent = _draw_on_boundary(star, n_samples, rng) * rng.rayleigh(size=(n_samples, 1))
    return Bunch(
        data=_River().inverse(torch.from_numpy(latent)).numpy(),
        archetypes=np.array([[1.0, 2.0], [-3.0, 2.0], [-2.0, -2.0], [3.0, -2.0]]),
        geometry=PullbackGeometry(StarChart(_River(), RadialMaps(star, contraction=10.0))),
    )


def _cross() -> Star:
    """Return the star with one long, centred ellipse along each axis of the plane."""
    ones = torch.ones(2, dtype=torch.float64, device="cpu")
    return Star(
        axes=ones.diag(),
        offsets=torch.zeros_like(ones),
        off_centre_lengths=3 * ones,
        centred_lengths=3 * ones,
        across=ones.new_zeros(2, 0, 2),
        floors=ones / 10,
    )


def _draw_on_boundary(star: Star, n_samples: int, rng: np.random.RandomState) -> Array:
    """Draw points of the star's boundary by rejection, in directions with a density ∝ ρ²."""
    points = np.empty((0, 2))
    while len(points) < n_samples:
        angles = rng.uniform(0, 2 * np.pi, _PROPOSALS_PER_SAMPLE * n_samples)
        directions = np.column_stack([np.cos(angles), np.sin(angles)])
        radii = star(torch.from_numpy(directions)).numpy()
        accepted = rng.uniform(0, _MAX_SQUARED_RADIUS, len(radii)) < radii**2
        proposals = directions * radii[:, None]
        points = np.vstack([points, proposals[accepted]])
    return points[:n_samples]


def make_tree(
    n_samples: int = 2000, *, noise: float = 0.05, random_state: _RandomStateLike = None
) -> Bunch:
    """Generate samples along four straight arms that meet at the origin, in three dimensions.

    This is the tree of Diepeveen and Needell, arXiv:2605.24113.

    Parameters
    ----------
    n_samples : int, default=2000
        The number of samples, which are shared evenly among the arms.
    noise : float, default=0.05
        Standard deviation of the Gaussian noise.
    random_state : int, RandomState or None, default=None
        Seed of the draw.

    Returns
    -------
    Bunch
        An object with these attributes:

        - ``data``, the samples, of shape (n_samples, 3).
        - ``clean``, the same samples before the noise was added.
        - ``target``, the number of each sample's arm.
        - ``archetypes``, the tips of the arms.
        - ``skeleton``, 500 noise-free points along each arm.

    See Also
    --------
    make_curved_tree : Any number of bent arms, in any number of dimensions.
    """
    tips = np.array([[1.0, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
    bows = np.zeros_like(tips)
    return _draw_tree(tips, bows, n_samples, noise, check_random_state(random_state))


def make_curved_tree(
    n_samples: int = 2000,
    *,
    n_arms: int = 4,
    n_features: int = 10,
    curvature: float = 1.0,
    noise: float = 0.05,
    random_state: _RandomStateLike = None,
) -> Bunch:
    """Generate samples along bent arms that meet at a root, in any number of dimensions.

    The tips are equally far from each other, and lie at a distance of 2 from the root. Each arm is
    a parabola that bows out in its own random direction.

    Parameters
    ----------
    n_samples : int, default=2000
        The number of samples, which are shared evenly among the arms.
    n_arms : int, default=4
        The number of arms, at least 2.
    n_features : int, default=10
        The number of features, at least ``n_arms``.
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
        An object with these attributes:

        - ``data``, the samples, of shape (n_samples, n_features).
        - ``clean``, the same samples before the noise was added.
        - ``target``, the number of each sample's arm.
        - ``archetypes``, the tips of the arms.
        - ``skeleton``, 500 noise-free points along each arm.

    See Also
    --------
    make_tree : Four straight arms in three dimensions.
    """
    check_scalar(n_arms, "n_arms", Integral, min_val=2)
    check_scalar(n_features, "n_features", Integral, min_val=n_arms)
    check_scalar(curvature, "curvature", Real, min_val=0)
    rng = check_random_state(random_state)
    # Orthonormal vectors, less their mean, point to the vertices of a regular simplex.
    orthonormal = np.linalg.qr(rng.standard_normal((n_features, n_arms))).Q.T
    directions = _unit_length(orthonormal - orthonormal.mean(axis=0))
    # Each arm bows out at a right angle to its direction.
    bows = rng.standard_normal(directions.shape)
    bows = _unit_length(bows - (bows * directions).sum(axis=1, keepdims=True) * directions)
    return _draw_tree(_ARM_SPAN * directions, _ARM_SPAN * curvature * bows, n_samples, noise, rng)


def _unit_length(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _draw_tree(
    tips: Array, bows: Array, n_samples: int, noise: float, rng: np.random.RandomState
) -> Bunch:
    """Draw noisy samples along the arms ``t * tip + t * (1 - t) * bow``, for t in [0, 1]."""
    check_scalar(n_samples, "n_samples", Integral, min_val=1)
    check_scalar(noise, "noise", Real, min_val=0)
    n_arms = len(tips)

    def points_at(arms: Indices, times: Array) -> Array:
        return times[:, None] * tips[arms] + (times * (1 - times))[:, None] * bows[arms]

    arms = rng.permutation(np.arange(n_samples) % n_arms)
    clean = points_at(arms, rng.uniform(size=n_samples))
    skeleton_arms = np.arange(n_arms).repeat(_SKELETON_POINTS_PER_ARM)
    skeleton_times = np.tile(np.linspace(0, 1, _SKELETON_POINTS_PER_ARM), n_arms)
    return Bunch(
        data=clean + noise * rng.standard_normal(clean.shape),
        clean=clean,
        target=arms,
        archetypes=tips,
        skeleton=points_at(skeleton_arms, skeleton_times),
    )


def make_moving_peaks(
    n_samples: int = 300,
    *,
    n_timepoints: int = 128,
    n_peaks: int = 2,
    width: float = 0.03,
    noise: float = 0.01,
    random_state: _RandomStateLike = None,
) -> Bunch:
    """Generate series of Gaussian peaks that differ in place and height.

    The time from 0 to 1 is cut into one part for each peak. A peak lies anywhere in the middle half
    of its part, and has a height between 0.5 and 1.5.

    Parameters
    ----------
    n_samples : int, default=300
        The number of series.
    n_timepoints : int, default=128
        The length of each series.
    n_peaks : int, default=2
        The number of peaks in each series.
    width : float, default=0.03
        The standard deviation of each peak, as a fraction of the length.
    noise : float, default=0.01
        Standard deviation of the Gaussian noise.
    random_state : int, RandomState or None, default=None
        Seed of the draw.

    Returns
    -------
    Bunch
        An object with these attributes:

        - ``data``, the series, of shape (n_samples, n_timepoints).
        - ``times``, the time of each point, from 0 to 1.
        - ``places`` and ``heights``, those of the peaks, each of shape (n_samples, n_peaks).
        - ``width``, as it was given.

    Examples
    --------
    >>> from rieaa.datasets import make_moving_peaks
    >>> peaks = make_moving_peaks(5, n_timepoints=64, random_state=0)
    >>> peaks.data.shape, peaks.places.shape
    ((5, 64), (5, 2))
    """
    check_scalar(n_samples, "n_samples", Integral, min_val=1)
    check_scalar(n_timepoints, "n_timepoints", Integral, min_val=2)
    check_scalar(n_peaks, "n_peaks", Integral, min_val=1)
    check_scalar(width, "width", Real, min_val=0, include_boundaries="neither")
    check_scalar(noise, "noise", Real, min_val=0)
    rng = check_random_state(random_state)
    within_part = rng.uniform(_PEAK_MARGIN, 1 - _PEAK_MARGIN, (n_samples, n_peaks))
    places = (np.arange(n_peaks) + within_part) / n_peaks
    heights = rng.uniform(*_PEAK_HEIGHTS, (n_samples, n_peaks))

    times = np.linspace(0, 1, n_timepoints)
    bells = np.exp(-0.5 * np.square((times - places[:, :, None]) / width))
    clean = (heights[:, :, None] * bells).sum(axis=1)
    data = rng.normal(clean, noise)
    return Bunch(data=data, times=times, places=places, heights=heights, width=width)
