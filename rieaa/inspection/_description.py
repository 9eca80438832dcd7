"""Each archetype in plain terms."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils import check_scalar

from rieaa._numerics.arrays import Array
from rieaa.inspection._formatting import format_level, round_shares, with_note
from rieaa.inspection._pipeline import ModelInPipeline
from rieaa.inspection._profiles import Profiles
from rieaa.inspection._table import n_rows, unused_name

if TYPE_CHECKING:
    import pandas

_N_NEAREST_IN_TABLE = 3


@dataclass(frozen=True)
class Description:
    """One archetype in plain terms, as :func:`describe_archetypes` returns it.

    Each dictionary lists its strongest entry first.
    """

    label: Any
    """The archetype's name if it was given one, and otherwise its class or its number."""
    sources: dict[int, float]
    """The positions of the training samples that it is a mixture of, with their shares."""
    nearest: dict[int, float]
    """The positions of its nearest samples in X, with their Euclidean distances in the features
    that the estimator sees."""
    features: dict[Any, float]
    """The columns that set it apart, in standard deviations from the mean of X. A categorical
    column has the z-score of its level's share."""
    values: dict[Any, Any]
    """Its values in those columns, in their own units. A categorical column has its most common
    level."""
    level_shares: dict[Any, float]
    """For each of those columns that is categorical, the share of the archetype that has that
    level."""
    # Any note on each of those columns, such as "imputed".
    _notes: dict[Any, str | None]

    def __str__(self) -> str:
        parts = []
        for name, z_score in self.features.items():
            if name in self.level_shares:
                parts.append(f"{name}={format_level(self.values[name], self.level_shares[name])}")
            else:
                parts.append(with_note(f"{name} {z_score:+.1f}", self._notes.get(name)))
        return ", ".join(parts)

    def __repr__(self) -> str:
        return f"{self.label}: {self}"


class _Descriptions(list[Description]):
    """A list that prints a line for each archetype."""

    def __repr__(self) -> str:
        heading = "The columns that set each archetype apart, in standard deviations from the mean:"
        return "\n".join([heading, *map(repr, self)])


def describe_archetypes(
    model: BaseEstimator,
    X: ArrayLike,
    *,
    n_nearest: int = 5,
    n_features: int = 5,
    sample_weight: ArrayLike | None = None,
    names: Sequence[Hashable] | None = None,
) -> list[Description]:
    """List the features that set each archetype apart, and the samples that are most like it.

    This suits data with too many features for :func:`archetype_table`. It also lists each
    archetype's sources, which are the training samples that it is a mixture of.

    Parameters
    ----------
    model : estimator
        A fitted model, Pipeline or search. The features are the columns of X, as in
        :func:`archetype_table`.
    X : array-like of shape (n_samples, n_features)
        The samples to compare with, usually the training samples.
    n_nearest, n_features : int, default=5
        The number of samples, and of features, to list for each archetype.
    sample_weight : array-like of shape (n_samples,), optional
        How much each sample counts in the means and the standard deviations of X.
    names : sequence, optional
        A name for each archetype.

    Returns
    -------
    list of Description
        One for each archetype. Printing the list gives a line for each.

    See Also
    --------
    archetype_table : All features of all archetypes, in one table.
    rieaa.plot.archetype_profiles : The most unusual features, as a picture.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from rieaa import RiemannianArchetypalAnalysis
    >>> from rieaa.inspection import describe_archetypes
    >>> X = load_iris(as_frame=True).data
    >>> model = RiemannianArchetypalAnalysis(2, hull="flat", random_state=0).fit(X)
    >>> list(describe_archetypes(model, X)[0].features)[0]
    'petal length (cm)'
    """
    located = ModelInPipeline.find(model)
    check_scalar(n_nearest, "n_nearest", Integral, min_val=1)
    check_scalar(n_features, "n_features", Integral, min_val=1)
    labels: list[Any]
    if names is None:
        labels = located.estimator.archetype_classes_.tolist()
    else:
        labels = located.archetype_labels(names)

    weights = located.sample_weights(X, n_rows(X), sample_weight)
    profiles = Profiles.of(located, X, weights)
    nearest = profiles.nearest_samples(n_nearest)
    most_unusual = profiles.ranked_columns()[:, :n_features]
    descriptions = _Descriptions()
    for i, label in enumerate(labels):
        columns = {profiles.column_names[j]: j for j in most_unusual[i]}
        levels = {name: j for name, j in columns.items() if profiles.is_categorical[j]}
        description = Description(
            label=label,
            sources=_largest_first(located.estimator.archetype_sources_[[i]]),
            nearest={int(sample): float(profiles.distances[i, sample]) for sample in nearest[i]},
            features={name: float(profiles.z_scores[i, j]) for name, j in columns.items()},
            values={name: profiles.values[i, j] for name, j in columns.items()},
            level_shares={name: float(profiles.level_shares[i, j]) for name, j in levels.items()},
            _notes={name: profiles.notes[i, j] for name, j in columns.items()},
        )
        descriptions.append(description)
    return descriptions


def _largest_first(row: sparse.csr_array) -> dict[int, float]:
    """Return the entries of a sparse row by their positions, from the largest down."""
    order = (-row.data).argsort()
    return {int(row.indices[entry]): float(row.data[entry]) for entry in order}


def archetype_table(
    model: BaseEstimator,
    X: ArrayLike,
    *,
    sample_weight: ArrayLike | None = None,
    names: Sequence[Hashable] | None = None,
) -> pandas.DataFrame:
    """Return a table of the archetypes, in the columns and units of X.

    Parameters
    ----------
    model : estimator
        A fitted model, Pipeline or search.
    X : DataFrame or array-like of shape (n_samples, n_features)
        The samples to describe the archetypes by, usually the training samples.
    sample_weight : array-like of shape (n_samples,), optional
        How much each sample counts in ``share``.
    names : sequence, optional
        A name for each archetype.

    Returns
    -------
    pandas.DataFrame
        One row for each archetype, with these columns:

        - ``share``, its mean weight over the samples of X.
        - ``class``, if the model was fitted with labels.
        - Each column of X, rounded for reading. A categorical column holds the archetype's most
          common level, which is printed with its share.
        - ``nearest rows``, the index labels of the three samples that are nearest to it.

        If X already has a column with one of these names, the added one gets the prefix
        "archetype's".

    Warns
    -----
    DataWarning
        If a column needs the source samples, and X is not the training samples. Its values are then
        estimated from the rows of X that are nearest each archetype.

    See Also
    --------
    segment_table : The typical samples around each archetype.
    describe_archetypes : Only the features that set each archetype apart.
    rieaa.plot.archetype_profiles : The same values, as a picture.

    Notes
    -----
    If the steps before the estimator can be inverted, numerically if need be, a value is the
    archetype itself, mapped back. Otherwise it is mixed from the archetype's sources, which are the
    training samples that it is a mixture of. That applies to categories, to dropped columns, and
    behind steps that lose information. Behind a step that normalises each row, the values are
    those of a row of average size.

    Each number is then sent forward through the steps. If that does not give the archetype's
    features, it is printed with the note "approximate". So is the hour of an archetype that mixes
    several hours, if they went in as a sine and a cosine. A value has the note "imputed" if it
    comes mostly from missing values that were filled in.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from rieaa import RiemannianArchetypalAnalysis
    >>> from rieaa.inspection import archetype_table
    >>> X = load_iris(as_frame=True).data
    >>> model = RiemannianArchetypalAnalysis(2, hull="flat", random_state=0).fit(X)
    >>> archetype_table(model, X, names=["small", "large"])["petal length (cm)"].round().to_dict()
    {'small': 1.0, 'large': 6.0}
    """
    from rieaa.inspection import _frame

    located = ModelInPipeline.find(model)
    labels = located.archetype_labels(names)
    weights = located.sample_weights(X, n_rows(X), sample_weight)
    profiles = Profiles.of(located, X, weights)
    columns = _table_columns(located, X, weights, profiles)

    table = _frame.ArchetypeTable(_frame.frame_by_archetype(columns, labels))
    table.attrs["level_shares"] = {}
    for j in np.flatnonzero(profiles.is_categorical):
        _frame.add_level_shares(table, profiles.column_names[j], profiles.level_shares[:, j])
    for name, notes in zip(profiles.column_names, profiles.notes.T, strict=True):
        _frame.add_notes(table, name, notes)
    return table


def _table_columns(
    located: ModelInPipeline, X: ArrayLike, sample_weight: Array, profiles: Profiles
) -> list[tuple[Hashable, np.ndarray | list[Any]]]:
    """Return the name and the values of each column of ``archetype_table``."""
    columns: list[tuple[Hashable, np.ndarray | list[Any]]] = []
    taken = profiles.column_names
    shares = round_shares(np.average(located.weights(X), axis=0, weights=sample_weight))
    columns.append((unused_name("share", taken), shares))
    if located.view.is_labelled:
        columns.append((unused_name("class", taken), located.estimator.archetype_classes_))

    for j, (name, values) in enumerate(zip(profiles.column_names, profiles.values.T, strict=True)):
        if profiles.is_categorical[j]:
            columns.append((name, values.tolist()))
        else:
            columns.append((name, profiles.round(j, values)))

    table = located.reporting_table(X).table
    nearest = [table.row_labels(rows) for rows in profiles.nearest_samples(_N_NEAREST_IN_TABLE)]
    columns.append((unused_name("nearest rows", taken), nearest))
    return columns
