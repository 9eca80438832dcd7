"""The archetypes' values in the user's own columns."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import nan_euclidean_distances

from rieaa._inputs.table import Table, dense
from rieaa._numerics.arrays import Array, Indices, evenly_spaced
from rieaa._numerics.simplex import convex_weights
from rieaa._view import ModelView, SampleMatrix
from rieaa.inspection._formatting import format_level, format_value
from rieaa.inspection._pipeline import ModelInPipeline
from rieaa.inspection._steps import find_categorical
from rieaa.inspection._table import Cells, Mask, UserData, UserTable, as_level, numeric_part
from rieaa.inspection._undoing import undo_steps

# The columns' statistics come from at most this many cells, which bounds the memory.
_MAX_CELLS = 2**23
# If X does not hold an archetype's sources, this many of the nearest samples stand in for them.
_N_STAND_INS = 200
# X holds the sources if their mixture matches the archetype to this share of its largest value.
_SOURCE_TOLERANCE = 1e-5
# Added to each sample's share, so that the samples without one count where all others have NaN.
_TINY_SHARE = 1e-9
# A floor on the variance of a level's indicator. Otherwise the rarest levels would top every list.
_MIN_LEVEL_VARIANCE = 0.05
# Tables round a value to about its column's standard deviation divided by this.
_STEPS_PER_STD = 200
# A column of integers, such as years, is rounded to integers from this standard deviation on.
# Below it, the column has so few values that the fractions matter.
_MIN_STD_OF_INTEGERS = 10
# Integers up to here fit into int64.
_MAX_INTEGER = 1e18
# In text, a value is written as 0 if it is negligible beside this many standard deviations.
_TEXT_SCALE_IN_STDS = 10


@dataclass(frozen=True)
class Profiles:
    """Each archetype's value in each of the user's columns, and how unusual that value is."""

    column_names: list[Hashable]
    statistics: ColumnStatistics
    values: Cells
    """Of shape (n_archetypes, n_columns). A categorical column has its most common level."""
    z_scores: Array
    """The same in standard deviations from the mean. A level has the z-score of its share."""
    level_shares: Array
    """The share of each archetype that has that level, with NaN in the numeric columns."""
    distances: Array
    """Of shape (n_archetypes, n_samples): Euclidean distances in the estimator's features."""

    @classmethod
    def of(cls, located: ModelInPipeline, X: UserData) -> Profiles:
        """Describe the model's own archetypes in the columns of X."""
        estimator = located.estimator
        return cls.of_archetypes(located, X, estimator.archetypes_, estimator.archetype_sources_)

    @classmethod
    def of_archetypes(
        cls, located: ModelInPipeline, X: UserData, archetypes: Array, sources: sparse.csr_array
    ) -> Profiles:
        """Describe any archetypes, given in the forms of ``archetypes_`` and their sources.

        Where the steps of the Pipeline determine a column, the archetype itself is mapped back to
        it. That is exact even if no mixture of the rows of X can make the archetype. Every other
        column is the same mixture of the rows of X as the archetype is of their features.
        """
        samples = located.samples(X)
        table, column_names, steps = located.reporting_table(X)
        distances = _distances_to_samples(archetypes, samples)
        cells = table.cells(evenly_spaced(len(table), _MAX_CELLS // len(column_names)))
        is_categorical = find_categorical(steps, table, cells)
        statistics = ColumnStatistics.of(cells, is_categorical)
        exact = undo_steps(steps, table, is_categorical, archetypes) if steps else archetypes

        values = exact.astype(object)
        z_scores = np.zeros(exact.shape)
        level_shares = np.full(exact.shape, np.nan)
        if steps or is_categorical.any():
            view = located.view
            for i, archetype in enumerate(archetypes):
                mixture = _find_mixture(view, samples, archetype, sources[[i]], distances[i])
                values[i], z_scores[i], level_shares[i] = _mix(table, mixture, exact[i], statistics)

        varies = statistics.stds > 0
        offsets = values[:, varies] - statistics.means[varies]
        z_scores[:, varies] = offsets / statistics.stds[varies]
        return cls(column_names, statistics, values, z_scores, level_shares, distances)

    @property
    def is_categorical(self) -> Mask:
        """Which columns are categorical."""
        return self.statistics.is_categorical

    def round(self, column: int, values: ArrayLike) -> np.ndarray:
        """Round values of a numeric column to a precision that suits its standard deviation."""
        numbers = np.asarray(values, np.float64)
        largest = np.abs(numbers).max()
        std = self.statistics.stds[column]
        is_integer = self.statistics.is_integer[column]
        if is_integer and std >= _MIN_STD_OF_INTEGERS and largest < _MAX_INTEGER:
            return numbers.round().astype(np.int64)

        # A constant column has no standard deviation to go by.
        scale = std or float(np.nan_to_num(largest)) or 1.0
        decimals = max(int(np.ceil(np.log10(_STEPS_PER_STD / scale))), 0)
        # Adding zero turns −0 into 0.
        return numbers.round(decimals) + 0.0

    def format(self, archetype: int, column: int) -> str:
        """Write one archetype's value in one column."""
        value = self.values[archetype, column]
        if self.is_categorical[column]:
            return format_level(value, self.level_shares[archetype, column])
        return format_value(value, _TEXT_SCALE_IN_STDS * self.statistics.stds[column])

    def unused_name(self, name: str) -> str:
        """Return the name for an added column, with a prefix if the user has such a column."""
        return f"archetype's {name}" if name in self.column_names else name

    def ranked_columns(self) -> Indices:
        """Order the columns for each archetype, from the largest absolute z-score down."""
        return (-np.abs(self.z_scores)).argsort(axis=1, kind="stable")

    def nearest_samples(self, n_nearest: int) -> Indices:
        """Return the positions of each archetype's nearest samples, the nearest first."""
        return self.distances.argsort(axis=1, kind="stable")[:, :n_nearest]


@dataclass(frozen=True)
class ColumnStatistics:
    """What is usual in each column, over its observed values.

    A categorical or empty column has a standard deviation of 0, and NaN as its mean and its ends.
    ``level_counts`` has an entry for the position of each categorical column.
    """

    is_categorical: Mask
    is_integer: Mask
    means: Array
    stds: Array
    minima: Array
    maxima: Array
    level_counts: dict[int, Counter[Hashable]]

    @classmethod
    def of(cls, cells: Cells, is_categorical: Mask) -> ColumnStatistics:
        """Summarise some rows of the user's table."""
        observed = np.ma.masked_invalid(numeric_part(cells, is_categorical))
        return cls(
            is_categorical=is_categorical,
            is_integer=~is_categorical & (observed % 1 == 0).filled(True).all(axis=0),
            means=observed.mean(axis=0).filled(np.nan),
            stds=observed.std(axis=0).filled(0),
            minima=observed.min(axis=0).filled(np.nan),
            maxima=observed.max(axis=0).filled(np.nan),
            level_counts={
                column: Counter(map(as_level, cells[:, column]))
                for column in np.flatnonzero(is_categorical).tolist()
            },
        )


class _Mixture(NamedTuple):
    """The rows of X that make up an archetype, and the share of each."""

    rows: Indices
    shares: Array
    are_sources: bool
    """Whether these are the samples that the fit mixed, and not stand-ins for them."""


class _Profile(NamedTuple):
    """One archetype's row of each array in ``Profiles``. Only levels have their z-scores yet."""

    values: Cells
    z_scores: Array
    level_shares: Array


def _find_mixture(
    view: ModelView,
    samples: SampleMatrix,
    archetype: Array,
    sources: sparse.csr_array,
    distances: Array,
) -> _Mixture:
    """Return an archetype's sources if X holds them, or else the best mixture of near samples."""
    if sources.nnz > 0 and sources.shape[1] == len(distances):
        mixed = sources.data @ dense(samples[sources.indices])
        # Missing values cannot be compared, as the fit has imputed them.
        residuals = np.nan_to_num(mixed - archetype)
        if np.abs(residuals).max() <= _SOURCE_TOLERANCE * np.abs(archetype).max():
            return _Mixture(sources.indices, sources.data, are_sources=True)

    nearest = distances.argsort(kind="stable")[:_N_STAND_INS]
    stand_ins = view.covariance_imputations(dense(samples[nearest]))
    (shares,) = convex_weights(archetype[None], stand_ins)
    return _Mixture(nearest, shares, are_sources=False)


def _mix(
    table: UserTable, mixture: _Mixture, exact: Array, statistics: ColumnStatistics
) -> _Profile:
    """Complete an archetype's ``exact`` values, which hold NaN, by mixing rows of the table."""
    cells = table.cells(mixture.rows)
    numbers = numeric_part(cells, statistics.is_categorical)
    mixed = _mean_of_observed(numbers, mixture.shares, default=statistics.means)
    use_mixed = np.isnan(exact)
    if mixture.are_sources:
        # No mixture of rows lies beyond all of them, whatever an imputer has put in.
        use_mixed |= (exact < statistics.minima) | (exact > statistics.maxima)
    values = np.where(use_mixed, mixed, exact).astype(object)

    z_scores = np.zeros(len(exact))
    level_shares = np.full(len(exact), np.nan)
    for column, counts in statistics.level_counts.items():
        level, share = _most_common_level(cells[:, column], mixture.shares)
        values[column] = level
        level_shares[column] = share
        z_scores[column] = _level_z_score(level, share, counts)
    return _Profile(values, z_scores, level_shares)


def _mean_of_observed(numbers: Array, shares: Array, default: Array) -> Array:
    """Return each column's weighted mean without its NaN, or the default if it has only NaN."""
    weights = np.where(np.isnan(numbers), 0.0, shares[:, None] + _TINY_SHARE)
    totals = weights.sum(axis=0)
    means = np.nansum(weights * numbers, axis=0) / (totals + 1e-300)
    return np.where(totals > 0, means, default)


def _most_common_level(cells: Cells, shares: Array) -> tuple[Hashable, float]:
    """Return the level with the largest total share, and that total."""
    totals: dict[Hashable, float] = defaultdict(float)
    for cell, share in zip(cells, shares, strict=True):
        totals[as_level(cell)] += share
    level = max(totals, key=totals.__getitem__)
    return level, totals[level]


def _level_z_score(level: Hashable, share: float, counts: Counter[Hashable]) -> float:
    """Return by how many standard deviations a level's share exceeds its share in X, or 0."""
    n_samples = counts.total()
    # In a column of names or dates most rows have a level of their own, which sets nothing apart.
    if len(counts) > n_samples / 2:
        return 0.0
    usual_share = counts[level] / n_samples
    std = max(usual_share * (1 - usual_share), _MIN_LEVEL_VARIANCE) ** 0.5
    return max(share - usual_share, 0.0) / std


def _distances_to_samples(archetypes: Array, samples: SampleMatrix) -> Array:
    """Return the distance from each archetype to each sample, which may have missing values."""
    blocks = []
    for _, chunk in Table.whole(samples).chunks():
        distances = cdist(archetypes, chunk)
        is_incomplete = np.isnan(distances[0])
        if is_incomplete.any():
            estimates = nan_euclidean_distances(archetypes, chunk[is_incomplete])
            distances[:, is_incomplete] = np.nan_to_num(estimates, nan=np.inf)
        blocks.append(distances)
    return np.hstack(blocks)
