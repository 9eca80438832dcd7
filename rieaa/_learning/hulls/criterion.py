"""The one likelihood that chooses both the hull and the number of archetypes.

A row is taken for a random point of the hull plus Gaussian noise. So a hull loses both by
missing rows, and by spreading over places where there are none.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch

from rieaa._inputs.rows import Rows
from rieaa._learning.flow import Split
from rieaa._learning.hulls.skeleton import Skeleton
from rieaa._numerics.arrays import Array, normalise, posterior, slices, squared_distances
from rieaa._numerics.simplex import convex_weights
from rieaa._numerics.tensors import as_array, as_tensor, batch_rows

# Bounds on the cost: points of a hull, rows scored, rows that fit the noise, and its EM steps.
_N_POINTS, _MOST_ROWS, _TRAINING_ROWS, _N_EM_STEPS = 1024, 1200, 400, 3
# Detail finer than this share of a plane's deviation, such as the replicates of a designed
# experiment, says nothing about the shape of a hull.
_RESOLUTION = 0.3
# In nats a row. A spare archetype gains up to about 0.1, by making up for a hull's small misfits.
_ARCHETYPE_PENALTY = 0.125
# The length of a bent or forked arm, over the skeleton's greatest distance from the mean.
_USUAL_ARM = 1.3
# Weights on a bent hull are harder to read as proportions, so bending has to earn this many
# nats a row: a constant, and a multiple of the table's covariances per training row.
_BENDING_PENALTIES = {"flat": (0.0, 0.0), "arms": (0.1, 1.0), "curved": (0.7, 1.75)}
_COUNTED_FEATURES = 20


def bending_penalties(shape: tuple[int, int], images: bool, known: bool) -> dict[str, float]:
    """Return what each hull must earn, for training data of this shape."""
    n_rows, width = shape
    covariances_per_row = 0 if images else min(width, _COUNTED_FEATURES) ** 2 / n_rows
    # Whoever has measured the archetypes is after proportions.
    return {
        hull: (1 + known) * (constant + multiple * covariances_per_row)
        for hull, (constant, multiple) in _BENDING_PENALTIES.items()
    }


class Criterion:
    """Scores hulls on held-out rows, under noise that is fitted to the training rows.

    A score is the mean log-likelihood, less the penalties for bending and for archetypes.
    """

    def __init__(self, rows: Rows, split: Split, penalties: dict[str, float]) -> None:
        self.rows, self.penalties = rows, penalties
        self.train = rows.typical(split.train, _TRAINING_ROWS)
        self.X = self._reduced(rows.values(self.train))
        self.validation = self._reduced(rows.values(rows.typical(split.validation, _MOST_ROWS)))
        self.floor = _least_variance((rows.overview.numpy() @ rows.directions.T).var(axis=0))

    def of_arms(self, skeleton: Skeleton) -> float:
        """Score arms. Each has the share of the rows that lie nearest to it."""
        nodes = self._reduced(skeleton.arms)
        count, n_nodes, width = nodes.shape
        nearest = squared_distances(self.X, nodes.reshape(-1, width)).argmin(axis=1) // n_nodes
        shares = (np.bincount(nearest, minlength=count) + 1) / (len(nearest) + count)
        ends, marks = shares.cumsum(), (np.arange(_N_POINTS) + 0.5) / _N_POINTS
        arms = np.searchsorted(ends[:-1], marks)
        to_tips = ((ends[arms] - marks) / shares[arms]).clip(0, 1)
        # The rows either fill an arm evenly, or thin out in a straight line towards its tip.
        densities = (Skeleton(nodes).points(arms, 1 - to_tips**power) for power in (1, 0.5))
        # One arm can wind out to several tips, so a long arm counts as several.
        lengths = np.linalg.norm(np.diff(nodes, axis=1), axis=2).sum(axis=1)
        usual = _USUAL_ARM * np.linalg.norm(nodes, axis=2).max() or 1.0
        count = max(count, np.square(lengths / usual).sum())
        return max(map(self._likelihood, densities)) - self._penalty("arms", count)

    @torch.no_grad()
    def of_simplex(self, hull: str, chart: Any, corners: Array, limits: Array) -> float:
        """Score Dirichlet mixtures of corners in a chart, decoded within the columns' limits."""
        rows, count, like = self.rows, len(corners), self.rows.take(self.train[:1])

        def likelihood(parameters: Array, n_points: int = _N_POINTS) -> float:
            drawn, points = np.random.default_rng(0).dirichlet(parameters, n_points), []
            for part in slices(n_points, batch_rows(rows.width, rows.device)):
                latent = as_tensor(drawn[part], like) @ as_tensor(corners, like)
                points.append(self._reduced(as_array(chart.inverse(latent)).clip(*limits)))
            return self._likelihood(np.vstack(points))

        parameters = _dirichlet_parameters(convex_weights(rows.encode(chart, self.train), corners))
        best = likelihood(parameters)
        # Noise draws the rows' weights inwards, so sparser ones may be likelier.
        while parameters.sum() > 0.3 and (sparser := likelihood(parameters / 3)) > best:
            parameters, best = parameters / 3, sparser
        if count > 3:
            # Too few points leave holes in a hull of many dimensions.
            best = likelihood(parameters, int(_N_POINTS * min(count / 3, 4) ** 2))
        return best - self._penalty(hull, count)

    def _reduced(self, points: Array) -> Array:
        """Return the coordinates along the leading principal directions."""
        centre = 0 if self.rows.standardise else self.rows.summary.mean
        return (points - centre) @ self.rows.directions.T / self.rows.unit

    def _likelihood(self, points: Array) -> float:
        kernel_density = _KernelDensity(points, self.X, self.floor)
        parts = slices(len(self.validation), _TRAINING_ROWS)
        logs = np.concatenate([kernel_density.e_step(self.validation[part])[1] for part in parts])
        # A prior for round noise. Else the free direction would stand in for a missing archetype.
        elongation = kernel_density.variances[-1] / kernel_density.variances[0]
        return float(logs.mean() - np.log(elongation) / 8)

    def _penalty(self, hull: str, count: float) -> float:
        return self.penalties[hull] + _ARCHETYPE_PENALTY * float(count)


def _least_variance(variances: Array) -> float:
    """Return the floor of the noise, given the principal variances."""
    first, second = np.append(variances, 0)[:2]
    if not first:
        return 1.0
    # Rows on one line have no second direction.
    plane = math.sqrt(first * max(second, first / 25**2))
    # Noise adds up over directions, so data that fill many need less in each.
    n_filled = variances.sum() ** 2 / np.square(variances).sum()
    return _RESOLUTION**2 * plane * min(math.sqrt(2 / n_filled), 1)


def _dirichlet_parameters(weights: Array) -> Array:
    """Match the means and the total variance of some weights."""
    means, squares = weights.mean(axis=0), np.square(weights).sum(axis=1).mean()
    concentration = (1 - squares) / max(squares - means @ means, 1e-9)
    return np.clip(concentration, 0.1, 100) * normalise(means + 0.01)


class _KernelDensity:
    """A Gaussian kernel on each of some points, whose covariance is fitted to rows by EM.

    It is round but for one direction, so that no hull gains by folding into a nuisance
    such as brightness. In a plane, that direction would leave the hull nothing to explain.
    """

    def __init__(self, points: Array, X: Array, floor: float) -> None:
        self.points, width = points.astype(np.float32), X.shape[1]
        nearest = squared_distances(X.astype(np.float32), self.points).min(axis=1)
        self.axes = np.eye(width)
        self.variances = np.full(width, max(nearest.mean() / width, floor))
        n_round = max(width - 1, 2)
        for _ in range(_N_EM_STEPS):
            shares = self.e_step(X)[0]
            mixed = X.T @ (shares @ self.points)
            noise = X.T @ X + points.T * shares.sum(axis=0) @ points - mixed - mixed.T
            variances, self.axes = np.linalg.eigh(noise / len(X))
            variances[:n_round] = variances[:n_round].mean()
            self.variances = np.maximum(variances, floor)

    def e_step(self, X: Array) -> tuple[np.ndarray, Array]:
        """Return each row's responsibilities among the points, and its log-density."""
        whiten = (self.axes / np.sqrt(2 * self.variances)).astype(np.float32)
        distances = squared_distances(X.astype(np.float32) @ whiten, self.points @ whiten)
        shares, logs = posterior(np.negative(distances, out=distances))
        volume = np.log(2 * math.pi * self.variances).sum() / 2
        return shares, logs - volume - math.log(len(self.points))
