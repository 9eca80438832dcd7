"""The one criterion that chooses a hull: the likelihood of held-out rows.

A row is taken for a random point of the hull plus Gaussian noise. So a hull loses both by
missing rows, and by spreading over places where there are none.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from rieaa._inputs.rows import Rows
from rieaa._learning.flow import Split
from rieaa._learning.hulls.skeleton import Skeleton
from rieaa._learning.settings import Settings
from rieaa._numerics.arrays import Array, normalise, posterior, slices, squared_distances

_N_POINTS, _MOST_ROWS, _N_SWEEPS = 1024, 400, 3
_LEAST_CONCENTRATION = 0.4
# The noise is round but for this many directions, so that no hull gains by folding into one.
_N_NUISANCES = 2
# The least noise, as a share of the largest deviation. Finer detail, such as the replicates
# of a designed experiment, says nothing about the shape of a hull.
_RESOLUTION = 0.2
# Weights on a bent hull are harder to read as proportions, so bending has to earn this many
# nats a row: a constant and, for a table, a multiple of the covariances per row.
_CHARGES = {"flat": (0.0, 0), "arms": (0.2, 1.0), "curved": (0.7, 1.75)}
_CHARGED_FEATURES = 20


class Criterion:
    """Scores hulls along the leading principal directions, in nats a row."""

    def __init__(self, rows: Rows, split: Split, settings: Settings) -> None:
        self.rows, self.seed = rows, settings.seed
        # Whoever has measured the archetypes is after proportions.
        self.caution = 1 if settings.known is None else 2
        self.crowding = (
            0 if settings.flow.image_shape else min(rows.width, _CHARGED_FEATURES) ** 2 / len(rows)
        )
        self.seen, self.unseen = (
            self.reduced(rows.values(rows.typical(part, count))).astype(np.float32)
            for part, count in ((split.train, _MOST_ROWS), (split.held_out, len(rows)))
        )
        # Between two archetypes there is no interior for a winding arm to imitate.
        resolution = _RESOLUTION / 4 if settings.n_archetypes == 2 else _RESOLUTION
        self.floor = (resolution * rows.largest_deviation) ** 2

    def reduced(self, points: Array) -> Array:
        """Return the coordinates in which hulls are compared."""
        centre = 0 if self.rows.standardise else self.rows.summary.mean
        return (points - centre) @ self.rows.directions.T / self.rows.unit

    def of_skeleton(self, skeleton: Skeleton) -> float:
        """Score arms, with each arm's share of the rows spread evenly along it."""
        marks = (np.arange(_N_POINTS) + 0.5) / (_N_POINTS)
        ends = skeleton.shares.cumsum()
        arms = np.searchsorted(ends[:-1], marks)
        times = 1 - (ends[arms] - marks) / skeleton.shares[arms]
        return self._likelihood(self.reduced(skeleton.points(arms, times))) - self._charge("arms")

    def of_simplex(self, hull: str, decode: Callable[[Array], Array], mean_weights: Array) -> float:
        """Score a hull whose weights follow the Dirichlet law that suits it best.

        ``decode`` turns weights into reduced coordinates.
        """
        random, shape = np.random.default_rng(self.seed), normalise(mean_weights + 0.01)

        def likelihood(concentration: float, count: int = _N_POINTS) -> float:
            return self._likelihood(decode(random.dirichlet(concentration * shape, count)))

        concentration, best = _LEAST_CONCENTRATION, likelihood(_LEAST_CONCENTRATION)
        while concentration < 100 and (found := likelihood(3 * concentration)) > best:
            concentration, best = 3 * concentration, found
        if len(shape) > 5:
            # Too few points leave holes in a hull of many dimensions.
            best = likelihood(concentration, int(_N_POINTS * min(len(shape) / 5, 4) ** 2))
        return best - self._charge(hull)

    def _likelihood(self, points: Array) -> float:
        blurred = _Blurred(points.astype(np.float32), self.seen, self.floor)
        parts = slices(len(self.unseen), _MOST_ROWS)
        return float(np.concatenate([blurred.place(self.unseen[part])[1] for part in parts]).mean())

    def _charge(self, hull: str) -> float:
        constant, multiple = _CHARGES[hull]
        return self.caution * (constant + multiple * self.crowding)


class _Blurred:
    """Equally likely points under one Gaussian blur, which is fitted to rows."""

    def __init__(self, points: np.ndarray, X: np.ndarray, floor: float) -> None:
        self.points, width = points, X.shape[1]
        nearest = squared_distances(X, points).min(axis=1)
        self.axes, self.variances = (
            np.eye(width),
            np.full(width, max(nearest.mean() / width, floor)),
        )
        for _ in range(_N_SWEEPS):
            shares = self.place(X)[0]
            mixed = X.T @ (shares @ points)
            noise = X.T @ X + points.T * shares.sum(axis=0) @ points - mixed - mixed.T
            variances, self.axes = np.linalg.eigh(noise.astype(np.float64) / len(X))
            n_round = max(width - _N_NUISANCES, 1)
            variances[:n_round] = variances[:n_round].mean()
            self.variances = np.maximum(variances, floor)

    def place(self, X: np.ndarray) -> tuple[np.ndarray, Array]:
        """Return each row's shares among the points, and its log-density."""
        whiten = (self.axes / np.sqrt(2 * self.variances)).astype(np.float32)
        shares, logs = posterior(-squared_distances(X @ whiten, self.points @ whiten))
        volume = np.log(2 * math.pi * self.variances).sum() / 2
        return shares, logs - volume - math.log(len(self.points))
