"""The samples that each archetype leads, which make up its segment."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from rieaa._numerics.arrays import Array, Indices
from rieaa.inspection._annotations import Variable, read_variables
from rieaa.inspection._columns import ObservedTable, categorical_columns
from rieaa.inspection._pipeline import ModelInPipeline
from rieaa.inspection._table import Mask, UserData, as_level, unused_name

if TYPE_CHECKING:
    import pandas

# A segment is tiny if it has at most this many samples, or less than this share of the samples that
# it would have if all segments were equal.
_HANDFUL = 5
_TINY_SHARE_OF_EQUAL_SIZE = 0.05


def segment_table(
    model: BaseEstimator,
    X: ArrayLike,
    outcomes: UserData = None,
    *,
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
    names : sequence, optional
        A name for each archetype.

    Returns
    -------
    pandas.DataFrame
        One row for each archetype's segment, with these columns:

        - ``size``, the number of its members, and ``fraction``, their share of all samples.
        - Each column of X, with the members' median. A categorical or boolean column has their most
          common level.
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
    segments = _Segments(weights.argmax(axis=1), segment_sizes(weights))
    reporting = located.reporting_table(X)

    size_name = unused_name("size", reporting.column_names)
    fraction_name = unused_name("fraction", reporting.column_names)
    columns = [
        _Summary(size_name, segments.sizes),
        _Summary(fraction_name, segments.sizes / len(weights), is_rate=True),
    ]
    observed = ObservedTable.of(located, X, located.samples(X))
    is_categorical = categorical_columns(reporting)
    for j, cells in enumerate(reporting.table.columns()):
        column = _as_series(cells, observed.masked_rows(j))
        name = reporting.column_names[j]
        columns.append(_typical_values(name, column, is_categorical[j], segments))
    if outcomes is not None:
        for variable in read_variables(outcomes, X, len(weights), "outcomes"):
            columns.append(_mean_outcomes(variable, segments, [column.name for column in columns]))

    named_values = [(column.name, column.values) for column in columns]
    table = _frame.SegmentTable(_frame.frame_by_archetype(named_values, labels))
    table.attrs["counts"] = [size_name]
    table.attrs["rates"] = [column.name for column in columns if column.is_rate]
    _frame.add_note(table, size_name, "very few", is_tiny(segments.sizes))
    for column in columns:
        if column.level_shares is not None:
            _frame.add_level_shares(table, column.name, column.level_shares)
        if column.n_observed is not None:
            is_mostly_missing = column.n_observed < segments.sizes / 2
            _frame.add_note(table, column.name, "mostly missing", is_mostly_missing)
    return table


def segment_sizes(weights: Array) -> Indices:
    """Count the samples that give each archetype their largest weight."""
    return np.bincount(weights.argmax(axis=1), minlength=weights.shape[1])


def is_tiny(sizes: Indices) -> Mask:
    """Mark the segments that have too few samples to stand for a kind of sample."""
    return (sizes <= _HANDFUL) | (sizes < _TINY_SHARE_OF_EQUAL_SIZE * sizes.mean())


class _Segments(NamedTuple):
    """The number of each sample's segment, and the size of each segment."""

    of_sample: Indices
    sizes: Indices

    def aggregate(self, values: pandas.Series, statistic: str) -> Any:
        """Return a statistic of each segment's observed values, given its name in pandas."""
        segments = np.arange(len(self.sizes))
        return values.groupby(self.of_sample).agg(statistic).reindex(segments).array

    def n_observed(self, values: pandas.Series) -> Indices:
        """Return the number of each segment's observed values."""
        return np.bincount(self.of_sample[values.notna()], minlength=len(self.sizes))


class _Summary(NamedTuple):
    """One column of the table. Each array has an entry for each segment."""

    name: Hashable
    values: Any
    n_observed: Indices | None = None
    level_shares: Array | None = None
    is_rate: bool = False


def _as_series(cells: UserData, masked_rows: Indices) -> pandas.Series:
    """Return a column of X as a Series, with NaN in some rows."""
    import pandas

    column = pandas.Series(cells).infer_objects()
    if len(masked_rows) == 0:
        return column
    return column.mask(np.isin(np.arange(len(column)), masked_rows))


def _typical_values(
    name: Hashable, column: pandas.Series, is_categorical: bool, segments: _Segments
) -> _Summary:
    """Summarise a column of X by each segment's median, or by its most common level."""
    import pandas

    n_observed = segments.n_observed(column)
    if column.dtype.kind in "mM":
        return _Summary(name, segments.aggregate(column, "median"), n_observed)
    if not is_categorical and pandas.api.types.infer_dtype(column) != "boolean":
        numbers = column.astype(object).where(column.notna()) if column.hasnans else column
        return _Summary(name, segments.aggregate(numbers.astype(float), "median"), n_observed)

    levels = []
    shares = []
    for segment in range(len(segments.sizes)):
        level, share = _most_common_level(column[segments.of_sample == segment].dropna())
        levels.append(level)
        shares.append(share)
    # As objects, codes stay whole numbers beside the NaN of an empty segment.
    values = np.fromiter(levels, object)
    return _Summary(name, values, n_observed, level_shares=np.array(shares))


def _most_common_level(cells: pandas.Series) -> tuple[Hashable, float]:
    """Return the most common level and its share. Of tied ones, the first in the alphabet wins."""
    counts = Counter(map(as_level, cells))
    if not counts:
        return np.nan, np.nan
    level = max(sorted(counts, key=str), key=counts.__getitem__)
    return level, counts[level] / len(cells)


def _mean_outcomes(variable: Variable, segments: _Segments, taken: list[Hashable]) -> _Summary:
    """Summarise an outcome by each segment's mean."""
    import pandas

    name = f"mean {variable.name}" if variable.name in taken else variable.name
    values = pandas.Series(variable.values)
    means = segments.aggregate(values, "mean")
    if variable.origin is not None:
        means = variable.origin + pandas.to_timedelta(means, unit="s")
    is_rate = variable.origin is None and bool(values.dropna().isin([0, 1]).all())
    return _Summary(name, means, segments.n_observed(values), is_rate=is_rate)
