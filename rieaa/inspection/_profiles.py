"""The archetypes' values in the user's own columns.

Where the steps of a Pipeline can be inverted, a value is the archetype itself, mapped back. Every
other value is mixed from the archetype's source samples, which only the training samples hold.
"""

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

from rieaa._inputs.data_warnings import listed_names
from rieaa._inputs.table import Table, dense
from rieaa._numerics.arrays import Array, Indices
from rieaa._numerics.simplex import convex_weights
from rieaa._view import ModelView, SampleMatrix
from rieaa.inspection._columns import (
    ColumnStatistics,
    ObservedTable,
    categorical_columns,
    spread_rows,
)
from rieaa.inspection._formatting import IMPUTED, format_level, format_value, with_note
from rieaa.inspection._pipeline import ModelInPipeline
from rieaa.inspection._results import warn_user
from rieaa.inspection._table import Cells, Mask, UserData, as_level, numeric_part
from rieaa.inspection._undoing import undo_steps

# If X does not hold an archetype's sources, this many of the nearest samples stand in for them.
_N_STAND_INS = 200
# A floor on the variance of a level's indicator. Otherwise the rarest levels would top every list.
_MIN_LEVEL_VARIANCE = 0.05
# Tables round a value to about the archetypes' standard deviation in its column, divided by this.
_STEPS_PER_STD = 200
# Differences between the archetypes below this share of the samples' standard deviation are noise,
# and get no digits of their own.
_NEGLIGIBLE_STD = 0.01
# A column of integers, such as years, is rounded to integers if its values reach this size. Below
# it, the column has so few values that the fractions matter.
_MIN_SIZE_OF_INTEGERS = 20
# Integers up to here fit into int64.
_MAX_INTEGER = 1e18
# The relative error that a round trip through the steps can cause.
_ROUNDING = 1e-9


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
    is_imputed: Mask
    """Which values rest mostly on cells that are missing in the archetype's sources."""
    distances: Array
    """Of shape (n_archetypes, n_samples): Euclidean distances in the estimator's features."""

    @classmethod
    def of(cls, located: ModelInPipeline, X: UserData) -> Profiles:
        """Describe the model's own archetypes, and warn if X lacks the sources that this needs."""
        estimator = located.estimator
        samples = located.samples(X)
        sources = estimator.archetype_sources_ if located.holds_sources(samples) else None
        profiles, is_exact = cls._describe(located, X, samples, estimator.archetypes_, sources)
        if sources is None:
            _warn_without_sources(profiles, is_exact, estimator.archetype_sources_.nnz > 0)
        return profiles

    @classmethod
    def of_archetypes(
        cls, located: ModelInPipeline, X: UserData, archetypes: Array, sources: sparse.csr_array
    ) -> Profiles:
        """Describe other archetypes, whose ``sources`` are known to be rows of X."""
        known_sources = sources if sources.nnz > 0 else None
        profiles, _ = cls._describe(located, X, located.samples(X), archetypes, known_sources)
        return profiles

    @classmethod
    def _describe(
        cls,
        located: ModelInPipeline,
        X: UserData,
        samples: SampleMatrix,
        archetypes: Array,
        sources: sparse.csr_array | None,
    ) -> tuple[Profiles, Mask]:
        """Return the profiles, and which of their columns are exact."""
        reporting = located.reporting_table(X)
        table, column_names, steps = reporting
        observed = ObservedTable.as_in_fit(located, X, samples)
        is_categorical = categorical_columns(reporting)
        statistics = ColumnStatistics.of(observed.cells(spread_rows(table)), is_categorical)
        distances = _distances_to_samples(archetypes, samples)
        exact = undo_steps(steps, table, archetypes)
        is_exact = ~np.isnan(exact).any(axis=0) & ~is_categorical

        values = exact.astype(object)
        z_scores = np.zeros(exact.shape)
        level_shares = np.full(exact.shape, np.nan)
        missing_shares = np.zeros(exact.shape)
        for i, archetype in enumerate(archetypes):
            if sources is not None:
                own = sources[[i]]
                mixed = _mix(observed.cells(own.indices), own.data, statistics)
                missing_shares[i] = mixed.missing_shares
            elif is_exact.all():
                break
            else:
                rows, shares = _stand_ins(located.view, samples, archetype, distances[i])
                mixed = _mix(observed.cells(rows), shares, statistics)
            values[i, ~is_exact] = mixed.values[~is_exact]
            z_scores[i] = mixed.z_scores
            level_shares[i] = mixed.level_shares

        varies = statistics.stds > 0
        offsets = values[:, varies] - statistics.means[varies]
        z_scores[:, varies] = offsets / statistics.stds[varies]
        is_imputed = _find_imputed(values, missing_shares, statistics)
        profiles = cls(
            column_names, statistics, values, z_scores, level_shares, is_imputed, distances
        )
        return profiles, is_exact

    @property
    def is_categorical(self) -> Mask:
        """Which columns are categorical."""
        return self.statistics.is_categorical

    def round(self, column: int, values: ArrayLike) -> np.ndarray:
        """Round values of a numeric column to a precision that tells the archetypes apart."""
        numbers = np.asarray(values, np.float64)
        own = self.values[:, column].astype(np.float64)
        largest = float(np.nan_to_num(np.abs(own).max()))
        if self.statistics.is_integer[column] and _MIN_SIZE_OF_INTEGERS <= largest < _MAX_INTEGER:
            return numbers.round().astype(np.int64)

        scale = np.fmax(own.std(), _NEGLIGIBLE_STD * self.statistics.stds[column])
        # A constant column has no standard deviation to go by.
        if scale <= _ROUNDING * largest:
            scale = largest or 1.0
        decimals = max(int(np.ceil(np.log10(_STEPS_PER_STD / scale))), 0)
        # Adding zero turns −0 into 0.
        return numbers.round(decimals) + 0.0

    def format(self, archetype: int, column: int) -> str:
        """Write one archetype's value in one column, with its share or its note."""
        value = self.values[archetype, column]
        if self.is_categorical[column]:
            return format_level(value, self.level_shares[archetype, column])
        return self.with_note(archetype, column, format_value(self.round(column, [value])[0]))

    def with_note(self, archetype: int, column: int, text: str) -> str:
        """Mark some text about one value, if that value is imputed."""
        return with_note(text, IMPUTED if self.is_imputed[archetype, column] else None)

    def ranked_columns(self) -> Indices:
        """Order the columns for each archetype, from the largest absolute z-score down."""
        return (-np.abs(self.z_scores)).argsort(axis=1, kind="stable")

    def nearest_samples(self, n_nearest: int) -> Indices:
        """Return the positions of each archetype's nearest samples, the nearest first."""
        return self.distances.argsort(axis=1, kind="stable")[:, :n_nearest]


class _Mixture(NamedTuple):
    """A mixture of rows, with an entry for each column. Only the levels have their z-scores yet."""

    values: Cells
    z_scores: Array
    level_shares: Array
    missing_shares: Array


def _warn_without_sources(profiles: Profiles, is_exact: Mask, model_has_sources: bool) -> None:
    """Say what the profiles lack because the archetypes' sources are not at hand."""
    names = profiles.column_names
    consequences = []
    if not is_exact.all():
        consequences.append(
            f"The values in column {listed_names(names, np.flatnonzero(~is_exact))} cannot be read "
            "off the archetypes, so they are estimated from the nearest rows of X, and change with "
            "those rows."
        )
    may_be_imputed = np.flatnonzero(is_exact & profiles.statistics.has_missing)
    if model_has_sources and len(may_be_imputed) > 0:
        consequences.append(
            f"Column {listed_names(names, may_be_imputed)} has missing cells, but values that rest "
            "on imputed ones cannot be marked."
        )
    if not consequences:
        return
    if model_has_sources:
        warn_user(
            f"X is not the training samples that the estimator saw. {' '.join(consequences)} Pass "
            "all the training samples, in their order. After a resampler, those are its output."
        )
    else:
        warn_user(f"Known archetypes are not mixed from samples. {' '.join(consequences)}")


def _stand_ins(
    view: ModelView, samples: SampleMatrix, archetype: Array, distances: Array
) -> tuple[Indices, Array]:
    """Return the samples nearest an archetype, and their shares in the mixture nearest to it."""
    nearest = distances.argsort(kind="stable")[:_N_STAND_INS]
    (shares,) = convex_weights(
        archetype[None], view.covariance_imputations(dense(samples[nearest]))
    )
    return nearest, shares


def _mix(cells: Cells, shares: Array, statistics: ColumnStatistics) -> _Mixture:
    """Mix rows of the user's table. A column that none of them observes gets its usual mean."""
    numbers = numeric_part(cells, statistics.is_categorical)
    observed_shares = shares @ ~np.isnan(numbers)
    means = statistics.means.copy()
    np.divide(
        shares @ np.nan_to_num(numbers), observed_shares, out=means, where=observed_shares > 0
    )

    values = means.astype(object)
    z_scores = np.zeros(len(values))
    level_shares = np.full(len(values), np.nan)
    for column, counts in statistics.level_counts.items():
        level, share = _most_common_level(cells[:, column], shares)
        values[column] = level
        level_shares[column] = share
        z_scores[column] = _level_z_score(level, share, counts)
    # In a categorical column, being missing is a level like any other.
    missing_shares = np.where(statistics.is_categorical, 0.0, shares @ np.isnan(numbers))
    return _Mixture(values, z_scores, level_shares, missing_shares)


def _find_imputed(values: Cells, missing_shares: Array, statistics: ColumnStatistics) -> Mask:
    """Mark the values that rest mostly on imputed cells, by their share or by their size.

    A small share of a constant such as −999 is enough to pull a value beyond all observed ones.
    """
    numbers = numeric_part(values, statistics.is_categorical)
    slack = _NEGLIGIBLE_STD * statistics.stds + _ROUNDING * np.abs(numbers)
    is_beyond = (numbers < statistics.minima - slack) | (numbers > statistics.maxima + slack)
    return (missing_shares > 1 / 2) | (is_beyond & (missing_shares > 0))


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
