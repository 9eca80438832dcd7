"""Which outside variables rise toward each archetype."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse, stats

from rieaa._inputs.containers import is_missing, tensor_to_numpy
from rieaa._inputs.table import dense
from rieaa._numerics.arrays import Array
from rieaa.inspection._view import View, checked_names

_MOST_LEVELS = 200
# An archetype's nearest rows are those that are mostly made of it, within these bounds.
_LEAST_NEAR, _LARGEST_SHARE = 5, 0.1
_TILTS = np.geomspace(1e-3, 300, 60)


@dataclass(frozen=True)
class Enrichment:
    """How each outside variable goes with the weight of each archetype."""

    variables: list[str]
    """The variables. A categorical one has an entry "name=level" for each level."""
    effects: Array
    """Spearman's correlations, of shape (n_archetypes, n_variables). Positive ones rise toward
    the archetype."""
    p_values: Array
    """Two-sided, and adjusted for all the tests by the method of Benjamini and Yekutieli."""
    names: list[Any] | None = None
    """The archetypes' names, if they were given any."""
    near: Array | None = None
    """How the rows nearest each archetype differ from the others, in the shape of ``effects``. It
    is the rank-biserial correlation: 1 if all of them lie above all others, and −1 if below. For
    a level it is the difference between its shares."""
    near_p_values: Array | None = None
    """Two-sided, and adjusted as ``p_values`` are. They are upper bounds, which also hold for few
    rows and for rare levels."""

    def to_frame(self) -> Any:
        """Return a pandas table with a row for each archetype and variable.

        Returns
        -------
        pandas.DataFrame
            The table.
        """
        import pandas

        archetypes, columns = np.indices(self.effects.shape).reshape(2, -1)
        names = [self.variables[column] for column in columns]
        labels = checked_names(self.names, len(self.effects))
        figures = {"effect": self.effects.ravel(), "p_value": self.p_values.ravel()}
        if self.near is not None and self.near_p_values is not None:
            figures |= {"near": self.near.ravel(), "near_p_value": self.near_p_values.ravel()}
        return pandas.DataFrame(
            {"archetype": [labels[j] for j in archetypes], "variable": names, **figures}
        )

    def __str__(self) -> str:
        lines = []
        for j, label in enumerate(checked_names(self.names, len(self.effects))):
            found = {where: self._rising(e[j], p[j]) for where, (e, p) in self._tests.items()}
            parts = [f"{rising} {where}" for where, rising in found.items() if rising]
            lines.append(f"{label}: {'; '.join(parts) or 'nothing rises at p < 0.05'}")
        return "\n".join(lines)

    @property
    def _tests(self) -> dict[str, tuple[Array, Array]]:
        """The effects and the p-values of each test, by the rows that it speaks of."""
        overall = {"over all rows": (self.effects, self.p_values)}
        if self.near is None or self.near_p_values is None:
            return overall
        return {"in its nearest rows": (self.near, self.near_p_values)} | overall

    def _rising(self, effects: Array, p_values: Array) -> str:
        rising = [i for i in (-effects).argsort() if effects[i] > 0 and p_values[i] < 0.05]
        return ", ".join(f"{self.variables[i]} {effects[i]:+.2f}" for i in rising[:5])


def enrichment(
    model: Any, X: ArrayLike, annotations: Any, *, names: Sequence[Any] | None = None
) -> Enrichment:
    """Test each outside variable against the weight of each archetype.

    A numeric variable is compared by ranks. Each level of a categorical one is compared with
    the other levels. Over all rows that misses what sets a rare extreme apart, so the rows nearest
    each archetype are also compared with the rest. They are those that give it over half of their
    weight, but at least five, and at most a tenth of all. A row in which a variable is missing is
    left out of its tests.

    Parameters
    ----------
    model : estimator
        A fitted model, Pipeline or search.
    X : array-like of shape (n_samples, n_features)
        The rows.
    annotations : DataFrame, dict, Series or array
        One or more variables, with a value for each row of X, in the same order. The p-values
        only hold for variables that the fit has not seen.
    names : sequence, optional
        A name for each archetype.

    Returns
    -------
    Enrichment
        The effects and their p-values.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from rieaa import RiemannianArchetypalAnalysis
    >>> from rieaa.inspection import enrichment
    >>> iris = load_iris()
    >>> model = RiemannianArchetypalAnalysis(2, hull="flat", random_state=0).fit(iris.data)
    >>> print(enrichment(model, iris.data, {"species": iris.target_names[iris.target]}))
    0: species=setosa +0.74 in its nearest rows; species=setosa +0.82 over all rows
    1: species=virginica +0.74 in its nearest rows; species=virginica +0.79 over all rows
    """
    weights = View.of(model).weights(X)
    names = None if names is None else checked_names(names, weights.shape[1])
    _check_aligned(X, annotations)
    ranks = stats.rankdata(weights, axis=0)
    nearest = _nearest(weights)
    tests = [
        (label, *_correlations(weights, ranks, values), *_contrasts(nearest, values))
        for name, column in _columns(annotations)
        for label, values in _as_numbers(name, column, len(weights))
    ]
    if not tests:
        raise ValueError("annotations holds no variable.")
    variables, *figures = zip(*tests, strict=True)
    effects, raw, near, near_raw = map(np.transpose, figures)
    p_values, near_p_values = (
        stats.false_discovery_control(p, axis=None, method="by").reshape(p.shape)
        for p in (raw, near_raw)
    )
    return Enrichment(list(variables), effects, p_values, names, near, near_p_values)


def _check_aligned(X: Any, annotations: Any) -> None:
    if not (hasattr(X, "iloc") and hasattr(annotations, "iloc")):
        return
    if not X.index.equals(annotations.index) and set(X.index) == set(annotations.index):
        raise ValueError(
            "annotations has X's rows in another order. Pass annotations.loc[X.index]."
        )


def _columns(annotations: Any) -> list[tuple[Any, Any]]:
    if isinstance(annotations, Mapping):
        return list(annotations.items())
    if hasattr(annotations, "columns"):
        return [(name, annotations[name]) for name in annotations.columns]
    annotations = (
        dense(annotations) if sparse.issparse(annotations) else tensor_to_numpy(annotations)
    )
    if np.ndim(annotations) == 1:
        return [(getattr(annotations, "name", None) or "annotation", annotations)]
    return [(f"annotation {j}", column) for j, column in enumerate(np.transpose(annotations))]


def _as_numbers(name: Any, column: Any, n_rows: int) -> Iterator[tuple[str, Array]]:
    """Yield a variable as numbers, or as one indicator for each level; NaN where it is missing."""
    values = np.asarray(tensor_to_numpy(column), dtype=object)
    if values.shape != (n_rows,):
        raise ValueError(f"X has {n_rows} rows, but {name!r} has the shape {values.shape}.")
    missing = np.array([is_missing(value) for value in values])
    categorical = str(getattr(column, "dtype", "")).lower().startswith(("categor", "enum"))
    if not categorical and all(isinstance(value, Real | np.bool_) for value in values[~missing]):
        yield str(name), np.where(missing, np.nan, values).astype(np.float64)
        return
    texts = values.astype(str)
    if len(levels := np.unique(texts[~missing])) > _MOST_LEVELS:
        raise ValueError(
            f"{name!r} has {len(levels)} levels, like an identifier or a date. Drop it, group "
            "its levels, or turn it into numbers."
        )
    for level in levels:
        yield f"{name}={level}", np.where(missing, np.nan, texts == level)


def _correlations(weights: Array, ranks: Array, values: Array) -> tuple[Array, Array]:
    """Return Spearman's correlation with each column, and its p-value. Constants give 0 and 1."""
    seen = ~np.isnan(values)
    if (count := int(seen.sum())) < 3:
        return np.zeros(weights.shape[1]), np.ones(weights.shape[1])
    ranks = ranks if seen.all() else stats.rankdata(weights[seen], axis=0)
    ranks, others = ranks - (count + 1) / 2, stats.rankdata(values[seen]) - (count + 1) / 2
    sizes = np.linalg.norm(ranks, axis=0) * np.linalg.norm(others)
    effects = others @ ranks / np.where(sizes > 0, sizes, np.inf)
    # Under shuffling the variance is exactly 1 / (count − 1), with ties too.
    return effects, 2 * stats.norm.sf(np.abs(effects) * (count - 1) ** 0.5)


def _nearest(weights: Array) -> Array:
    """Mark each archetype's nearest rows. Ties count alike, as the rows may be sorted."""
    counts = np.minimum((weights > 0.5).sum(axis=0), int(_LARGEST_SHARE * len(weights)))
    counts = np.minimum(np.maximum(counts, _LEAST_NEAR), len(weights))
    return 1.0 * (weights >= np.sort(weights, axis=0)[-counts, np.arange(len(counts))])


def _contrasts(nearest: Array, values: Array) -> tuple[Array, Array]:
    """Return the rank-biserial correlation of each marked group, and Chernoff's bound on its p.

    The normal approximation would raise false alarms for a small group and a rare level.
    """
    seen = ~np.isnan(values)
    if (count := int(seen.sum())) < 3:
        return np.zeros(nearest.shape[1]), np.ones(nearest.shape[1])
    ranks = (stats.rankdata(values[seen]) - (count + 1) / 2) / count
    sizes, sums = nearest[seen].sum(axis=0), ranks @ nearest[seen]
    (levels, copies), tilts = np.unique(ranks, return_counts=True), np.r_[0, _TILTS, -_TILTS]
    cumulants = np.log(np.exp(np.outer(tilts, levels)) @ copies / count)
    logs = (np.outer(cumulants, sizes) - np.outer(tilts, sums)).min(axis=0)
    effects = 2 * count * sums / np.maximum(sizes * (count - sizes), 1)
    return effects, np.minimum(2 * np.exp(logs), 1)
