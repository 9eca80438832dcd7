"""The samples that each archetype leads, which make up its segment."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from rieaa._inputs.frames import as_numbers, find_missing
from rieaa._numerics.arrays import Array, Indices, normalise
from rieaa.inspection._annotations import Variable, as_seconds, read_variables
from rieaa.inspection._columns import (
    ColumnStatistics,
    ObservedTable,
    categorical_columns,
    level_totals,
)
from rieaa.inspection._forward import Forward
from rieaa.inspection._pipeline import ModelInPipeline, ReportingTable
from rieaa.inspection._table import Mask, UserData, unused_name

if TYPE_CHECKING:
    import pandas

# A segment is tiny if it has at most this many samples, or less than this share of the samples that
# it would have if all segments were equal.
_HANDFUL = 5
_TINY_SHARE_OF_EQUAL_SIZE = 0.05
# The lower and the upper median are where the running share of the weight passes these.
_AROUND_HALF = [0.5 - 1e-12, 0.5 + 1e-12]


def segment_table(
    model: BaseEstimator,
    X: ArrayLike,
    outcomes: UserData = None,
    *,
    sample_weight: ArrayLike | None = None,
    names: Sequence[Hashable] | None = None,
) -> pandas.DataFrame:
    """Group the samples by their strongest archetype, and summarise each group.

    A sample belongs to the *segment* of the archetype on which it has the largest weight. While
    :func:`archetype_table` describes the extremes, this describes the segments' typical members.

    Parameters
    ----------
    model : estimator
        A fitted model, Pipeline or search.
    X : DataFrame or array-like of shape (n_samples, n_features)
        The samples to divide into segments. They need not be the training samples.
    outcomes : DataFrame, dict, Series or array, optional
        Variables to average in each segment, such as whether a customer left. Each has a value for
        every sample of X, in the same order.
    sample_weight : array-like of shape (n_samples,), optional
        How much each sample counts in the fractions, the medians and the means.
    names : sequence, optional
        A name for each archetype.

    Returns
    -------
    pandas.DataFrame
        One row for each archetype's segment, with these columns:

        - ``size``, the number of its members, and ``fraction``, their share of all samples.
        - Each column of X, with the members' median. A categorical or boolean column has their most
          common level. If the Pipeline makes a column cyclic, as a sine and a cosine do with the
          hour, the median is taken around the circle.
        - Each outcome, with the members' mean, which for a boolean is a rate. A categorical outcome
          has the rate of each level, in a column "name=level".

        Missing values are left out, and a cell is NaN if no member has a value.

        If X has a column "size" or "fraction", the added one gets the prefix "archetype's". An
        outcome whose name is taken gets the prefix "mean".

    See Also
    --------
    archetype_table : The archetypes themselves, in the same columns.
    enrichment : Whether an outcome differs between the archetypes by more than chance.
    rieaa.plot.stacked_weights : How clearly the samples belong to their segments.

    Notes
    -----
    The cells hold unrounded values. Printing rounds them, writes rates as percentages, and adds
    each level's share. It marks a value as "mostly missing" if most members lack it. It marks a
    segment as "very few" if it has at most five samples, or under a twentieth of the mean size.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from rieaa import RiemannianArchetypalAnalysis
    >>> from rieaa.inspection import segment_table
    >>> X, species = load_iris(return_X_y=True, as_frame=True)
    >>> X = X[["petal length (cm)"]]
    >>> model = RiemannianArchetypalAnalysis(2, hull="flat", random_state=0).fit(X)
    >>> print(segment_table(model, X, {"setosa": species == 0}, names=["small", "large"]))
              size fraction petal length (cm) setosa
    archetype...
    small       61    40.7%               1.5  82.0%
    large       89    59.3%                 5   0.0%
    """
    from rieaa.inspection import _frame

    located = ModelInPipeline.find(model)
    labels = located.archetype_labels(names)
    weights = located.weights(X)
    sample_weight = located.sample_weights(X, len(weights), sample_weight)
    segments = _Segments(weights.argmax(axis=1), weights.shape[1], sample_weight)
    reporting = located.reporting_table(X)

    size_name = unused_name("size", reporting.column_names)
    fraction_name = unused_name("fraction", reporting.column_names)
    sizes = segment_sizes(weights[sample_weight > 0])
    totals = segments.totals(np.ones(len(weights)))
    columns = [
        _Summary(size_name, sizes),
        _Summary(fraction_name, totals / totals.sum(), is_rate=True),
        *_typical_values(located, X, reporting, segments),
    ]
    if outcomes is not None:
        for variable in read_variables(outcomes, X, len(weights), "outcomes"):
            columns.append(_mean_outcomes(variable, segments, [column.name for column in columns]))

    named_values = [(column.name, column.values) for column in columns]
    table = _frame.SegmentTable(_frame.frame_by_archetype(named_values, labels))
    table.attrs["counts"] = [size_name]
    table.attrs["rates"] = [column.name for column in columns if column.is_rate]
    _frame.add_notes(table, size_name, np.where(is_tiny(sizes), "very few", ""))
    for column in columns:
        if column.level_shares is not None:
            _frame.add_level_shares(table, column.name, column.level_shares)
        if column.is_observed is not None:
            is_mostly_missing = segments.totals(column.is_observed) < totals / 2
            _frame.add_notes(table, column.name, np.where(is_mostly_missing, "mostly missing", ""))
    return table


def segment_sizes(weights: Array) -> Indices:
    """Count the samples that give each archetype their largest weight."""
    return np.bincount(weights.argmax(axis=1), minlength=weights.shape[1])


def is_tiny(sizes: Indices) -> Mask:
    """Mark the segments that have too few samples to stand for a kind of sample."""
    return (sizes <= _HANDFUL) | (sizes < _TINY_SHARE_OF_EQUAL_SIZE * sizes.mean())


class _Segments(NamedTuple):
    """The number of each sample's segment. Each statistic is NaN for a segment without values."""

    of_sample: Indices
    n_segments: int
    sample_weight: Array

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Return each segment's weighted sum of some values."""
        return np.bincount(self.of_sample, self.sample_weight * values, self.n_segments)

    def means(self, values: Array) -> Array:
        """Return each segment's mean of the observed values."""
        with np.errstate(invalid="ignore"):
            return self.totals(np.nan_to_num(values)) / self.totals(~np.isnan(values))

    def medians(self, values: Array) -> Array:
        """Return each segment's median of the observed values."""
        return self._middle_values(values, sort_by=values).mean(axis=0)

    def circular_medians(self, values: Array) -> Array:
        """Return each segment's median, once the circle is cut open opposite its mean direction."""
        distinct = np.unique(values[~np.isnan(values)])
        period = np.ptp(distinct) + np.diff(distinct).min()
        directions = np.exp(2j * np.pi * values / period)
        mean_directions = self.means(directions.real) + 1j * self.means(directions.imag)
        angles = np.angle(directions * mean_directions[self.of_sample].conj())
        # The mean of the two middle values could be that of 23 h and 0 h.
        lower, _ = self._middle_values(values, sort_by=angles)
        return lower

    def members(self, is_observed: Mask) -> list[Indices]:
        """Return the observed samples that count in each segment."""
        counts = is_observed & (self.sample_weight > 0)
        return [np.flatnonzero(counts & (self.of_sample == i)) for i in range(self.n_segments)]

    def _middle_values(self, values: Array, sort_by: Array) -> Array:
        """Return the lower and the upper median of each segment, as two rows."""
        middles = np.full((2, self.n_segments), np.nan)
        for segment, members in enumerate(self.members(~np.isnan(values))):
            if len(members) > 0:
                ordered = members[sort_by[members].argsort()]
                shares = normalise(self.sample_weight[ordered]).cumsum()
                middles[:, segment] = values[ordered[shares.searchsorted(_AROUND_HALF)]]
        return middles


class _Summary(NamedTuple):
    """One column of the table, with a value for each segment."""

    name: Hashable
    values: Any
    is_observed: Mask | None = None
    level_shares: Array | None = None
    is_rate: bool = False


def _typical_values(
    located: ModelInPipeline, X: ArrayLike, reporting: ReportingTable, segments: _Segments
) -> Iterator[_Summary]:
    """Summarise each column of X by the segments' medians, or by their most common levels."""
    samples = located.samples(X)
    observed = ObservedTable.of(located, X, samples)
    is_categorical = categorical_columns(reporting)
    is_cyclic = np.zeros_like(is_categorical)
    if reporting.steps:
        statistics = ColumnStatistics.of(observed, is_categorical, segments.sample_weight)
        is_cyclic = Forward(reporting, statistics, samples.shape[1]).cyclic_columns

    for j, cells in enumerate(reporting.table.columns()):
        name = reporting.column_names[j]
        is_observed = ~find_missing(cells)
        is_observed[observed.masked_rows(j)] = False
        times = as_seconds(cells) if cells.dtype == object else None
        if times is not None:
            seconds, origin = times
            yield _Summary(name, _as_times(segments.medians(seconds), origin), is_observed)
        elif is_categorical[j] or _are_booleans(cells[is_observed]):
            yield _most_common_levels(name, cells, is_observed, segments)
        else:
            numbers = np.where(is_observed, as_numbers(cells), np.nan)
            median = segments.circular_medians if is_cyclic[j] else segments.medians
            yield _Summary(name, median(numbers), is_observed)


def _are_booleans(cells: np.ndarray) -> bool:
    return len(cells) > 0 and all(isinstance(cell, bool | np.bool_) for cell in cells)


def _most_common_levels(
    name: Hashable, cells: np.ndarray, is_observed: Mask, segments: _Segments
) -> _Summary:
    """Find each segment's most common level. Of tied ones, the first in the alphabet wins."""
    # As objects, codes stay whole numbers beside the NaN of an empty segment.
    levels = np.full(segments.n_segments, np.nan, dtype=object)
    shares = np.full(segments.n_segments, np.nan)
    for segment, members in enumerate(segments.members(is_observed)):
        totals = level_totals(cells[members].astype(object), segments.sample_weight[members])
        if totals:
            levels[segment] = max(sorted(totals, key=str), key=totals.__getitem__)
            shares[segment] = totals[levels[segment]] / sum(totals.values())
    return _Summary(name, levels, is_observed, level_shares=shares)


def _mean_outcomes(variable: Variable, segments: _Segments, taken: list[Hashable]) -> _Summary:
    """Summarise an outcome by each segment's mean."""
    name = f"mean {variable.name}" if variable.name in taken else variable.name
    is_observed = ~np.isnan(variable.values)
    means = segments.means(variable.values)
    if variable.origin is not None:
        return _Summary(name, _as_times(means, variable.origin), is_observed)
    is_rate = bool(np.isin(variable.values[is_observed], [0, 1]).all())
    return _Summary(name, means, is_observed, is_rate=is_rate)


def _as_times(seconds: Array, origin: Any) -> Any:
    import pandas

    return origin + pandas.to_timedelta(seconds, unit="s")
