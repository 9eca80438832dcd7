"""Why one row got its class."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.pipeline import make_pipeline

from rieaa._inputs.data_warnings import listed
from rieaa._numerics.arrays import Array, Indices, slices
from rieaa.inspection._columns import as_level, as_numbers, is_table, readable_value
from rieaa.inspection._view import View

# Each column is tried against this many rows of X. Wider tables are first cut down to the columns
# that matter most against a single row.
_N_OTHERS, _MOST_COLUMNS = 48, 80
_CHUNK_CELLS, _LEAST_WEIGHT = 2**21, 0.005

# Given rows of cells, the probability of the class that is explained.
Predictor = Callable[[np.ndarray], Array]


@dataclass(frozen=True)
class Explanation:
    """One row's class, with its reasons. Each dictionary lists its strongest entry first."""

    label: Any
    """The class that is explained; without labels, an archetype."""
    probability: float
    """Its probability; without labels, that archetype's weight. A classifier that gives no
    probabilities has 1 for the class that it predicts, and 0 for the others."""
    baseline: float
    """The mean of that probability over rows of X."""
    weights: dict[Any, float]
    """The row's archetypes, by their numbers or names, with their weights of 0.005 or more."""
    classes: dict[Any, Any]
    """The classes of those archetypes. It is empty without labels."""
    columns: dict[Any, float]
    """How far the row's value in each column of X raises the probability, or lowers it."""
    values: dict[Any, Any]
    """The row's values in those columns."""

    def __str__(self) -> str:
        parts = (
            f"{weight:.0%} archetype {name}" + (f" ({self.classes[name]})" if self.classes else "")
            for name, weight in self.weights.items()
        )
        reasons = (
            f"  {name} = {readable_value(self.values[name])}: {100 * effect:+.1f} points"
            for name, effect in list(self.columns.items())[:5]
        )
        verdict = f"{self.label}: {self.probability:.0%}, against {self.baseline:.0%} on average"
        return "\n".join([verdict, f"made of {', '.join(parts)}", *reasons])


def explain(
    model: Any, x: Any, X: ArrayLike, *, label: Any = None, names: Sequence[Any] | None = None
) -> Explanation:
    """Say which archetypes make up one row, and which of its columns decide its class.

    A column's effect is an estimate of its Shapley value: the change in the probability when the
    row's own value replaces that of another row, averaged over rows of X and over mixtures of the
    two in the other columns. So the effects add up to about ``probability - baseline``. They are
    measured through the whole Pipeline, and a category is one column. Of more than 80 columns,
    only the 80 that matter most at a first look are measured and listed.

    Parameters
    ----------
    model : estimator
        A fitted model, Pipeline or search.
    x : Series, dict, array or table of one row
        The row to explain.
    X : DataFrame or array-like of shape (n_samples, n_features)
        The rows to compare with, usually the training rows.
    label : optional
        The class to explain, or without labels the archetype. By default it is the predicted one.
    names : sequence, optional
        A name for each archetype.

    Returns
    -------
    Explanation
        The class, the archetypes and the effects.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from rieaa import RiemannianArchetypalAnalysis
    >>> from rieaa.inspection import explain
    >>> X, y = load_iris(return_X_y=True, as_frame=True)
    >>> model = RiemannianArchetypalAnalysis(2, random_state=0).fit(X, y)
    >>> why = explain(model, X.iloc[0], X)
    >>> why.label, list(why.columns)[0][:5]
    (0, 'petal')
    """
    view = View.of(model)
    fitted, labels = view.model, view.archetype_labels(names)
    table, column_names, _ = view.own_columns(X)
    if not is_table(X):
        x = view.inputs([x] if isinstance(x, str | dict) else x)
        model, view = _after(view), replace(view, steps=[])
    row = table.one_row(x)
    others = table.cells(np.random.default_rng(0).permutation(len(table))[: 8 * _N_OTHERS])
    row = row if others.dtype == object else as_numbers(row)

    classes, predict, predict_proba = _answers(model, view, labels)
    label = predict(table.holding(row[None].copy()))[0] if label is None else label
    if label not in classes:
        raise ValueError(f"label must be one of {listed(classes)}; got {label!r}.")
    best = classes.index(label)

    def probabilities(cells: np.ndarray) -> Array:
        return np.asarray(predict_proba(table.holding(cells.copy())))

    (chances,), usual = probabilities(row[None]), probabilities(others)
    # The others are spread evenly from the least to the most like the row's class.
    order = usual[:, best].argsort(kind="stable")
    order = order[((np.arange(_N_OTHERS) + 0.5) / _N_OTHERS * len(order)).astype(np.intp)]
    effects = column_effects(lambda c: probabilities(c)[:, best], row, others[order])

    (weights,) = view.weights(table.holding(row[None].copy()))
    used = [j for j in np.argsort(-weights, kind="stable") if weights[j] >= _LEAST_WEIGHT]
    owners = fitted.archetype_classes_.tolist()
    return Explanation(
        label=classes[best],
        probability=float(chances[best]),
        baseline=float(usual[:, best].mean()),
        weights={labels[j]: float(weights[j]) for j in used},
        classes={labels[j]: owners[j] for j in used if fitted._labelled},
        columns={column_names[j]: effect for j, effect in effects.items()},
        values={column_names[j]: row[j : j + 1].tolist()[0] for j in effects},
    )


def _after(view: View) -> Any:
    """Return the model with the steps that follow it."""
    return make_pipeline(view.model, *view.later) if view.later else view.model


def _answers(holder: Any, view: View, archetypes: list[Any]) -> tuple[list[Any], Any, Any]:
    """Return the possible answers, with functions from rows to one of them and to their chances.

    The holder answers if it classifies. Otherwise the model does, by its classes or archetypes.
    """
    model = view.model
    if hasattr(holder, "classes_") and (view.later or model._labelled):
        classes = np.asarray(holder.classes_)
        certain = lambda X: 1.0 * (np.asarray(holder.predict(X))[:, None] == classes)  # noqa: E731
        return classes.tolist(), holder.predict, getattr(holder, "predict_proba", certain)
    if model._labelled:
        return _answers(make_pipeline(*view.steps, model), view, archetypes)
    return archetypes, lambda X: [archetypes[view.weights(X).argmax()]], view.weights


def column_effects(predict: Predictor, row: np.ndarray, others: np.ndarray) -> dict[int, float]:
    """Estimate Shapley values by Owen's method, and return them by position, strongest first."""
    random, width = np.random.default_rng(0), len(row)
    # Each mixture has another share of the row's cells, and neighbours have opposite ones.
    shares = random.permutation(np.linspace(0, 1, (len(others) + 1) // 2))
    own = random.random((len(shares), width)) < shares[:, None]
    own = np.stack([own, ~own], axis=1).reshape(-1, width)[: len(others)]
    mixtures = np.where(own, row, others)
    before, tried = predict(mixtures), np.arange(width)
    if width > _MOST_COLUMNS:
        # Where the class is most in doubt, no effect is hidden by a probability of 0 or 1.
        undecided = mixtures[np.abs(before - 0.5).argmin()]
        tried = _screened(predict, undecided, row, others)
    each, places = (grid.ravel() for grid in np.meshgrid(np.arange(len(others)), tried))
    had = own[each, places]
    swapped = np.where(had, others[each, places], row[places])
    after = _changed(predict, mixtures, each, places, swapped)
    effects = (np.where(had, -1, 1) * (after - before[each])).reshape(len(tried), -1).mean(axis=1)
    order = np.argsort(-np.abs(effects), kind="stable")
    return dict(zip(tried[order].tolist(), effects[order].tolist(), strict=True))


def _screened(predict: Predictor, base: np.ndarray, row: np.ndarray, others: np.ndarray) -> Indices:
    """Rank columns by what another value there does, times the share of rows that have another."""
    levels = np.vectorize(as_level, [object])
    differs = levels(others) != levels(row)
    places, sizes = np.flatnonzero(differs.any(axis=0)), differs.mean(axis=0)
    values = row[places], others[differs.argmax(axis=0)[places], places]
    own, other = (_changed(predict, base[None], 0 * places, places, cells) for cells in values)
    sizes[places] *= np.abs(own - other)
    return np.sort(np.argsort(-sizes, kind="stable")[:_MOST_COLUMNS])


def _changed(
    predict: Predictor, rows: np.ndarray, each: Indices, places: Indices, values: np.ndarray
) -> Array:
    """Predict for copies of the rows at ``each``, in each of which one cell has another value."""
    found = np.empty(len(each))
    for part in slices(len(each), max(_CHUNK_CELLS // rows.shape[1], 1)):
        copies = rows[each[part]]
        copies[np.arange(len(copies)), places[part]] = values[part]
        found[part] = predict(copies)
    return found
