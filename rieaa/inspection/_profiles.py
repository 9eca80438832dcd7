"""The archetypes in the user's own columns."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import nan_euclidean_distances

from rieaa._inputs.table import Table, dense
from rieaa._numerics.arrays import Array, Indices, evenly_spaced
from rieaa._numerics.simplex import convex_weights
from rieaa.inspection._columns import as_level, as_numbers, readable_level, readable_value
from rieaa.inspection._undoing import categories, undo
from rieaa.inspection._view import View

_N_NEAREST, _MOST_CELLS = 200, 2**23
# A level scores as if it were at least this common, or the rarest ones would fill every list.
_LEAST_SHARE = 0.05


@dataclass(frozen=True)
class Profiles:
    """Each archetype's ``values``, and their ``scores`` in standard deviations from the mean.

    A category has the archetype's commonest level, with that level's share in ``level_shares``,
    and the score of that share. ``whole`` marks the columns of whole numbers. ``distances`` are
    those to each row, as the model sees them.
    """

    names: list[Any]
    values: np.ndarray
    scores: Array
    level_shares: Array
    deviations: Array
    categorical: np.ndarray
    whole: np.ndarray
    distances: Array

    @classmethod
    def of(
        cls, view: View, X: Any, archetypes: Array | None = None, sources: Any = None
    ) -> Profiles:
        """Mix the rows of X that make each archetype, by default the model's own.

        A column that the steps determine is read off the archetype itself, which is exact even
        where no rows of X can make it.
        """
        if archetypes is None:
            archetypes, sources = view.model.archetypes_, view.model.archetype_sources_
        rows, (table, names, steps) = view.rows(X), view.own_columns(X)
        distances = np.hstack([_distances(archetypes, x) for _, x in Table.whole(rows).chunks()])
        usual = table.cells(evenly_spaced(len(table), _MOST_CELLS // len(names)))
        categorical = categories(steps, table, usual)
        exact = undo(steps, table, categorical, archetypes) if steps else archetypes

        observed = np.ma.masked_invalid(as_numbers(np.where(categorical, np.nan, usual)))
        means, deviations = observed.mean(axis=0).filled(np.nan), observed.std(axis=0).filled(0)
        counts = {j: Counter(map(as_level, usual[:, j])) for j in np.flatnonzero(categorical)}
        values, scores, level_shares = exact.astype(object), np.zeros(exact.shape), np.nan * exact
        out_of_range = ((exact < observed.min(0)) | (exact > observed.max(0))).filled(False)
        for i, archetype in enumerate(archetypes if steps or counts else ()):
            near, shares, own = _made_of(view, rows, archetype, sources[[i]], distances[i])
            cells = table.cells(near)
            mixed = _mean(as_numbers(np.where(categorical, np.nan, cells)), shares, means)
            # No mixture of rows lies beyond them all, whatever an imputer put in.
            values[i] = np.where(np.isnan(exact[i]) | (own & out_of_range[i]), mixed, exact[i])
            for j, count in counts.items():
                found = _commonest(cells[:, j], shares, count)
                values[i, j], level_shares[i, j], scores[i, j] = found
        varied = deviations > 0
        scores[:, varied] = (values[:, varied] - means[varied]) / deviations[varied]
        whole = ~categorical & (observed % 1 == 0).filled(True).all(axis=0)
        return cls(names, values, scores, level_shares, deviations, categorical, whole, distances)

    def rounded(self, column: int, values: Any) -> np.ndarray:
        """Round numbers of a column to about a two-hundredth of its deviation."""
        values, deviation = np.asarray(values, np.float64), self.deviations[column]
        # A year or a count has no fractions, unless its few values need them.
        if self.whole[column] and deviation >= 10 and np.abs(values).max() < 1e18:
            return values.round().astype(np.int64)
        size = deviation or float(np.nan_to_num(np.abs(values).max())) or 1.0
        # Adding zero turns −0 into 0.
        return values.round(max(int(np.ceil(np.log10(200 / size))), 0)) + 0.0

    def title(self, name: str) -> str:
        """Return the title for a column of our own, which must not be one of the user's."""
        return f"archetype's {name}" if name in self.names else name

    def text(self, archetype: int, column: int) -> str:
        """Write one value. A mixture's stray thousandths would only distract."""
        value = self.values[archetype, column]
        if self.categorical[column]:
            return readable_level(value, self.level_shares[archetype, column])
        return readable_value(value, 10 * self.deviations[column])

    def strongest(self) -> Indices:
        """Rank each archetype's columns, from that which sets it apart most."""
        return (-np.abs(self.scores)).argsort(axis=1, kind="stable")

    def nearest(self, count: int) -> Indices:
        """Return the positions of each archetype's nearest rows."""
        return self.distances.argsort(axis=1, kind="stable")[:, :count]


def _made_of(
    view: View, rows: Any, archetype: Array, sources: Any, distances: Array
) -> tuple[Indices, Array, bool]:
    """Return rows of X with the shares that make an archetype, and whether they are its sources.

    If X does not hold its sources, near rows stand in, in the shares that come nearest to it.
    """
    if sources.nnz and sources.shape[1] == len(distances):
        own = dense(rows[sources.indices])
        # The fit has filled in what is missing.
        misses = np.nan_to_num(sources.data @ own - archetype)
        if np.abs(misses).max() <= 1e-5 * np.abs(archetype).max():
            return sources.indices, sources.data, True
    near = distances.argsort(kind="stable")[:_N_NEAREST]
    (shares,) = convex_weights(archetype[None], view.model._model.complete(dense(rows[near])))
    return near, shares, False


def _mean(cells: Array, shares: Array, usual: Array) -> Array:
    """Mix the observed cells. Rows without a share stand in for NaN, and then the usual value."""
    weights = (shares[:, None] + 1e-9) * ~np.isnan(cells)
    totals = weights.sum(axis=0)
    return np.where(totals > 0, np.nansum(weights * cells, axis=0) / (totals + 1e-300), usual)


def _commonest(cells: np.ndarray, shares: Array, counts: Counter) -> tuple[Any, float, float]:
    """Return the level with the largest share, that share, and its standard score."""
    totals: Counter = Counter()
    for level, share in zip(map(as_level, cells), shares, strict=True):
        totals[level] += share
    level = max(totals, key=totals.__getitem__)
    # A name or a date, which most rows have to themselves, sets nothing apart.
    if len(counts) > counts.total() / 2:
        return level, totals[level], 0.0
    usual = counts[level] / counts.total()
    spread = max(usual * (1 - usual), _LEAST_SHARE) ** 0.5
    return level, totals[level], max(totals[level] - usual, 0.0) / spread


def _distances(archetypes: Array, rows: Array) -> Array:
    """Compare on the observed entries, scaled up to all of them."""
    distances = cdist(archetypes, rows)
    if (incomplete := np.isnan(distances[0])).any():
        scaled_up = nan_euclidean_distances(archetypes, rows[incomplete])
        distances[:, incomplete] = np.nan_to_num(scaled_up, nan=np.inf)
    return distances
