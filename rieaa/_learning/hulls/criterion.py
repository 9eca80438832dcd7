"""What held-out rows say about a hull: how likely they are, and whether its archetypes stand out.

A row is taken for a random point of the hull plus Gaussian noise. So a hull loses both by
missing rows, and by spreading over places where there are none.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from rieaa._inputs.samples import Samples
from rieaa._learning.flow import Split
from rieaa._learning.hulls.kernels import KernelDensity
from rieaa._learning.hulls.principal_tree import PrincipalTree
from rieaa._numerics.arrays import Array, normalise, slices, squared_distances
from rieaa._numerics.simplex import convex_weights
from rieaa._numerics.tensors import as_array, as_tensor, samples_per_batch

# Bounds on the cost: points of a hull, rows scored, and rows that fit the noise.
_N_POINTS, _MOST_ROWS, _TRAINING_ROWS = 1024, 1200, 400
# Detail finer than this share of a plane's deviation, such as the replicates of a designed
# experiment, says nothing about the shape of a hull.
_RESOLUTION = 0.3
# A bent hull must lead the flat one by this many nats a row.
MARGIN = 0.3
# An archetype stands out if it is this many deviations further from the rest of the hull than
# noise takes a typical row. One that does not costs up to this many nats a row.
_CLEARANCE, _PRICE = 3.5, 4.0
_N_NEIGHBOURS = 5


@dataclass(frozen=True)
class Evidence:
    """Each held-out row's log-likelihood, and how far each archetype stands out; 1 is enough."""

    hull: str
    logs: Array
    prominences: Array

    @property
    def margin(self) -> float:
        """The lead that this hull needs."""
        return MARGIN * (self.hull != "flat")

    @property
    def price(self) -> float:
        """The cost of the archetypes that do not stand out."""
        return _PRICE * float((1 - self.prominences).clip(min=0).sum())

    @property
    def score(self) -> float:
        """One number, by which counts can be compared."""
        return float(self.logs.mean()) - self.margin - self.price


class Criterion:
    """Tries hulls on held-out rows, under noise that is fitted to the training rows."""

    def __init__(self, rows: Samples, split: Split) -> None:
        self.rows, self.train = rows, rows.draw_by_weight(split.train, _TRAINING_ROWS)
        self.X = self._reduced(rows.values(self.train))
        self.validation = self._reduced(
            rows.values(rows.draw_by_weight(split.validation, _MOST_ROWS))
        )
        self.floor = _least_variance((rows.subsample.numpy() @ rows.components.T).var(axis=0))
        self.in_clearances = _in_clearances(self.X, self.floor)

    def of_arms(self, principal_tree: PrincipalTree) -> Evidence:
        """Try arms. Each edge has the share of the rows that lie nearest to it."""
        principal_tree = PrincipalTree(principal_tree.parents, self._reduced(principal_tree.knots))
        tree, knots = principal_tree.tree, principal_tree.knots
        counts = np.bincount(principal_tree.nearest(self.X)[0], minlength=len(knots))
        shares = normalise(counts + np.ones(len(knots)))
        ends, marks = shares.cumsum(), (np.arange(_N_POINTS) + 0.5) / _N_POINTS
        edges = np.searchsorted(ends[:-1], marks)
        left = ((ends[edges] - marks) / shares[edges]).clip(0, 1)
        # The rows either fill an arm evenly, or thin out in a straight line towards its tip.
        thinning = np.where(edges < tree.n_tips, np.sqrt(left), left)
        tried = (principal_tree.points(edges, 1 - back) for back in (left, thinning))
        logs = max(map(self._likelihood, tried), key=np.mean)
        return Evidence("arms", logs, _tip_prominences(knots @ self.in_clearances, tree.n_tips))

    @torch.no_grad()
    def of_simplex(self, hull: str, chart: Any, corners: Array, limits: Array) -> Evidence:
        """Try Dirichlet mixtures of corners in a chart, decoded within the columns' limits."""
        rows, count, like = self.rows, len(corners), self.rows.take(self.train[:1])

        def decoded(weights: Array) -> Array:
            points = []
            for part in slices(len(weights), samples_per_batch(rows.n_features, rows.device)):
                latent = as_tensor(weights[part], like) @ as_tensor(corners, like)
                points.append(self._reduced(as_array(chart.inverse(latent)).clip(*limits)))
            return np.vstack(points)

        def likelihood(parameters: Array, n_points: int = _N_POINTS) -> Array:
            drawn = np.random.default_rng(0).dirichlet(parameters, n_points)
            return self._likelihood(decoded(drawn))

        parameters = _dirichlet_parameters(convex_weights(rows.encode(chart, self.train), corners))
        best = likelihood(parameters)
        # Noise draws the rows' weights inwards, so sparser ones may be likelier.
        while (
            parameters.sum() > 0.3 and (sparser := likelihood(parameters / 3)).mean() > best.mean()
        ):
            parameters, best = parameters / 3, sparser
        if count > 3:
            # Too few points leave holes in a hull of many dimensions.
            best = likelihood(parameters, int(_N_POINTS * min(count / 3, 4) ** 2))
        prominences = _corner_prominences(decoded(np.eye(count)) @ self.in_clearances)
        return Evidence(hull, best, prominences)

    def _reduced(self, points: Array) -> Array:
        """Return the coordinates along the leading principal directions."""
        centre = 0 if self.rows.standardise else self.rows.summary.mean
        return (points - centre) @ self.rows.components.T / self.rows.std_in_flow_units

    def _likelihood(self, points: Array) -> Array:
        kernel_density = KernelDensity(points, self.X, self.floor)
        parts = slices(len(self.validation), _TRAINING_ROWS)
        logs = np.concatenate([kernel_density.e_step(self.validation[part])[1] for part in parts])
        # A prior for round noise. Else the free direction would stand in for a missing archetype.
        elongation = kernel_density.variances[-1] / kernel_density.variances[0]
        return logs - np.log(elongation) / 8


def _in_clearances(X: Array, floor: float) -> Array:
    """Return the linear map after which an archetype stands out at a distance of 1.

    The noise is that between neighbouring rows, which has no hull in it and may be correlated.
    """
    nearest = squared_distances(X, X).argsort(axis=1, kind="stable")[:, 1 : 1 + _N_NEIGHBOURS]
    steps = (X[:, None] - X[nearest]).reshape(-1, X.shape[1])
    variances, axes = np.linalg.eigh(steps.T @ steps / max(2 * len(steps), 1))
    floored = np.maximum(variances, floor)
    typical_row = math.sqrt(max((variances / floored).sum(), 0))
    return axes / np.sqrt(floored) / (typical_row + _CLEARANCE)


def _tip_prominences(knots: Array, count: int) -> Array:
    """Return each tip's distance from the other edges."""
    if count == 1:
        return np.ones(1)
    squares = squared_distances(knots[:count, -1], np.vstack(list(knots)))
    own = np.arange(count)[:, None] == np.arange(len(knots)).repeat(knots.shape[1])
    return np.sqrt(np.where(own, np.inf, squares).min(axis=1))


def _corner_prominences(corners: Array) -> Array:
    """Return each corner's distance from the simplex of the others."""
    if len(corners) == 1:
        return np.ones(1)
    distances = []
    for j, corner in enumerate(corners):
        others = np.delete(corners, j, axis=0)
        distances.append(np.linalg.norm(corner - convex_weights(corner[None], others) @ others))
    return np.array(distances)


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
