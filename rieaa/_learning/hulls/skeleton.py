"""A skeleton: smooth arms from one root, fitted to the rows by their likelihood.

The rows are taken for points of the arms plus round Gaussian noise. Both the rows' density
and the noise vary slowly along an arm.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.ndimage import gaussian_filter1d

from rieaa._learning.hulls.graph import paths_to_tips
from rieaa._numerics.arrays import Array, Indices, normalise, posterior, squared_distances

# Bounds on the cost. The prior against bending, not the nodes, decides how smooth an arm is.
_N_NODES, _N_EM_STEPS = 20, 12
# In stretches between nodes, over which the density and the noise are averaged.
_BLUR = 2.0
# Keeps an arm from turning within its own thickness, and so from winding through the noise.
_LEAST_STIFFNESS = 0.2


@dataclass(frozen=True)
class Skeleton:
    """Arms as evenly spaced nodes from the root, of shape (k, n_nodes, d)."""

    arms: Array

    def points(self, arms: Indices, times: Array) -> Array:
        """Return the points at these shares of the way along these arms."""
        last = self.arms.shape[1] - 1
        places = times * last
        before = np.minimum(places.astype(np.intp), last - 1)
        ahead = (places - before)[:, None]
        return (1 - ahead) * self.arms[arms, before] + ahead * self.arms[arms, before + 1]


def fit_skeleton(X: Array, directions: Array, count: int, known: Array | None = None) -> Skeleton:
    """Fit ``count`` arms to rows, which are compared along their leading ``directions``.

    If the tips are ``known``, the arms end there.
    """
    centre = X.mean(axis=0)
    X = X - centre
    axes = directions.T / (np.sqrt(np.square(X @ directions.T).mean()) or 1.0)
    reduced = (X @ axes).astype(np.float32)
    paths = paths_to_tips(reduced, count, None if known is None else (known - centre) @ axes)
    near = _near(reduced, np.vstack(paths))
    X, mixture = X[near], _Mixture(reduced[near], np.stack([_evened(path) for path in paths]))
    for _ in range(_N_EM_STEPS):
        mixture.e_step()
        mixture.m_step()
    smooth = mixture.smoothed(X) + centre
    arms = map(_evened, smooth, mixture.reach()) if known is None else map(_led_to, smooth, known)
    return Skeleton(np.stack(list(arms)))


def _near(X: np.ndarray, points: Array) -> np.ndarray:
    """Leave out limbs that no path enters. An arm would run out to one and double back."""
    squares = squared_distances(X, points.astype(np.float32)).min(axis=1)
    return squares <= max(4**2 * np.median(squares), np.square(X).sum(axis=1).mean() / 4**2)


def _led_to(arm: Array, tip: Array) -> Array:
    """Leave an arm a little before it comes nearest to a tip, and go straight there."""
    nearest = int(np.square(arm - tip).sum(axis=1).argmin())
    return _evened(np.vstack([arm[: max(nearest - 1, 1)], tip]))


def _evened(path: Array, reach: float = 1.0) -> Array:
    """Space nodes evenly along a share of a path's length."""
    covered = np.r_[0, np.linalg.norm(np.diff(path, axis=0), axis=1).cumsum()]
    places = np.interp(np.linspace(0, reach * covered[-1], _N_NODES), covered, np.arange(len(path)))
    before = places.astype(np.intp)
    ahead = (places - before)[:, None]
    return (1 - ahead) * path[before] + ahead * path[np.minimum(before + 1, len(path) - 1)]


class _Mixture:
    """Two Gaussians on each stretch between nodes, with a prior against bending."""

    def __init__(self, X: np.ndarray, arms: Array) -> None:
        self.X, self.arms, count = X, arms, len(arms)
        # The unknowns are the root, then each arm's other nodes.
        others = 1 + np.arange(count * (_N_NODES - 1)).reshape(count, -1)
        self.numbers = np.pad(others, ((0, 0), (1, 0)))
        spread = np.eye(others.size + 1)[self.numbers.ravel()]
        places = (np.arange(2 * _N_NODES - 2) + 0.5) / 2
        self.blend = np.maximum(1 - np.abs(places[:, None] - np.arange(_N_NODES)), 0)
        self.design = block_diag(*[self.blend] * count) @ spread
        bends = block_diag(*[np.diff(np.eye(_N_NODES), 2, axis=0)] * count) @ spread
        self.bending, self.stiffness = bends.T @ bends, len(X) / count
        self.shares = np.full((count, len(places)), 1 / len(self.design))
        self.variances = np.full(
            len(self.design), self._distances().min(axis=1).mean() / X.shape[1]
        )

    def e_step(self) -> None:
        """Share each row among the Gaussians, and update their masses and variances."""
        distances, width = self._distances(), self.X.shape[1]
        variances = self.variances + 1e-6
        offsets = np.log(self.shares.ravel()) - width / 2 * np.log(variances)
        logs = distances * (-0.5 / variances).astype(np.float32) + offsets.astype(np.float32)
        self.responsibilities = posterior(logs)[0]
        self.counts = self.responsibilities.sum(axis=0, dtype=np.float64)
        errors = np.einsum("nm,nm->m", self.responsibilities, distances) / width
        self.variance = float(errors.sum() / len(self.X)) + 1e-6
        # A fifth of an average row keeps empty stretches defined.
        counts = self._blurred(self.counts + 0.2)
        self.variances = (self._blurred(errors + 0.2 * self.variance) / counts).ravel()
        self.shares = counts / counts.sum()

    def m_step(self) -> None:
        """Solve for the nodes, then for the stiffness under which their bends are typical."""
        count, _, width = self.arms.shape
        step = np.linalg.norm(self.arms - self.arms[0, 0], axis=2).max(axis=1).mean() / _N_NODES
        least = _LEAST_STIFFNESS * (self.variance * width / (step**2 + 1e-12)) ** 2
        stiffness = np.clip(max(self.stiffness, least), 1e-2, 1e4 * len(self.X))
        weighted = self.design.T * (self.variance / self.variances)
        evidence = weighted * self.counts @ self.design
        ridge = 1e-6 * np.eye(len(evidence))
        self.smoother = np.linalg.solve(evidence + stiffness * self.bending + ridge, weighted)
        arms = self.smoothed(self.X)
        # MacKay's rule. Straight arms have one free node each, and the root.
        n_bends = max(np.vdot(self.smoother.T, self.counts[:, None] * self.design) - count - 1, 0.1)
        bent = np.square(np.diff(arms, 2, axis=1)).sum() + 1e-12
        self.stiffness = n_bends * width * self.variance / bent
        self.arms = np.stack([_evened(arm) for arm in arms])

    def smoothed(self, values: np.ndarray) -> Array:
        """Return the smooth arms that best fit any values given for the rows."""
        return (self.smoother @ (self.responsibilities.T @ values))[self.numbers]

    def reach(self) -> Array:
        """Return the share of each arm's length at which its rows end.

        Continuing the quantiles of their places in a straight line finds the end of an even
        arm exactly, and does not follow a thin tail out.
        """
        counts = normalise(self.counts.reshape(self.shares.shape) + 1e-9)
        passed = np.pad(counts.cumsum(axis=1), ((0, 0), (1, 0)))
        places = np.linspace(0, 1, passed.shape[1])
        middle, high = np.transpose([np.interp([0.5, 0.9], arm, places) for arm in passed])
        return np.minimum(high + (high - middle) / 4, 1)

    def _distances(self) -> np.ndarray:
        means = (self.blend @ self.arms).reshape(-1, self.X.shape[1])
        return squared_distances(self.X, means.astype(np.float32))

    def _blurred(self, values: Array) -> Array:
        return gaussian_filter1d(values.reshape(self.shares.shape), 2 * _BLUR, axis=1)
