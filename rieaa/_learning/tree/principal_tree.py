"""A principal tree: smooth edges between forks and tips, fitted to the rows by their likelihood.

The rows are taken for points of the edges plus round Gaussian noise. Both the rows' density
and the noise vary slowly along an edge.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.ndimage import gaussian_filter1d

from rieaa._learning.tree.graph import paths_to_tips
from rieaa._numerics.arrays import (
    Array,
    Indices,
    normalise,
    softmax_and_logsumexp,
    squared_distances,
)
from rieaa._numerics.tree import Tree

# Bounds on the cost. The prior against bending, not the knots, decides how smooth an arm is.
_KNOTS_PER_TIP, _MOST_KNOTS, _N_EM_STEPS, _N_KEPT_KNOTS = 20, 400, 6, 40
# In steps between knots, over which the density and the noise are averaged.
_BLUR = 2.0
# Keeps an arm from turning within its own thickness, and so from winding through the noise.
_LEAST_STIFFNESS = 0.2
# A row is off the paths if its squared distance passes the 40th centile by this many times the
# step from there to the 60th. Both lie within the noise, whatever its dimension.
_FAR = 6
# Arms that leave one root overlap there, which splits it into forks up to this far apart: some
# deviations of the noise, and the share of an arm by which the graph's paths cut corners.
_STEM_DEVIATIONS, _STEM_SHARE = 5.0, 0.1


@dataclass(frozen=True)
class PrincipalTree:
    """Evenly spaced ``knots`` of shape (n_edges, n_knots, d), joined as in ``Tree``."""

    parents: Indices
    knots: Array

    @property
    def tree(self) -> Tree:
        """How the edges are joined, and how long they are."""
        lengths = np.array([_length(edge) for edge in self.knots])
        return Tree(self.parents, lengths + 1e-6 * (lengths.max() or 1.0))

    def points(self, edges: Indices, times: Array) -> Array:
        """Return the points at these shares of the way out along these edges."""
        last = self.knots.shape[1] - 1
        positions = times * last
        before = np.minimum(positions.astype(np.intp), last - 1)
        ahead = (positions - before)[:, None]
        return (1 - ahead) * self.knots[edges, before] + ahead * self.knots[edges, before + 1]

    def nearest(self, X: Array) -> tuple[Indices, Array]:
        """Return the edge of each row's nearest knot, and how far out along it that is."""
        _, n_knots, width = self.knots.shape
        knots = self.knots.reshape(-1, width)
        nearest = squared_distances(X - knots[0], knots - knots[0]).argmin(axis=1)
        return nearest // n_knots, nearest % n_knots / (n_knots - 1)


def fit_principal_tree(
    X: Array, directions: Array, count: int, known: Array | None = None
) -> PrincipalTree:
    """Fit a tree of ``count`` tips to rows, which are compared along leading ``directions``.

    If the tips are ``known``, it ends there.
    """
    centre = X.mean(axis=0)
    X = X - centre
    axes = directions.T / (np.sqrt(np.square(X @ directions.T).mean()) or 1.0)
    reduced = (X @ axes).astype(np.float32)
    known_tips = None if known is None else (known - centre) @ axes
    parents, paths = paths_to_tips(reduced, count, known_tips)
    near = _near(reduced, np.vstack(paths))
    X, reduced = X[near], reduced[near]
    mixture = _Mixture(reduced, parents, paths)
    mixture.improve()
    while (merged := _merged(mixture.parents, mixture.paths, mixture.least_stem())) is not None:
        mixture = _Mixture(reduced, *merged)
        mixture.improve()
    mixture.improve()
    paths = [path + centre for path in mixture.smoothed(X)]
    for j, arm in enumerate(paths[:count]):
        paths[j] = _evened(arm, mixture.reach(j)) if known is None else _led_to(arm, known[j])
    return PrincipalTree(mixture.parents, np.stack([_evened(path) for path in paths]))


def _merged(
    parents: Indices, paths: list[Array], least: float
) -> tuple[Indices, list[Array]] | None:
    """Merge forks that are less than ``least`` apart, halfway between them; None if none are."""
    count, n_given = parents.min(), len(parents)
    while len(parents) > count:
        stem = count + int(np.argmin([_length(path) for path in paths[count:]]))
        if _length(paths[stem]) >= least:
            break
        inner, middle = parents[stem], _evened(paths[stem], n_knots=3)[1]
        paths = [
            np.vstack([middle, path[1:]]) if parent in (stem, inner) else path
            for parent, path in zip(parents, paths, strict=True)
        ]
        if inner < len(paths):
            paths[inner] = np.vstack([paths[inner][:-1], middle])
        del paths[stem]
        parents = np.delete(np.where(parents == stem, inner, parents), stem)
        parents -= parents > stem
    return (parents, paths) if len(parents) < n_given else None


def _near(X: np.ndarray, points: Array) -> np.ndarray:
    """Leave out limbs that no path enters. An arm would run out to one and double back."""
    squares = squared_distances(X, points.astype(np.float32)).min(axis=1)
    middle, upper = np.quantile(squares, [0.4, 0.6])
    return squares <= middle + max(_FAR * (upper - middle), np.square(X).sum(axis=1).mean() / 4**2)


def _led_to(arm: Array, tip: Array) -> Array:
    """Leave an arm a little before it comes nearest to a tip, and go straight there."""
    nearest = int(np.square(arm - tip).sum(axis=1).argmin())
    return np.vstack([arm[: max(nearest - 1, 1)], tip])


def _length(path: Array) -> float:
    return float(np.linalg.norm(np.diff(path, axis=0), axis=1).sum())


def _evened(path: Array, reach: float = 1.0, n_knots: int = _N_KEPT_KNOTS) -> Array:
    """Space knots evenly along a share of a path's length."""
    covered = np.r_[0, np.linalg.norm(np.diff(path, axis=0), axis=1).cumsum()]
    wanted = np.linspace(0, reach * covered[-1], n_knots)
    positions = np.interp(wanted, covered, np.arange(len(path)))
    before = positions.astype(np.intp)
    ahead = (positions - before)[:, None]
    return (1 - ahead) * path[before] + ahead * path[np.minimum(before + 1, len(path) - 1)]


class _Mixture:
    """Two Gaussians between each knot and the next, with a prior against bending."""

    def __init__(self, X: np.ndarray, parents: Indices, paths: list[Array]) -> None:
        self.X, self.parents, self.count = X, parents, int(parents.min())
        lengths = np.array([_length(path) for path in paths]) + 1e-12
        self.n_knots = min(self.count * _KNOTS_PER_TIP, _MOST_KNOTS)
        n_steps = (normalise(lengths) * (self.n_knots - self.count)).round().clip(min=2)
        self.paths = [_evened(path, 1, int(n) + 1) for path, n in zip(paths, n_steps, strict=True)]
        # The unknowns are the nodes, then the knots within each edge.
        firsts = len(paths) + 1 + np.r_[0, np.cumsum(n_steps - 1)].astype(np.intp)
        self.numbers = [np.r_[p, firsts[j] : firsts[j + 1], j] for j, p in enumerate(parents)]
        spread = np.eye(firsts[-1])[np.concatenate(self.numbers)]
        self.interpolation = block_diag(*(_between_knots(len(path)) for path in self.paths))
        self.design = self.interpolation @ spread
        self.cuts = 2 * n_steps.cumsum()[:-1].astype(np.intp)
        bends = block_diag(*(np.diff(np.eye(len(path)), 2, axis=0) for path in self.paths)) @ spread
        self.bending, self.stiffness = bends.T @ bends, len(X) / self.count
        self.shares = np.full(len(self.design), 1 / len(self.design))
        variance = self._distances().min(axis=1).mean() / X.shape[1]
        self.variances = np.full(len(self.design), variance)

    def improve(self) -> None:
        """Take some steps of EM."""
        for _ in range(_N_EM_STEPS):
            self._e_step()
            self._m_step()

    def smoothed(self, values: np.ndarray) -> list[Array]:
        """Return the smooth edges that best fit any values given for the rows."""
        knots = self.smoother @ (self.responsibilities.T @ values)
        return [knots[numbers] for numbers in self.numbers]

    def least_stem(self) -> float:
        """Return the distance within which two forks cannot be told apart."""
        arm = sum(map(_length, self.paths)) / self.count
        return _STEM_DEVIATIONS * self.variance**0.5 + _STEM_SHARE * arm

    def reach(self, tip: int) -> float:
        """Return the share of the way to a tip at which the rows end.

        Continuing the quantiles of their positions in a straight line finds the end of an even
        arm exactly, and does not follow a thin tail out.
        """
        passed = np.r_[0, normalise(np.split(self.counts, self.cuts)[tip] + 1e-9).cumsum()]
        middle, high = np.interp([0.5, 0.9], passed, np.linspace(0, 1, len(passed)))
        return min(high + (high - middle) / 4, 1)

    def _e_step(self) -> None:
        """Share each row among the Gaussians, and update their masses and variances."""
        distances, width = self._distances(), self.X.shape[1]
        variances = self.variances + 1e-6
        offsets = np.log(self.shares) - width / 2 * np.log(variances)
        logs = distances * (-0.5 / variances).astype(np.float32) + offsets.astype(np.float32)
        self.responsibilities = softmax_and_logsumexp(logs)[0]
        self.counts = self.responsibilities.sum(axis=0, dtype=np.float64)
        errors = np.einsum("nm,nm->m", self.responsibilities, distances) / width
        self.variance = float(errors.sum() / len(self.X)) + 1e-6
        # A fifth of an average row keeps empty edges defined.
        counts = self._blurred(self.counts + 0.2)
        self.variances = self._blurred(errors + 0.2 * self.variance) / counts
        self.shares = normalise(counts)

    def _m_step(self) -> None:
        """Solve for the knots, then for the stiffness under which their bends are typical."""
        width = self.X.shape[1]
        spans = [np.linalg.norm(path - path[0], axis=1).max() for path in self.paths]
        step = sum(spans) / self.n_knots
        least = _LEAST_STIFFNESS * (self.variance * width / (step**2 + 1e-12)) ** 2
        stiffness = np.clip(max(self.stiffness, least), 1e-2, 1e4 * len(self.X))
        weighted = self.design.T * (self.variance / self.variances)
        evidence = weighted * self.counts @ self.design
        ridge = 1e-6 * np.eye(len(evidence))
        self.smoother = np.linalg.solve(evidence + stiffness * self.bending + ridge, weighted)
        paths = self.smoothed(self.X)
        # MacKay's rule. Straight edges leave only the nodes free.
        n_free = np.vdot(self.smoother.T, self.counts[:, None] * self.design)
        bent = sum(np.square(np.diff(path, 2, axis=0)).sum() for path in paths) + 1e-12
        self.stiffness = max(n_free - len(paths) - 1, 0.1) * width * self.variance / bent
        self.paths = [_evened(path, 1, len(path)) for path in paths]

    def _distances(self) -> np.ndarray:
        means = self.interpolation @ np.vstack(self.paths)
        return squared_distances(self.X, means.astype(np.float32))

    def _blurred(self, values: Array) -> Array:
        parts = np.split(values, self.cuts)
        return np.concatenate([gaussian_filter1d(part, 2 * _BLUR) for part in parts])


def _between_knots(n_knots: int) -> Array:
    """Return the mixtures of knots that lie a quarter and three quarters of the way to the next."""
    positions = (np.arange(2 * n_knots - 2) + 0.5) / 2
    return np.maximum(1 - np.abs(positions[:, None] - np.arange(n_knots)), 0)
