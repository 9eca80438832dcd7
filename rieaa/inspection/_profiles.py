"""The archetypes' values in the user's own columns.

Where the steps of a Pipeline can be inverted, a value is the archetype itself, mapped back. Every
other value is mixed from the archetype's source samples, which only the training samples hold.
Either way, each number is then sent forward through the steps, and checked against the archetype.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import nan_euclidean_distances

from rieaa._inputs.data_warnings import listed_names, warn_user
from rieaa._inputs.table import Table, dense
from rieaa._numerics.arrays import Array, Indices
from rieaa._numerics.simplex import convex_weights
from rieaa._view import SampleMatrix
from rieaa.inspection._columns import (
    ColumnStatistics,
    ObservedTable,
    categorical_columns,
    level_totals,
    spread_rows,
)
from rieaa.inspection._formatting import APPROXIMATE, IMPUTED, format_level, format_value, with_note
from rieaa.inspection._forward import ArchetypeCheck, Forward
from rieaa.inspection._pipeline import ModelInPipeline
from rieaa.inspection._table import Cells, Mask, UserData, UserTable, numeric_part
from rieaa.inspection._undoing import estimate_inputs, undo_steps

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
    notes: Cells
    """Of the same shape, with ``IMPUTED``, ``APPROXIMATE`` or None for each value."""
    distances: Array
    """Of shape (n_archetypes, n_samples): Euclidean distances in the estimator's features."""

    @classmethod
    def of(cls, located: ModelInPipeline, X: UserData, weights: Array | None = None) -> Profiles:
        """Describe the model's own archetypes, and warn if X lacks the sources that this needs.

        ``weights`` are the checked sample weights of X.
        """
        estimator = located.estimator
        samples = located.samples(X)
        own_sources = estimator.archetype_sources_
        is_training_data = located.holds_sources(samples)
        sources = own_sources
        if not is_training_data:
            sources = sparse.csr_array((own_sources.shape[0], samples.shape[0]))
        describer = _Describer(located, X, samples, weights)
        profiles, is_exact = describer.describe(estimator.archetypes_, sources)
        if np.diff(sources.indptr).min() == 0:
            _warn_without_sources(profiles, is_exact, own_sources.nnz > 0 and not is_training_data)
        return profiles

    @classmethod
    def of_archetypes(
        cls, located: ModelInPipeline, X: UserData, archetypes: Array, sources: sparse.csr_array
    ) -> Profiles:
        """Describe other archetypes, whose ``sources`` are known to be rows of X."""
        profiles, _ = _Describer(located, X, located.samples(X), None).describe(archetypes, sources)
        return profiles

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
        """Mark some text about one value, if that value has a note."""
        return with_note(text, self.notes[archetype, column])

    def ranked_columns(self) -> Indices:
        """Order the columns for each archetype, from the largest absolute z-score down."""
        return (-np.abs(self.z_scores)).argsort(axis=1, kind="stable")

    def nearest_samples(self, n_nearest: int) -> Indices:
        """Return the positions of each archetype's nearest samples, the nearest first."""
        return self.distances.argsort(axis=1, kind="stable")[:, :n_nearest]


class _Describer:
    """Finds the values of any archetypes in the columns of X."""

    def __init__(
        self, located: ModelInPipeline, X: UserData, samples: SampleMatrix, weights: Array | None
    ) -> None:
        self.view = located.view
        self.samples = samples
        self.reporting = located.reporting_table(X)
        self.observed = ObservedTable.as_in_fit(located, X, samples)
        weights = np.ones(samples.shape[0]) if weights is None else weights
        is_categorical = categorical_columns(self.reporting)
        self.statistics = ColumnStatistics.of(self.observed, is_categorical, weights)

    def describe(self, archetypes: Array, sources: sparse.csr_array) -> tuple[Profiles, Mask]:
        """Return the profiles, and which columns are exact. A row of ``sources`` may be empty."""
        table, column_names, steps = self.reporting
        statistics = self.statistics
        is_categorical = statistics.is_categorical
        distances = _distances_to_samples(archetypes, self.samples)
        exact = undo_steps(steps, table, archetypes)
        is_exact = ~np.isnan(exact).any(axis=0) & ~is_categorical

        has_sources = np.diff(sources.indptr) > 0
        sources = self._with_stand_ins(archetypes, sources, distances, is_exact)
        mixtures = [
            _mix(self.observed.cells(rows), shares, statistics) for rows, shares in _each(sources)
        ]
        values, z_scores, level_shares, missing_shares = map(np.stack, zip(*mixtures, strict=True))
        numbers = np.where(is_exact, exact, numeric_part(values, is_categorical))
        notes = np.full(values.shape, None)
        if steps:
            numbers, is_approximate = self._checked(archetypes, sources, numbers, is_exact)
            notes[is_approximate] = APPROXIMATE
        notes[_find_imputed(numbers, has_sources[:, None] * missing_shares, statistics)] = IMPUTED

        values[:, ~is_categorical] = numbers[:, ~is_categorical]
        varies = statistics.stds > 0
        z_scores[:, varies] = (numbers - statistics.means)[:, varies] / statistics.stds[varies]
        profiles = Profiles(
            column_names, statistics, values, z_scores, level_shares, notes, distances
        )
        return profiles, is_exact

    def _with_stand_ins(
        self, archetypes: Array, sources: sparse.csr_array, distances: Array, is_exact: Mask
    ) -> sparse.csr_array:
        """Give each archetype without sources the mixture of nearby samples that comes nearest."""
        # If nothing needs mixing, any one sample will do.
        n_stand_ins = 1 if is_exact.all() else _N_STAND_INS
        completed = sources.tolil()
        for i in np.flatnonzero(np.diff(sources.indptr) == 0):
            nearest = distances[i].argsort(kind="stable")[:n_stand_ins]
            stand_ins = self.view.covariance_imputations(dense(self.samples[nearest]))
            completed[[i], nearest] = convex_weights(archetypes[[i]], stand_ins)[0]
        return completed.tocsr()

    def _checked(
        self, archetypes: Array, sources: sparse.csr_array, numbers: Array, is_exact: Mask
    ) -> tuple[Array, Mask]:
        """Improve the numbers that are not exact, and mark all that miss their archetype."""
        table, _, steps = self.reporting
        if not (is_exact | self.statistics.is_categorical).all():
            rows = np.union1d(spread_rows(table), sources.indices)
            examples = UserTable.of(table.as_container(table.cells(rows)))
            estimates = estimate_inputs(steps, examples, archetypes, sources[:, rows])
            numbers = np.where(is_exact | ~np.isfinite(estimates), numbers, estimates)

        forward = Forward(self.reporting, self.statistics, archetypes.shape[1])
        stds = np.sqrt(Table.whole(self.samples).summary().variances)
        results = []
        for archetype, own, (rows, shares) in zip(archetypes, numbers, _each(sources), strict=True):
            check = ArchetypeCheck(forward, archetype, stds, table.cells(rows), shares)
            results.append(check.settle(own, is_exact))
        settled, is_approximate = zip(*results, strict=True)
        return np.stack(settled), np.stack(is_approximate)


def _each(sources: sparse.csr_array) -> list[tuple[Indices, Array]]:
    """Return the rows that each archetype is mixed from, with their shares."""
    starts = sources.indptr[1:-1]
    return list(zip(np.split(sources.indices, starts), np.split(sources.data, starts), strict=True))


class _Mixture(NamedTuple):
    """A mixture of rows, with an entry for each column. Only the levels have their z-scores yet."""

    values: Cells
    z_scores: Array
    level_shares: Array
    missing_shares: Array


def _warn_without_sources(profiles: Profiles, is_exact: Mask, lacks_sources: bool) -> None:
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
    if lacks_sources and len(may_be_imputed) > 0:
        consequences.append(
            f"Column {listed_names(names, may_be_imputed)} has missing cells, but values that rest "
            "on imputed ones cannot be marked."
        )
    if not consequences:
        return
    if lacks_sources:
        warn_user(
            f"X is not the training samples that the estimator saw. {' '.join(consequences)} Pass "
            "all the training samples, in their order. After a resampler, those are its output."
        )
    else:
        warn_user(f"Known archetypes are not mixed from samples. {' '.join(consequences)}")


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
        totals = level_totals(cells[:, column], shares)
        level, share = max(totals.items(), key=itemgetter(1))
        values[column] = level
        level_shares[column] = share
        z_scores[column] = _level_z_score(level, share, counts)
    # In a categorical column, being missing is a level like any other.
    missing_shares = np.where(statistics.is_categorical, 0.0, shares @ np.isnan(numbers))
    return _Mixture(values, z_scores, level_shares, missing_shares)


def _find_imputed(numbers: Array, missing_shares: Array, statistics: ColumnStatistics) -> Mask:
    """Mark the values that rest mostly on imputed cells, by their share or by their size.

    A small share of a constant such as −999 is enough to pull a value beyond all observed ones.
    """
    slack = _NEGLIGIBLE_STD * statistics.stds + _ROUNDING * np.abs(numbers)
    is_beyond = (numbers < statistics.minima - slack) | (numbers > statistics.maxima + slack)
    return (missing_shares > 1 / 2) | (is_beyond & (missing_shares > 0))


def _level_z_score(level: Hashable, share: float, counts: dict[Hashable, float]) -> float:
    """Return by how many standard deviations a level's share exceeds its share in X, or 0."""
    n_samples = sum(counts.values())
    # In a column of names or dates most rows have a level of their own, which sets nothing apart.
    if len(counts) > n_samples / 2:
        return 0.0
    usual_share = counts.get(level, 0) / n_samples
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
