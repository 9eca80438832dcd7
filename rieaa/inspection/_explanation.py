"""Why one sample got its class."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.pipeline import make_pipeline

from rieaa._inputs.data_warnings import listed
from rieaa._inputs.frames import as_numbers
from rieaa._numerics.arrays import Array, Indices, systematic_resample
from rieaa.inspection._formatting import format_value
from rieaa.inspection._pipeline import ModelInPipeline
from rieaa.inspection._shapley import shapley_values
from rieaa.inspection._table import Cells, UserData, is_table

# A smaller weight would be written as 0%, and is left out.
MIN_SHOWN_WEIGHT = 0.005
# Each column is tried against this many samples of X. More are more precise, and slower.
_N_BACKGROUND = 48
# Those are chosen from this many random samples, which also give the baseline.
_N_BASELINE = 8 * _N_BACKGROUND
_N_PRINTED_COLUMNS = 5


@dataclass(frozen=True)
class Explanation:
    """The reasons for one sample's class, as :func:`explain` returns them.

    Each dictionary lists its strongest entry first.
    """

    label: Any
    """The class that is explained. Without labels it is an archetype."""
    probability: float
    """The probability of that class, or the weight of that archetype. A classifier that gives no
    probabilities has 1 for the class that it predicts, and 0 for the others."""
    baseline: float
    """The mean of that probability over samples of X."""
    weights: dict[Any, float]
    """The sample's weights of 0.005 or more, by the archetypes' numbers or names."""
    classes: dict[Any, Any]
    """The classes of those archetypes. It is empty without labels."""
    columns: dict[Any, float]
    """How far the sample's value in each column of X raises the probability, or lowers it."""
    values: dict[Any, Any]
    """The sample's values in those columns."""

    def __str__(self) -> str:
        parts = []
        for archetype, weight in self.weights.items():
            part = f"{weight:.0%} archetype {archetype}"
            if self.classes:
                part += f" ({self.classes[archetype]})"
            parts.append(part)

        lines = [
            f"{self.label}: {self.probability:.0%}, against {self.baseline:.0%} on average",
            f"made of {', '.join(parts)}",
        ]
        for column, effect in list(self.columns.items())[:_N_PRINTED_COLUMNS]:
            value = format_value(self.values[column])
            lines.append(f"  {column} = {value}: {100 * effect:+.1f} points")
        return "\n".join(lines)


def explain(
    model: BaseEstimator,
    x: UserData,
    X: ArrayLike,
    *,
    label: Hashable | None = None,
    sample_weight: ArrayLike | None = None,
    names: Sequence[Hashable] | None = None,
) -> Explanation:
    """Say which archetypes make up one sample, and which of its columns decide its class.

    A column's effect says how far the sample's value there moves the probability of the class,
    compared with the values that the samples of X have. The effects are estimates of Shapley
    values, so they add up to about the difference between this sample's probability and the
    average one. They describe the model, and not causes in the world.

    The effects are measured through the whole Pipeline, and a categorical column counts as one. If
    there are more than 80 columns, a quick screening picks the 80 that matter most, and only those
    are measured and listed.

    Parameters
    ----------
    model : estimator
        A fitted model, Pipeline or search.
    x : Series, dict, array or table of one row
        The sample to explain.
    X : DataFrame or array-like of shape (n_samples, n_features)
        The samples to compare with, usually the training samples.
    label : optional
        The class to explain, or without labels the archetype. By default it is the predicted one.
    sample_weight : array-like of shape (n_samples,), optional
        How much each sample counts in the comparison.
    names : sequence, optional
        A name for each archetype.

    Returns
    -------
    Explanation
        The class, the archetypes and the effects.

    See Also
    --------
    rieaa.plot.explanation : Draw the result.
    rieaa.plot.class_weights : Draw the sample beside the archetypes that it is mixed from.
    sklearn.inspection.permutation_importance : The importance of each column over all samples.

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
    located = ModelInPipeline.find(model)
    archetype_labels = located.archetype_labels(names)
    table, column_names, _ = located.reporting_table(X)
    if not is_table(X):
        # A document has no columns, so it is explained by the features that the steps extract.
        x = located.preprocess([x] if isinstance(x, str | dict) else x)
        model = _without_preprocessing(located)
        located = replace(located, steps_before=[])

    sample = table.cells_of_sample(x)
    weights_of_rows = located.sample_weights(X, len(table), sample_weight)
    shuffled = np.random.default_rng(0).permutation(len(table))
    n_drawn = _N_BASELINE if np.ptp(weights_of_rows) else min(len(table), _N_BASELINE)
    others = table.cells(shuffled[systematic_resample(weights_of_rows[shuffled], n_drawn)])
    if others.dtype != object:
        sample = as_numbers(sample)

    def as_input(cells: Cells) -> UserData:
        # The copy protects the cells from steps that work in place.
        return table.as_container(cells.copy())

    classifier = _find_classifier(model, located, archetype_labels)
    if label is None:
        label = classifier.predict(as_input(sample[None]))[0]
    if label not in classifier.classes:
        raise ValueError(f"label must be one of {listed(classifier.classes)}; got {label!r}.")
    class_index = classifier.classes.index(label)

    def predict_probability(cells: Cells) -> Array:
        return np.asarray(classifier.predict_proba(as_input(cells)))[:, class_index]

    (probability,) = predict_probability(sample[None])
    other_probabilities = predict_probability(others)
    background = others[_at_even_quantiles(other_probabilities, _N_BACKGROUND)]
    effects = shapley_values(predict_probability, sample, background)

    (weights,) = located.weights(as_input(sample[None]))
    shown = [i for i in np.argsort(-weights, kind="stable") if weights[i] >= MIN_SHOWN_WEIGHT]
    classes = {}
    if located.view.is_labelled:
        archetype_classes = located.estimator.archetype_classes_.tolist()
        classes = {archetype_labels[i]: archetype_classes[i] for i in shown}
    values = sample.tolist()
    return Explanation(
        label=classifier.classes[class_index],
        probability=float(probability),
        baseline=float(other_probabilities.mean()),
        weights={archetype_labels[i]: float(weights[i]) for i in shown},
        classes=classes,
        columns={column_names[j]: effect for j, effect in effects.items()},
        values={column_names[j]: values[j] for j in effects},
    )


def _at_even_quantiles(values: Array, n_quantiles: int) -> Indices:
    """Return the positions of values that are spread evenly from the lowest to the highest."""
    quantiles = (np.arange(n_quantiles) + 0.5) / n_quantiles
    ranks = (quantiles * len(values)).astype(np.intp)
    return values.argsort(kind="stable")[ranks]


def _without_preprocessing(located: ModelInPipeline) -> BaseEstimator:
    """Return the estimator with the steps that follow it."""
    if located.steps_after:
        return make_pipeline(located.estimator, *located.steps_after)
    return located.estimator


class _Classifier(NamedTuple):
    """Whatever gives the answer that is explained. Its functions take the user's data."""

    classes: list[Hashable]
    predict: Callable[[UserData], Sequence[Hashable]]
    predict_proba: Callable[[UserData], Array]


def _find_classifier(
    model: BaseEstimator, located: ModelInPipeline, archetype_labels: list[Hashable]
) -> _Classifier:
    """Use the whole model if it classifies, and else the estimator's classes or its archetypes."""
    is_labelled = located.view.is_labelled
    if hasattr(model, "classes_") and (located.steps_after or is_labelled):
        return _as_classifier(model)
    if is_labelled:
        return _as_classifier(make_pipeline(*located.steps_before, located.estimator))

    def strongest_archetypes(X: UserData) -> list[Hashable]:
        return [archetype_labels[i] for i in located.weights(X).argmax(axis=1)]

    return _Classifier(archetype_labels, strongest_archetypes, located.weights)


def _as_classifier(model: BaseEstimator) -> _Classifier:
    """Wrap a classifier. If it gives no probabilities, its predicted class gets 1."""
    classes = np.asarray(model.classes_)

    def one_hot_predictions(X: UserData) -> Array:
        predictions = np.asarray(model.predict(X))
        return (predictions[:, None] == classes).astype(np.float64)

    predict_proba = getattr(model, "predict_proba", one_hot_predictions)
    return _Classifier(classes.tolist(), model.predict, predict_proba)
