"""Fit the edges of a principal tree by EM, given how they are joined.

Each edge is a path through evenly spaced *knots*, with two isotropic Gaussians between each knot
and the next. The Gaussians' probabilities and variances change slowly along an edge, and a prior
keeps the edge from bending. scikit-learn's ``GaussianMixture`` cannot tie components in these ways.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.ndimage import gaussian_filter1d

from rieaa._learning.tree.polylines import path_length, resample
from rieaa._numerics.arrays import (
    Array,
    Indices,
    normalise,
    softmax_and_logsumexp,
    squared_distances,
)

# These bound the cost. The prior against bending, not the knots, decides how smooth an edge is.
_KNOTS_PER_TIP = 20
_MAX_KNOTS = 400
_N_EM_ITERATIONS = 6
# An edge needs an inner knot to be able to bend.
_MIN_SEGMENTS_PER_EDGE = 2

# Probabilities and variances are averaged along an edge, with a standard deviation of this many
# Gaussians. More is steadier, but hides where the samples thin out.
_SMOOTHING = 4.0
# Each Gaussian also gets this fraction of an average sample, which keeps empty edges defined.
_PRIOR_SAMPLES = 0.2

# The *stiffness* is the weight of the prior against bending. This factor of its lower bound keeps
# an edge from turning within its own thickness, and so from winding through the noise.
_NOISE_STIFFNESS = 0.2
# These bounds on it, and the ridge, keep the equations for the knots well conditioned.
_MIN_STIFFNESS = 1e-2
_MAX_STIFFNESS_PER_SAMPLE = 1e4
_RIDGE = 1e-6
# The bends have at least this many degrees of freedom, which keeps the stiffness positive.
_MIN_DEGREES_OF_FREEDOM = 0.1
# This is added to variances, for samples without noise. The samples have a variance of about 1.
_MIN_VARIANCE = 1e-6

# The end of an arm is extrapolated from these quantiles of the samples' positions along it. Higher
# ones would follow a thin tail out.
_MIDDLE_QUANTILE = 0.5
_HIGH_QUANTILE = 0.9
# The step between those quantiles is this many times the step from the high one to 1.
_QUANTILE_STEP_RATIO = 4


class Knots:
    """How many knots each edge has, and the linear maps from them to Gaussians and to bends.

    Edges share the knot at which they meet. So the *unknowns* are the nodes of the tree, followed
    by the knots within each edge.

    Attributes
    ----------
    unknowns_by_edge : list of ndarray
        The unknown at each knot of each edge.
    interpolation : ndarray of shape (n_gaussians, n_knots)
        Maps the stacked knots of all edges to the Gaussians' means.
    design : ndarray of shape (n_gaussians, n_unknowns)
        Maps the unknowns to the Gaussians' means.
    bending : ndarray of shape (n_unknowns, n_unknowns)
        The quadratic form that sums the squared second differences along the edges.
    """

    def __init__(self, parents: Indices, paths: list[Array]) -> None:
        self.parents = parents
        self.n_tips = int(parents.min())
        self.budget = min(self.n_tips * _KNOTS_PER_TIP, _MAX_KNOTS)
        lengths = np.array([path_length(path) for path in paths]) + 1e-12
        by_length = normalise(lengths) * (self.budget - self.n_tips)
        n_segments = by_length.round().clip(min=_MIN_SEGMENTS_PER_EDGE).astype(np.intp)
        self._first_gaussians = 2 * n_segments.cumsum()[:-1]

        self.unknowns_by_edge = []
        n_unknowns = len(parents) + 1
        for edge, parent in enumerate(parents):
            within = n_unknowns + np.arange(n_segments[edge] - 1)
            self.unknowns_by_edge.append(np.r_[parent, within, edge])
            n_unknowns += len(within)
        to_knots = np.eye(n_unknowns)[np.concatenate(self.unknowns_by_edge)]

        self.interpolation = block_diag(*(_quarter_points(n + 1) for n in n_segments))
        self.design = self.interpolation @ to_knots
        differences = block_diag(*(np.diff(np.eye(n + 1), 2, axis=0) for n in n_segments))
        bends = differences @ to_knots
        self.bending = bends.T @ bends

    def place(self, paths: list[Array]) -> list[Array]:
        """Space each edge's knots evenly along its path."""
        return [
            resample(path, len(unknowns))
            for path, unknowns in zip(paths, self.unknowns_by_edge, strict=True)
        ]

    def as_paths(self, unknowns: Array) -> list[Array]:
        """Arrange the values of the unknowns into a path for each edge."""
        return [unknowns[indices] for indices in self.unknowns_by_edge]

    def split_by_edge(self, values: Array) -> list[Array]:
        """Split values that are given for each Gaussian."""
        return np.split(values, self._first_gaussians)

    def smooth(self, values: Array) -> Array:
        """Average each Gaussian's value with those of its neighbours on the same edge."""
        parts = self.split_by_edge(values)
        return np.concatenate([gaussian_filter1d(part, _SMOOTHING) for part in parts])


@dataclass(frozen=True)
class _Assignment:
    """How the samples are shared among the Gaussians, and the estimates that follow from that."""

    responsibilities: np.ndarray
    sizes: Array
    probabilities: Array
    variances: Array
    mean_variance: float


@dataclass(frozen=True)
class TreeMixture:
    """The state of the fit after an iteration of EM.

    ``smoother`` maps each Gaussian's sum of its samples to the unknowns that fit them best.
    """

    knots: Knots
    paths: list[Array]
    assignment: _Assignment
    smoother: Array
    stiffness: float

    @classmethod
    def fit(cls, X: np.ndarray, parents: Indices, paths: list[Array]) -> TreeMixture:
        """Start from rough paths, and run a round of EM."""
        knots = Knots(parents, paths)
        paths = knots.place(paths)
        distances = _to_gaussians(X, knots, paths)
        n_gaussians = distances.shape[1]
        probabilities = np.full(n_gaussians, 1 / n_gaussians)
        variances = np.full(n_gaussians, distances.min(axis=1).mean() / X.shape[1])
        assignment = _e_step(distances, probabilities, variances, knots, X.shape[1])
        mixture = _m_step(X, knots, paths, assignment, stiffness=len(X) / knots.n_tips)
        return mixture.improved(X, _N_EM_ITERATIONS - 1)

    def improved(self, X: np.ndarray, n_iter: int = _N_EM_ITERATIONS) -> TreeMixture:
        """Run more iterations of EM on the same samples."""
        knots = self.knots
        mixture = self
        for _ in range(n_iter):
            last = mixture.assignment
            distances = _to_gaussians(X, knots, mixture.paths)
            assignment = _e_step(distances, last.probabilities, last.variances, knots, X.shape[1])
            mixture = _m_step(X, knots, mixture.paths, assignment, mixture.stiffness)
        return mixture

    def paths_for(self, values: np.ndarray) -> list[Array]:
        """Return the smooth edges that best fit other features of the same samples."""
        sums = self.assignment.responsibilities.T @ values
        return self.knots.as_paths(self.smoother @ sums)

    def occupied_fraction(self, tip: int) -> float:
        """Return the fraction of the way to a tip at which the samples end.

        Continuing the quantiles of their positions in a straight line finds the end of an evenly
        filled arm exactly, and does not follow a thin tail out.
        """
        sizes = self.knots.split_by_edge(self.assignment.sizes)[tip]
        cumulative = np.r_[0, normalise(sizes + 1e-9).cumsum()]
        positions = np.linspace(0, 1, len(cumulative))
        middle, high = np.interp([_MIDDLE_QUANTILE, _HIGH_QUANTILE], cumulative, positions)
        return min(high + (high - middle) / _QUANTILE_STEP_RATIO, 1)


def _quarter_points(n_knots: int) -> Array:
    """Return the mixtures of knots that lie a quarter and three quarters of the way to the next."""
    positions = (np.arange(2 * n_knots - 2) + 0.5) / 2
    return np.maximum(1 - np.abs(positions[:, None] - np.arange(n_knots)), 0)


def _to_gaussians(X: np.ndarray, knots: Knots, paths: list[Array]) -> np.ndarray:
    """Return the squared distance from each sample to each Gaussian's mean, in float32."""
    means = knots.interpolation @ np.vstack(paths)
    return squared_distances(X, means.astype(np.float32))


def _e_step(
    distances: np.ndarray, probabilities: Array, variances: Array, knots: Knots, n_features: int
) -> _Assignment:
    """Share each sample among the Gaussians, and update their probabilities and variances."""
    variances = variances + _MIN_VARIANCE
    slopes = (-0.5 / variances).astype(np.float32)
    offsets = (np.log(probabilities) - n_features / 2 * np.log(variances)).astype(np.float32)
    responsibilities, _ = softmax_and_logsumexp(distances * slopes + offsets)

    sizes = responsibilities.sum(axis=0, dtype=np.float64)
    errors = np.einsum("nm,nm->m", responsibilities, distances) / n_features
    mean_variance = float(errors.sum() / len(distances)) + _MIN_VARIANCE
    smooth_sizes = knots.smooth(sizes + _PRIOR_SAMPLES)
    smooth_errors = knots.smooth(errors + _PRIOR_SAMPLES * mean_variance)
    return _Assignment(
        responsibilities=responsibilities,
        sizes=sizes,
        probabilities=normalise(smooth_sizes),
        variances=smooth_errors / smooth_sizes,
        mean_variance=mean_variance,
    )


def _m_step(
    X: np.ndarray, knots: Knots, paths: list[Array], assignment: _Assignment, stiffness: float
) -> TreeMixture:
    """Solve for the knots by penalised least squares, and then update the stiffness."""
    n_samples, n_features = X.shape
    squared_thickness = assignment.mean_variance * n_features
    stiffness = max(stiffness, _stiffness_against_noise(paths, knots.budget, squared_thickness))
    stiffness = np.clip(stiffness, _MIN_STIFFNESS, _MAX_STIFFNESS_PER_SAMPLE * n_samples)

    weighted_design = knots.design.T * (assignment.mean_variance / assignment.variances)
    gram = weighted_design * assignment.sizes @ knots.design
    penalised_gram = gram + stiffness * knots.bending + _RIDGE * np.eye(len(gram))
    smoother = np.linalg.solve(penalised_gram, weighted_design)
    paths = knots.as_paths(smoother @ (assignment.responsibilities.T @ X))

    degrees_of_freedom = np.vdot(smoother.T, assignment.sizes[:, None] * knots.design)
    stiffness = _most_likely_stiffness(paths, degrees_of_freedom, assignment.mean_variance)
    return TreeMixture(knots, knots.place(paths), assignment, smoother, stiffness)


def _stiffness_against_noise(paths: list[Array], n_knots: int, squared_thickness: float) -> float:
    """Return the least stiffness that smooths an edge over about its own thickness.

    A penalty on second differences smooths over a number of knots that grows as its fourth root.
    """
    # Unlike an edge's length, its span does not grow if it winds.
    spans = [np.linalg.norm(path - path[0], axis=1).max() for path in paths]
    spacing = sum(spans) / n_knots
    return _NOISE_STIFFNESS * (squared_thickness / (spacing**2 + 1e-12)) ** 2


def _most_likely_stiffness(paths: list[Array], degrees_of_freedom: float, variance: float) -> float:
    """Return the stiffness under which these paths' bends are typical, by MacKay's update."""
    n_features = paths[0].shape[1]
    # Straight edges would still leave the nodes free: one for each edge, and the root.
    in_bends = max(degrees_of_freedom - len(paths) - 1, _MIN_DEGREES_OF_FREEDOM)
    squared_bends = sum(np.square(np.diff(path, 2, axis=0)).sum() for path in paths)
    return in_bends * n_features * variance / (squared_bends + 1e-12)
