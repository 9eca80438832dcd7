"""The archetypes in the user's own columns."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import nan_euclidean_distances

from rieaa._inputs.table import chunks_of, dense
from rieaa._numerics.arrays import Array, Indices, spaced
from rieaa._numerics.simplex import convex_weights
from rieaa.inspection._columns import as_level, as_numbers
from rieaa.inspection._undoing import undo
from rieaa.inspection._view import View

_N_NEAREST, _MOST_CELLS = 20, 2**23
# A level scores as if it were at least this common, or the rarest ones would fill every list.
_LEAST_SHARE = 0.05


@dataclass(frozen=True)
class Profiles:
    """Each archetype's ``values``, and their ``scores`` in standard deviations from the mean.

    A category has the archetype's commonest level, and the score of that level's share.
    ``whole`` marks the columns of whole numbers. ``distances`` are those to each row, as the
    model sees them.
    """

    names: list[Any]
    values: np.ndarray
    scores: Array
    deviations: Array
    categorical: np.ndarray
    whole: np.ndarray
    distances: Array

    @classmethod
    def of(cls, view: View, X: Any) -> Profiles:
        """Undo the steps where that is possible, and else mix the rows that make an archetype."""
        rows, archetypes = view.rows(X), view.model.archetypes_
        table, names, steps = view.own_columns(X)
        distances = np.hstack([_distances(archetypes, chunk) for chunk in chunks_of(rows)])
        usual = table.cells(spaced(len(table), _MOST_CELLS // len(names)))
        undone = undo(steps, archetypes)
        numbers = np.full((len(archetypes), len(names)), np.nan)
        categorical = table.categorical(usual)
        if undone.numbers.shape == numbers.shape:
            numbers[:], categorical[list(undone.levels)] = undone.numbers, True

        values, scores = np.empty(numbers.shape, dtype=object), np.zeros(numbers.shape)
        quantities = as_numbers(usual[:, ~categorical])
        means, deviations = np.zeros(len(names)), np.zeros(len(names))
        observed = np.ma.masked_invalid(quantities)
        means[~categorical] = observed.mean(axis=0).filled(np.nan)
        deviations[~categorical] = observed.std(axis=0).filled(0)
        counts = {j: Counter(map(as_level, usual[:, j])) for j in np.flatnonzero(categorical)}
        for i in range(len(archetypes)) if counts or np.isnan(numbers).any() else ():
            near, shares = _made_of(view, rows, i, distances[i])
            cells = table.cells(near)
            mixed = _mean(as_numbers(cells[:, ~categorical]), shares, means[~categorical])
            own = numbers[i, ~categorical]
            numbers[i, ~categorical] = np.where(np.isnan(own), mixed, own)
            for j, count in counts.items():
                values[i, j], scores[i, j] = _commonest(cells[:, j], shares, count)
        values[:, ~categorical] = numbers[:, ~categorical]
        varied = deviations > 0
        scores[:, varied] = (numbers - means)[:, varied] / deviations[varied]
        whole = ~categorical
        whole[whole] = (observed % 1 == 0).filled(True).all(axis=0)
        return cls(names, values, scores, deviations, categorical, whole, distances)

    def strongest(self) -> Indices:
        """Rank each archetype's columns, from that which sets it apart most."""
        return (-np.abs(self.scores)).argsort(axis=1, kind="stable")

    def nearest(self, count: int) -> Indices:
        """Return the positions of each archetype's nearest rows."""
        return self.distances.argsort(axis=1, kind="stable")[:, :count]


def _made_of(view: View, rows: Any, number: int, distances: Array) -> tuple[Indices, Array]:
    """Return rows near an archetype, and the shares in which they come nearest to it."""
    model, near = view.model, distances.argsort(kind="stable")[:_N_NEAREST]
    # If these are not the training rows, the sources' positions just get no share.
    if (sources := model.archetype_sources_).shape[1] == len(distances):
        near = np.union1d(near, sources[[number]].indices)
    corners = model._model.complete(dense(rows[near]))
    (shares,) = convex_weights(model.archetypes_[[number]], corners)
    return near, shares


def _mean(cells: Array, shares: Array, usual: Array) -> Array:
    """Mix the observed cells. Rows without a share stand in for NaN, and then the usual value."""
    weights = (shares[:, None] + 1e-9) * ~np.isnan(cells)
    totals = weights.sum(axis=0)
    return np.where(totals > 0, np.nansum(weights * cells, axis=0) / (totals + 1e-300), usual)


def _commonest(cells: np.ndarray, shares: Array, counts: Counter) -> tuple[Any, float]:
    """Return the level with the largest share, and the standard score of that share."""
    totals: dict[Any, float] = {}
    for level, share in zip(map(as_level, cells), shares, strict=True):
        totals[level] = totals.get(level, 0.0) + share
    level = max(totals, key=totals.__getitem__)
    # A name or a date, which most rows have to themselves, sets nothing apart.
    if len(counts) > counts.total() / 2:
        return level, 0.0
    usual = counts[level] / counts.total()
    spread = max(usual * (1 - usual), _LEAST_SHARE) ** 0.5
    return level, max(totals[level] - usual, 0.0) / spread


def _distances(archetypes: Array, rows: Array) -> Array:
    """Compare on the observed entries, scaled up to all of them."""
    distances = cdist(archetypes, rows)
    if (incomplete := np.isnan(distances[0])).any():
        distances[:, incomplete] = np.nan_to_num(
            nan_euclidean_distances(archetypes, rows[incomplete]), nan=np.inf
        )
    return distances
