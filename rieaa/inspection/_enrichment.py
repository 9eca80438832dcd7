"""Which external variables rise towards each archetype."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats
from sklearn.base import BaseEstimator

from rieaa._numerics.arrays import Array, normalise
from rieaa.inspection._annotations import read_variables
from rieaa.inspection._pipeline import ModelInPipeline, check_archetype_names
from rieaa.inspection._table import UserData

if TYPE_CHECKING:
    import pandas

# Summaries and pictures point out the effects whose adjusted p-value is below this.
SIGNIFICANCE_LEVEL = 0.05
# The summary lists this many variables at most, for each archetype and test.
_MAX_LISTED = 5
# A variable that is observed for fewer samples gets the effect 0 and the p-value 1.
_MIN_OBSERVED = 3
# An archetype's nearest samples are those that give it more than this weight. There must be enough
# of them for a test, and so few that they are still extreme.
_NEAREST_WEIGHT = 0.5
_MIN_NEAREST = 5
_MAX_NEAREST_SHARE = 0.1
# Chernoff's bound holds for every value of its parameter. The best of these is taken.
_POSITIVE_TILTS = np.geomspace(1e-3, 300, 60)
_TILTS = np.concatenate([[0], _POSITIVE_TILTS, -_POSITIVE_TILTS])
# A divisor is at least this, so that an empty group gives 0.
_TINY = 1e-300


@dataclass(frozen=True)
class Enrichment:
    """How each variable goes with each archetype, as :func:`enrichment` returns it.

    Printing it lists the variables that are significantly higher towards each archetype, each
    with its rank correlation r.
    """

    variables: list[str]
    """The names of the variables. A categorical one has an entry "name=level" for each level."""
    effects: Array
    """Spearman's correlation of each variable with the weight on each archetype, of shape
    (n_archetypes, n_variables). If it is positive, the variable rises towards the archetype."""
    p_values: Array
    """Their two-sided p-values, adjusted for all the tests by the method of Benjamini and
    Yekutieli."""
    names: list[Any] | None
    """The archetypes' names, if they were given any."""
    near: Array
    """How the samples nearest each archetype differ from the others, in the shape of ``effects``.
    It is the rank-biserial correlation: 1 if all of them lie above all others, and −1 if below.
    For a level, it is the difference between its shares in the two groups."""
    near_p_values: Array
    """Their two-sided p-values, adjusted as ``p_values`` are. They are upper bounds, which also
    hold for few samples and for rare levels."""

    def to_frame(self) -> pandas.DataFrame:
        """Return the results as a pandas DataFrame.

        Returns
        -------
        pandas.DataFrame
            One row for each pair of an archetype and a variable.
        """
        import pandas

        labels = check_archetype_names(self.names, len(self.effects))
        columns = {
            "archetype": [label for label in labels for _ in self.variables],
            "variable": [variable for _ in labels for variable in self.variables],
            "effect": self.effects.ravel(),
            "p_value": self.p_values.ravel(),
            "near": self.near.ravel(),
            "near_p_value": self.near_p_values.ravel(),
        }
        return pandas.DataFrame(columns)

    def __str__(self) -> str:
        lines = []
        for i, label in enumerate(check_archetype_names(self.names, len(self.effects))):
            findings = []
            for title, test in results_by_test(self).items():
                rising = _list_rising(self.variables, test.effects[i], test.p_values[i])
                if rising:
                    findings.append(f"{rising} {title}")
            summary = "; ".join(findings) or f"nothing rises at p < {SIGNIFICANCE_LEVEL}"
            lines.append(f"{label}: {summary}")
        return "\n".join(lines)


class Association(NamedTuple):
    """Effect sizes with their p-values. The first axis of both runs over the archetypes."""

    effects: Array
    p_values: Array


def results_by_test(result: Enrichment) -> dict[str, Association]:
    """Return the results of each test that an enrichment holds, under the title of that test."""
    return {
        "in its nearest rows": Association(result.near, result.near_p_values),
        "over all rows": Association(result.effects, result.p_values),
    }


def _list_rising(variables: list[str], effects: Array, p_values: Array) -> str:
    """Write out the variables with the largest significant positive effects on one archetype."""
    is_rising = (effects > 0) & (p_values < SIGNIFICANCE_LEVEL)
    rising = [j for j in (-effects).argsort() if is_rising[j]]
    return ", ".join(f"{variables[j]} (r = {effects[j]:.2f})" for j in rising[:_MAX_LISTED])


def enrichment(
    model: BaseEstimator,
    X: ArrayLike,
    annotations: UserData,
    *,
    sample_weight: ArrayLike | None = None,
    names: Sequence[Hashable] | None = None,
) -> Enrichment:
    """Test which other variables, such as an outcome or an age, go with each archetype.

    Each variable is tested against each archetype in two ways:

    - The samples nearest the archetype are compared with all others. They are those with over half
      of their weight on it, but at least five samples, and at most a tenth of all. This finds what
      sets even a rare extreme apart.
    - The variable is correlated with the weight on the archetype, over all samples.

    Numbers, dates and durations are compared by their ranks. Each level of a categorical variable
    is compared with the other levels. A sample is left out of the tests of a variable that it
    lacks. The p-values are adjusted for the number of tests.

    The tests take the samples for independent. So they cannot judge a label that many samples
    share by design, such as the diagnosis of the donor of some cells. Average the weights for each
    donor, and compare the donors.

    Parameters
    ----------
    model : estimator
        A fitted model, Pipeline or search.
    X : array-like of shape (n_samples, n_features)
        The samples.
    annotations : DataFrame, dict, Series or array
        One or more variables, with a value for each sample of X, in the same order. The p-values
        only hold for variables that the fit has not seen.
    sample_weight : array-like of shape (n_samples,), optional
        How much each sample counts in the effects. For the p-values, each is still one observation,
        and unequal weights lower their effective number.
    names : sequence, optional
        A name for each archetype.

    Returns
    -------
    Enrichment
        The effects and their p-values.

    See Also
    --------
    segment_table : The mean of each variable in each segment.
    rieaa.plot.enrichment : Draw the result.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from rieaa import RiemannianArchetypalAnalysis
    >>> from rieaa.inspection import enrichment
    >>> iris = load_iris()
    >>> model = RiemannianArchetypalAnalysis(2, hull="flat", random_state=0).fit(iris.data)
    >>> print(enrichment(model, iris.data, {"species": iris.target_names[iris.target]}))
    0: species=setosa (r = 0.74) in its nearest rows; species=setosa (r = 0.82) over all rows
    1: species=virginica (r = 0.74) in its nearest rows; species=virginica (r = 0.79) over all rows
    """
    located = ModelInPipeline.find(model)
    weights = located.weights(X)
    n_samples, n_archetypes = weights.shape
    sample_weight = located.sample_weights(X, n_samples, sample_weight)
    labels = None if names is None else check_archetype_names(names, n_archetypes)

    counts = sample_weight > 0
    ranked = _RankedWeights.of(weights[counts], sample_weight[counts])
    variables = []
    correlations = []
    contrasts = []
    for variable, values, _ in read_variables(annotations, X, n_samples, "annotations"):
        correlation, contrast = _test(ranked, values[counts])
        variables.append(variable)
        correlations.append(correlation)
        contrasts.append(contrast)
    if not variables:
        raise ValueError("annotations holds no variable.")

    overall = _stack_and_adjust(correlations)
    near = _stack_and_adjust(contrasts)
    return Enrichment(
        variables=variables,
        effects=overall.effects,
        p_values=overall.p_values,
        names=labels,
        near=near.effects,
        near_p_values=near.p_values,
    )


def _stack_and_adjust(tests: list[Association]) -> Association:
    """Give each variable's test a column, and control the false discovery rate over all of them."""
    effects = np.column_stack([test.effects for test in tests])
    p_values = np.column_stack([test.p_values for test in tests])
    adjusted = stats.false_discovery_control(p_values, axis=None, method="by")
    return Association(effects, adjusted.reshape(p_values.shape))


class _RankedWeights(NamedTuple):
    """The samples' weights on the archetypes, in the forms that all the tests share."""

    ranks: Array
    nearest: Array
    # The sample weights, which sum to 1.
    shares: Array

    @classmethod
    def of(
        cls, weights: Array, sample_weight: Array, nearest: Array | None = None
    ) -> _RankedWeights:
        shares = normalise(sample_weight)
        ranks = np.column_stack([_centred_ranks(column, shares) for column in weights.T])
        return cls(ranks, _nearest_indicators(weights) if nearest is None else nearest, shares)


def _test(ranked: _RankedWeights, values: Array) -> tuple[Association, Association]:
    """Run both tests on the samples that have a value."""
    is_observed = ~np.isnan(values)
    if is_observed.sum() < _MIN_OBSERVED:
        n_archetypes = ranked.ranks.shape[1]
        nothing = Association(effects=np.zeros(n_archetypes), p_values=np.ones(n_archetypes))
        return nothing, nothing
    if not is_observed.all():
        ranks, nearest, shares = (part[is_observed] for part in ranked)
        ranked = _RankedWeights.of(ranks, shares, nearest)
    value_ranks = _centred_ranks(values[is_observed], ranked.shares)
    return _spearman_test(ranked, value_ranks), _rank_biserial_test(ranked, value_ranks)


def _centred_ranks(values: Array, shares: Array) -> Array:
    """Return half of the share of the samples below each value, less half of the share above it."""
    distinct, positions = np.unique(values, return_inverse=True)
    if len(distinct) == 1:
        return np.zeros(len(values))
    totals = np.bincount(positions, shares)
    return (totals.cumsum() - totals / 2 - 1 / 2)[positions]


def _spearman_test(ranked: _RankedWeights, value_ranks: Array) -> Association:
    """Return Spearman's correlation of a variable with each archetype's weight.

    Unlike ``scipy.stats.spearmanr``, this takes sample weights, reuses the ranks of the weights for
    every variable, and gives a constant the correlation 0 and the p-value 1 in place of NaN.
    """
    weight_ranks, _, shares = ranked
    norms = np.sqrt((shares @ weight_ranks**2) * (shares @ value_ranks**2))
    correlations = (shares * value_ranks) @ weight_ranks / np.where(norms > 0, norms, np.inf)
    # Under permutation the variance of the correlation is 1 / (n − 1), with ties too. With sample
    # weights, n is an effective number that depends on where the heavy samples lie.
    terms = shares[:, None] * weight_ranks**2
    n_effective = terms.sum(axis=0) / np.maximum(shares @ terms, _TINY)
    z_scores = np.abs(correlations) * np.sqrt((n_effective - 1).clip(min=0))
    return Association(correlations, 2 * stats.norm.sf(z_scores))


def _nearest_indicators(weights: Array) -> Array:
    """Return 1 for each archetype's nearest samples and 0 for the others, shaped as the weights."""
    n_samples, n_archetypes = weights.shape
    n_nearest = (weights > _NEAREST_WEIGHT).sum(axis=0)
    n_nearest = np.minimum(n_nearest, int(_MAX_NEAREST_SHARE * n_samples))
    n_nearest = np.maximum(n_nearest, min(_MIN_NEAREST, n_samples))
    # A threshold treats tied samples alike. Their order must not decide, as X may be sorted.
    thresholds = np.sort(weights, axis=0)[-n_nearest, np.arange(n_archetypes)]
    return (weights >= thresholds).astype(np.float64)


def _rank_biserial_test(ranked: _RankedWeights, value_ranks: Array) -> Association:
    """Compare a variable's ranks among each archetype's nearest samples with those of the others.

    The statistic is that of ``scipy.stats.mannwhitneyu``, whose normal approximation would raise
    false alarms for a small group and a rare level. The p-value is Chernoff's bound instead.
    """
    _, groups, shares = ranked
    group_shares = shares @ groups
    mean_ranks = (shares * value_ranks) @ groups / np.maximum(group_shares, _TINY)
    other_shares = shares @ (1 - groups)
    correlations = 2 * mean_ranks / np.where(other_shares > 0, other_shares, np.inf)
    effective_sizes = group_shares**2 / np.maximum(shares**2 @ groups, _TINY)
    tail_bounds = _chernoff_bounds(value_ranks, shares, effective_sizes, mean_ranks)
    return Association(correlations, np.minimum(2 * tail_bounds, 1))


def _chernoff_bounds(ranks: Array, shares: Array, group_sizes: Array, mean_ranks: Array) -> Array:
    """Bound the probability that a random group of each size has so extreme a mean rank.

    The bound is exp(size · (K(t) − t · mean)) at the best tilt t, where K is the cumulant
    generating function of one randomly drawn rank.
    """
    distinct_ranks, positions = np.unique(ranks, return_inverse=True)
    cumulants = np.log(np.exp(np.outer(_TILTS, distinct_ranks)) @ np.bincount(positions, shares))
    log_bounds = group_sizes * (cumulants[:, None] - np.outer(_TILTS, mean_ranks))
    return np.exp(log_bounds.min(axis=0))
