"""Whether other samples would give the same archetypes, and the same weights."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from numbers import Integral
from statistics import fmean
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from sklearn.base import BaseEstimator, clone
from sklearn.utils import check_consistent_length, check_random_state, check_scalar
from sklearn.utils.parallel import Parallel, delayed

from rieaa._estimator import RiemannianArchetypalAnalysis
from rieaa._inputs.containers import as_numpy
from rieaa._inputs.table import Table
from rieaa._numerics.arrays import Array, Indices, normalise
from rieaa._parts.mixtures import Mixtures
from rieaa._view import ModelView, SampleMatrix
from rieaa.inspection._formatting import round_shares
from rieaa.inspection._pipeline import ModelInPipeline
from rieaa.inspection._profiles import Profiles
from rieaa.inspection._segments import is_tiny, segment_sizes
from rieaa.inspection._table import Cells, Mask, unused_name
from rieaa.inspection._workers import kept_warning_filters

if TYPE_CHECKING:
    import pandas

_RANGE_COLUMNS = ["archetype", "column", "value", "low", "high"]


@dataclass(frozen=True)
class Stability:
    """How well refits reproduce a model, as :func:`bootstrap_stability` returns it.

    A ``mean`` of 0.8 or more is good, and so is a ``weight_drift`` of 0.1 or less. With a mean
    under 0.6 or a drift over 0.2, do not interpret single archetypes, and try fewer of them.

    An archetype that only describes a handful of extreme samples can still come back every time. So
    the printed summary also names any archetype that is the strongest for very few samples.
    """

    scores: Array
    """How well each refit reproduces each archetype, of shape (n_resamples, n_archetypes). A score
    is 1 if the refit has exactly that archetype. It is 0 if the refit's version is as far from it
    as the model's nearest other archetype is."""
    archetypes: Array
    """The refits' archetypes in the model's order, of shape (n_resamples, n_archetypes,
    n_features). They are in the columns and units of X, unless X has categorical columns. Then they
    are in the features that the estimator sees."""
    weight_drift: float
    """The share of a sample's weight that a refit gives to other archetypes, as a mean over samples
    and refits. It is 0 if no weight moves, and 1 if all of it does."""
    weight_errors: Array
    """The standard deviation of each sample's weights over the model and its refits, of shape
    (n_samples, n_archetypes)."""
    # The rows of ``ranges``, held as plain tuples so that the rest works without pandas.
    _ranges: list[tuple[Any, ...]]
    # The notes on values, such as "imputed", by their archetype and their column.
    _notes: dict[tuple[Any, Any], str]
    # The number of samples that each archetype leads, by its name.
    _sizes: dict[Any, int]
    # The hull of the model and then that of each refit, if the model chose one.
    _hulls: list[str]

    @property
    def ranges(self) -> pandas.DataFrame:
        """How far each number of :func:`archetype_table` moves, as a pandas DataFrame.

        Its columns are ``archetype``, ``column``, ``value``, and the ``low`` and ``high`` ends over
        the model and its refits. They are not confidence intervals: more refits widen them.
        """
        import pandas

        from rieaa.inspection import _frame

        ranges = pandas.DataFrame(self._ranges, columns=_RANGE_COLUMNS)
        if not self._notes:
            return ranges
        table = _frame.AnnotatedTable(ranges)
        _frame.add_notes(table, "value", [self._notes.get(row[:2]) for row in self._ranges])
        return table

    @property
    def per_archetype(self) -> Array:
        """The mean score of each archetype."""
        return self.scores.mean(axis=0)

    @property
    def mean(self) -> float:
        """The mean of all scores."""
        return float(self.scores.mean())

    def __str__(self) -> str:
        scores = zip(self._sizes, self.per_archetype, strict=True)
        each = ", ".join(f"{label}: {score:.2f}" for label, score in scores)
        lines = [
            f"Over {len(self.scores)} refits on resampled rows:",
            f"- the archetypes come back with a score of {self.mean:.2f}; 0.8 or more is good",
            f"  ({each})",
            f"- {self.weight_drift:.0%} of a row's weight moves; 10% or less is good",
        ]
        return "\n".join(lines + self._remarks_on_hulls() + self._remarks_on_tiny_segments())

    __repr__ = __str__

    def _remarks_on_hulls(self) -> list[str]:
        if not self._hulls:
            return []
        own, *of_refits = self._hulls
        others = [hull for hull in of_refits if hull != own]
        line = f"- the hull changes in {len(others)} of {len(of_refits)} refits"
        if not others:
            return [line]
        names = " or ".join(map(repr, sorted(set(others))))
        return [f"{line}, from {own!r} to {names}; set hull to keep one"]

    def _remarks_on_tiny_segments(self) -> list[str]:
        sizes = np.array(list(self._sizes.values()))
        return [
            f"- but the segment of archetype {label} has only {size:,} of {sizes.sum():,} rows, "
            "which is too few to trust, whatever its score"
            for label, size in compress(self._sizes.items(), is_tiny(sizes))
        ]


def ranges_as_array(stability: Stability, n_archetypes: int, columns: list[Hashable]) -> Array:
    """Return value, low and high for some columns, in the shape (n_archetypes, n_columns, 3)."""
    by_column = defaultdict(list)
    for _, column, value, low, high in stability._ranges:
        by_column[column].append((value, low, high))
    if any(len(by_column[column]) != n_archetypes for column in columns):
        raise ValueError("stability must come from this model, and from the same columns of X.")
    ranges = np.reshape([by_column[column] for column in columns], (-1, n_archetypes, 3))
    return ranges.swapaxes(0, 1)


def bootstrap_stability(
    model: BaseEstimator,
    X: ArrayLike,
    y: ArrayLike | None = None,
    *,
    sample_weight: ArrayLike | None = None,
    n_resamples: int = 10,
    names: Sequence[Hashable] | None = None,
    n_jobs: int | None = None,
    random_state: int | np.random.RandomState | None = None,
) -> Stability:
    """Check whether the same archetypes and weights come back when the model is refitted.

    Each refit uses a bootstrap resample and another seed, and its archetypes are matched to the
    model's. With labels, both the resampling and the matching stay within each class.

    If the model chose its hull, each refit chooses again, and the printed result says how often it
    chose another. Without labels, the refits keep the number of archetypes that
    ``n_archetypes="auto"`` chose. The other steps of a Pipeline are not refitted.

    Parameters
    ----------
    model : estimator
        A fitted model, Pipeline or search.
    X, y : array-like
        The data that it was fitted on.
    sample_weight : array-like of shape (n_samples,), optional
        The sample weights that it was fitted with, which the refits use too. A model does not store
        them, so there is a warning if it had some and you pass none.
    n_resamples : int, default=10
        The number of refits.
    names : sequence, optional
        A name for each archetype.
    n_jobs : int or None, default=None
        The number of joblib workers.
    random_state : int, RandomState or None, default=None
        The seed of the resamples and of the refits.

    Returns
    -------
    Stability
        How far the refits differ from the model.

    See Also
    --------
    significance : Whether the data have corners at all.
    rieaa.plot.archetype_profiles : Draw the archetypes with their ranges over the refits.
    """
    located = ModelInPipeline.find(model)
    check_scalar(n_resamples, "n_resamples", Integral, min_val=1)
    estimator = located.estimator
    is_labelled = located.view.is_labelled
    samples = located.samples(X)
    archetype_labels = located.archetype_labels(names)
    labels = _check_labels(estimator, samples, y) if is_labelled else None
    weights = located.sample_weights(X, samples.shape[0], sample_weight)
    data = _TrainingData(samples, labels, weights)

    template = _refit_template(estimator, is_labelled)
    strata = data.strata(estimator.archetype_classes_)
    seeds = check_random_state(random_state).randint(np.iinfo(np.int32).max, size=n_resamples)
    with kept_warning_filters():
        refits = Parallel(n_jobs=n_jobs)(
            delayed(_refit)(template, data, strata, seed) for seed in seeds
        )

    original = _Fit.of(estimator, samples, estimator.archetype_sources_)
    fits = [original]
    drifts = []
    for refit in refits:
        may_match = _allowed_matches(original, refit, is_labelled)
        drifts.append(_weight_drift(original.weights, refit.weights, may_match, weights))
        order = _match_archetypes(original.archetypes, refit.archetypes, may_match)
        fits.append(refit.reordered(order))

    matched = np.stack([fit.archetypes for fit in fits[1:]])
    profiles = Profiles.of(located, X, weights)
    refit_values = _values_in_user_columns(located, X, fits[1:])
    return Stability(
        scores=_match_scores(original.archetypes, matched, samples),
        # An array of floats cannot hold levels, so the estimator's features stand in then.
        archetypes=matched if profiles.is_categorical.any() else refit_values.astype(np.float64),
        weight_drift=fmean(drifts),
        weight_errors=np.std([fit.weights for fit in fits], axis=0),
        _ranges=_table_ranges(profiles, refit_values, fits, archetype_labels, weights),
        _notes={
            (archetype_labels[i], profiles.column_names[j]): profiles.notes[i, j]
            for i, j in np.argwhere(profiles.notes)
        },
        _sizes=dict(zip(archetype_labels, segment_sizes(original.weights).tolist(), strict=True)),
        _hulls=[fit.hull for fit in fits] if estimator.hull_scores_ else [],
    )


class _TrainingData(NamedTuple):
    """The arguments of the estimator's ``fit``."""

    X: SampleMatrix
    y: np.ndarray | None
    sample_weight: Array

    def strata(self, archetype_classes: np.ndarray) -> list[Indices]:
        """Return the samples of positive weight, for each class that has archetypes."""
        counts = self.sample_weight > 0
        if self.y is None:
            return [np.flatnonzero(counts)]
        return [
            np.flatnonzero(counts & (self.y == label)) for label in np.unique(archetype_classes)
        ]


@dataclass(frozen=True)
class _Fit:
    """Archetypes with their classes, their sources among the samples, and the samples' weights."""

    archetypes: Array
    classes: np.ndarray
    sources: sparse.csr_array
    weights: Array
    hull: str

    @classmethod
    def of(
        cls, estimator: RiemannianArchetypalAnalysis, X: SampleMatrix, sources: sparse.csr_array
    ) -> _Fit:
        weights = ModelView(estimator).weights(X)
        return cls(
            estimator.archetypes_, estimator.archetype_classes_, sources, weights, estimator.hull_
        )

    def reordered(self, order: Indices) -> _Fit:
        """Return the same fit with its archetypes in another order."""
        return replace(
            self,
            archetypes=self.archetypes[order],
            classes=self.classes[order],
            sources=self.sources[order],
            weights=self.weights[:, order],
        )


def _check_labels(
    estimator: RiemannianArchetypalAnalysis, X: SampleMatrix, y: ArrayLike | None
) -> np.ndarray:
    labels = np.ravel(as_numpy(y))
    if y is None or not np.array_equal(np.unique(labels), estimator.classes_):
        raise ValueError("The model was fitted with labels. Pass the same labels as y.")
    check_consistent_length(X, labels)
    return labels


def _refit_template(
    estimator: RiemannianArchetypalAnalysis, is_labelled: bool
) -> RiemannianArchetypalAnalysis:
    """Return an unfitted copy with as many archetypes, which writes and prints nothing."""
    template = clone(estimator)
    template.set_params(memory=None, checkpoint=None, verbose=0)
    if estimator.n_archetypes == "auto" and not is_labelled:
        template.set_params(n_archetypes=estimator.n_archetypes_)
    return template


def _refit(
    template: RiemannianArchetypalAnalysis, data: _TrainingData, strata: list[Indices], seed: int
) -> _Fit:
    """Fit on one stratified resample, and express the result in terms of all samples."""
    X, y, sample_weight = data
    random_state = np.random.RandomState(seed)
    drawn = np.concatenate([random_state.choice(stratum, len(stratum)) for stratum in strata])
    # The samples that the model has not learned from stay, so that class_weight finds each class.
    unused = np.setdiff1d(np.arange(X.shape[0]), np.concatenate(strata))
    drawn = np.concatenate([drawn, unused])

    estimator = clone(template).set_params(random_state=seed)
    with warnings.catch_warnings():
        # The model's own fit has already warned about these data.
        warnings.simplefilter("ignore", UserWarning)
        estimator.fit(_resampled(X, drawn), None if y is None else y[drawn], sample_weight[drawn])
        drawn_to_original = Mixtures.of_single(drawn).as_matrix(X.shape[0])
        return _Fit.of(estimator, X, estimator.archetype_sources_ @ drawn_to_original)


def _resampled(X: SampleMatrix, drawn: Indices) -> SampleMatrix:
    """Return the drawn samples. A feature that none of them observes gets its mean in all of X."""
    resample = X[drawn]
    if isinstance(resample, np.ndarray):
        unobserved = np.isnan(resample).all(axis=0) & ~np.isnan(X).all(axis=0)
        resample[:, unobserved] = np.nanmean(X[:, unobserved], axis=0)
    return resample


def _allowed_matches(original: _Fit, refit: _Fit, is_labelled: bool) -> Mask:
    """Mark the pairs of an archetype of the model and one of the refit that may be matched."""
    if is_labelled:
        return original.classes[:, None] == refit.classes
    return np.ones((len(original.archetypes), len(refit.archetypes)), dtype=bool)


def _weight_drift(
    weights: Array, refit_weights: Array, may_match: Mask, sample_weight: Array
) -> float:
    """Return the mean weight that two fits do not share, under the matching that shares most."""
    shares = normalise(sample_weight)
    overlaps = [shares @ np.minimum(column[:, None], refit_weights) for column in weights.T]
    shared = np.where(may_match, overlaps, 0.0)
    matching = linear_sum_assignment(shared, maximize=True)
    return max(1 - shared[matching].sum(), 0.0)


def _match_archetypes(archetypes: Array, refit_archetypes: Array, may_match: Mask) -> Indices:
    """Return the refit's archetype for each of the model's, at the least total distance."""
    costs = cdist(archetypes, refit_archetypes)
    # A forbidden pair costs more than any matching of allowed ones.
    costs[~may_match] += 2 * costs.sum()
    assigned, partners = linear_sum_assignment(costs)
    is_allowed = may_match[assigned, partners]

    # A resample of a tiny class can have fewer archetypes. Those left over take their nearest.
    matches = costs.argmin(axis=1)
    matches[assigned[is_allowed]] = partners[is_allowed]
    return matches


def _match_scores(archetypes: Array, matched: Array, X: SampleMatrix) -> Array:
    """Score each match by its distance, relative to that of the nearest other archetype."""
    if len(archetypes) == 1:
        # A lone archetype has no neighbour, so the spread of the data stands in.
        spacings = Table.whole(X).summary().variances.sum() ** 0.5
    else:
        between = cdist(archetypes, archetypes)
        np.fill_diagonal(between, np.inf)
        spacings = between.min(axis=1)
    distances = np.linalg.norm(matched - archetypes, axis=2)
    return (1 - distances / np.maximum(spacings, 1e-150)).clip(min=0)


def _values_in_user_columns(located: ModelInPipeline, X: ArrayLike, fits: list[_Fit]) -> Cells:
    """Return some fits' archetypes in the columns of X, as (n_fits, n_archetypes, n_columns)."""
    archetypes = np.vstack([fit.archetypes for fit in fits])
    sources = sparse.csr_array(sparse.vstack([fit.sources for fit in fits]))
    values = Profiles.of_archetypes(located, X, archetypes, sources).values
    return values.reshape(len(fits), -1, values.shape[1])


def _table_ranges(
    profiles: Profiles,
    refit_values: Cells,
    fits: list[_Fit],
    archetype_labels: list[Hashable],
    sample_weight: Array,
) -> list[tuple[Any, ...]]:
    """Return the rows of ``Stability.ranges``. The first of ``fits`` is the model's own."""
    values = np.concatenate([profiles.values[None], refit_values])
    shares = np.stack([round_shares(normalise(sample_weight) @ fit.weights) for fit in fits])
    # Each of these has the shape (n_fits, n_archetypes).
    columns: dict[Hashable, np.ndarray] = {unused_name("share", profiles.column_names): shares}
    for j in np.flatnonzero(~profiles.is_categorical).tolist():
        columns[profiles.column_names[j]] = profiles.round(j, values[:, :, j])

    rows = []
    for i, label in enumerate(archetype_labels):
        for name, column in columns.items():
            over_fits = column[:, i]
            rows.append((label, name, over_fits[0], over_fits.min(), over_fits.max()))
    return rows
