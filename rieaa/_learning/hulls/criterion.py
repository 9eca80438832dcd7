"""The one score that chooses both the hull and the number of archetypes.

A row is taken for a random point of the hull plus Gaussian noise. So a hull loses both by
missing rows, and by spreading over places where there are none. It also pays for its error, for
bending, and for each archetype, the more so if that does not stand out from the noise.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch

from rieaa._inputs.rows import Rows
from rieaa._learning.flow import Split
from rieaa._learning.hulls.kernels import KernelDensity
from rieaa._learning.hulls.principal_tree import PrincipalTree
from rieaa._numerics.arrays import Array, normalise, slices, squared_distances
from rieaa._numerics.simplex import convex_weights
from rieaa._numerics.tensors import as_array, as_tensor, batch_rows

# Bounds on the cost: points of a hull, rows scored, and rows that fit the noise.
_N_POINTS, _MOST_ROWS, _TRAINING_ROWS = 1024, 1200, 400
# Detail finer than this share of a plane's deviation, such as the replicates of a designed
# experiment, says nothing about the shape of a hull.
_RESOLUTION = 0.3
# All prices are in nats a row. They were set together, on the sets of the benchmarks.
# The likelihood alone would take a thin hull for a table whose rows it misses by far.
# The price is on the logarithm of the relative error, with a floor under which it hardly counts.
_ERROR_PRICE, _ERROR_FLOOR = 10.0, 0.2
# Each archetype has a price, and a further one that grows as it sinks into the noise.
_ARCHETYPE_PRICE, _SUNKEN_PRICE = 0.4, 7.0
# To stand out is to be further off than this multiple of a typical row's noise, and some more
# deviations. That noise is measured between each row and a few of its nearest.
_CLEARANCE_MULTIPLE, _CLEARANCE_DEVIATIONS, _N_NEIGHBOURS = 0.7, 3.4, 5
# A constant, and a multiple of the table's covariances per training row.
_BENDING_PRICES = {"flat": (0.0, 0.0), "arms": (0.0, 1.5), "curved": (0.6, 3.5)}
_COUNTED_FEATURES = 20
NEAR_TIE = 0.3
# An arm can wind through any table, far from the blend of tips that its weights name.
_WINDING_PRICE = 3.0
# A simplex soaks up noise, so it has the lower error even where the rows are a tree. Arms get that
# back, for each nat by which they are likelier than the flat hull.
_REBATE_PER_NAT, _MOST_REBATE = 10.0, 3.0


def bending_penalties(shape: tuple[int, int], images: bool, known: bool) -> dict[str, float]:
    """Return what each hull must earn, for training data of this shape."""
    n_rows, width = shape
    per_row = 0 if images else min(width, _COUNTED_FEATURES) ** 2 / n_rows
    prices = {hull: fixed + each * per_row for hull, (fixed, each) in _BENDING_PRICES.items()}
    # Whoever has measured the archetypes is after proportions.
    return {hull: price * (1 + known) for hull, price in prices.items()}


class Criterion:
    """Scores hulls on held-out rows, under noise that is fitted to the training rows.

    A score is the mean log-likelihood, less the prices of error, bending and archetypes.
    """

    def __init__(self, rows: Rows, split: Split, penalties: dict[str, float]) -> None:
        self.rows, self.penalties = rows, penalties
        self.train = rows.typical(split.train, _TRAINING_ROWS)
        self.held_out = rows.typical(split.validation, _MOST_ROWS)
        self.X = self._reduced(rows.values(self.train))
        self.validation = self._reduced(rows.values(self.held_out))
        self.floor = _least_variance((rows.overview.numpy() @ rows.directions.T).var(axis=0))
        self.in_clearances = _in_clearances(self.X, self.floor)
        self.flat_likelihoods: dict[int, float] = {}

    def of_arms(self, principal_tree: PrincipalTree) -> float:
        """Score arms, after any flat hull of their count that they are to be compared with.

        Each edge has the share of the rows that lie nearest to it.
        """
        principal_tree = PrincipalTree(principal_tree.parents, self._reduced(principal_tree.knots))
        tree, knots = principal_tree.tree, principal_tree.knots
        counts = np.bincount(principal_tree.nearest(self.X)[0], minlength=len(knots))
        shares = normalise(counts + np.ones(len(knots)))
        ends, marks = shares.cumsum(), (np.arange(_N_POINTS) + 0.5) / _N_POINTS
        edges = np.searchsorted(ends[:-1], marks)
        left = ((ends[edges] - marks) / shares[edges]).clip(0, 1)
        # The rows either fill an arm evenly, or thin out in a straight line towards its tip.
        thinning = np.where(edges < tree.n_tips, np.sqrt(left), left)
        likelihood = max(
            self._likelihood(principal_tree.points(edges, 1 - back)) for back in (left, thinning)
        )
        positions, tips = principal_tree.nearest(self.validation), knots[: tree.n_tips, -1]
        projections = principal_tree.points(*positions)
        prominences = _tip_prominences(knots @ self.in_clearances, len(tips))
        winding = _WINDING_PRICE * self._relative(projections - tree.weights(*positions) @ tips)
        lead = max(likelihood - self.flat_likelihoods.get(len(tips), -math.inf), 0)
        rebate = min(_REBATE_PER_NAT * lead, _MOST_REBATE)
        return likelihood - self._price("arms", projections, prominences) - winding + rebate

    @torch.no_grad()
    def of_simplex(self, hull: str, chart: Any, corners: Array, limits: Array) -> float:
        """Score Dirichlet mixtures of corners in a chart, decoded within the columns' limits."""
        rows, count, like = self.rows, len(corners), self.rows.take(self.train[:1])

        def decoded(weights: Array) -> Array:
            points = []
            for part in slices(len(weights), batch_rows(rows.width, rows.device)):
                latent = as_tensor(weights[part], like) @ as_tensor(corners, like)
                points.append(self._reduced(as_array(chart.inverse(latent)).clip(*limits)))
            return np.vstack(points)

        def likelihood(parameters: Array, n_points: int = _N_POINTS) -> float:
            drawn = np.random.default_rng(0).dirichlet(parameters, n_points)
            return self._likelihood(decoded(drawn))

        parameters = _dirichlet_parameters(convex_weights(rows.encode(chart, self.train), corners))
        best = likelihood(parameters)
        # Noise draws the rows' weights inwards, so sparser ones may be likelier.
        while parameters.sum() > 0.3 and (sparser := likelihood(parameters / 3)) > best:
            parameters, best = parameters / 3, sparser
        if count > 3:
            # Too few points leave holes in a hull of many dimensions.
            best = likelihood(parameters, int(_N_POINTS * min(count / 3, 4) ** 2))
        if hull == "flat":
            self.flat_likelihoods[count] = best
        projections = decoded(convex_weights(rows.encode(chart, self.held_out), corners))
        prominences = _corner_prominences(decoded(np.eye(count)) @ self.in_clearances)
        return best - self._price(hull, projections, prominences)

    def _reduced(self, points: Array) -> Array:
        """Return the coordinates along the leading principal directions."""
        centre = 0 if self.rows.standardise else self.rows.summary.mean
        return (points - centre) @ self.rows.directions.T / self.rows.unit

    def _likelihood(self, points: Array) -> float:
        kernel_density = KernelDensity(points, self.X, self.floor)
        parts = slices(len(self.validation), _TRAINING_ROWS)
        logs = np.concatenate([kernel_density.e_step(self.validation[part])[1] for part in parts])
        # A prior for round noise. Else the free direction would stand in for a missing archetype.
        elongation = kernel_density.variances[-1] / kernel_density.variances[0]
        return float(logs.mean() - np.log(elongation) / 8)

    def _relative(self, misses: Array) -> float:
        return float(np.square(misses).sum() / max(np.square(self.validation).sum(), self.floor))

    def _price(self, hull: str, projections: Array, prominences: Array) -> float:
        error = math.log1p(self._relative(self.validation - projections) / _ERROR_FLOOR)
        archetypes = (_ARCHETYPE_PRICE + _SUNKEN_PRICE * (1 - prominences).clip(min=0)).sum()
        return float(_ERROR_PRICE * error + self.penalties[hull] + archetypes)


def _in_clearances(X: Array, floor: float) -> Array:
    """Return the linear map after which an archetype stands out at a distance of 1.

    The noise is that between neighbouring rows, which has no hull in it and may be correlated.
    """
    nearest = squared_distances(X, X).argsort(axis=1, kind="stable")[:, 1 : 1 + _N_NEIGHBOURS]
    steps = (X[:, None] - X[nearest]).reshape(-1, X.shape[1])
    variances, axes = np.linalg.eigh(steps.T @ steps / max(2 * len(steps), 1))
    floored = np.maximum(variances, floor)
    typical_row = math.sqrt(max((variances / floored).sum(), 0))
    return axes / np.sqrt(floored) / (_CLEARANCE_MULTIPLE * typical_row + _CLEARANCE_DEVIATIONS)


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
