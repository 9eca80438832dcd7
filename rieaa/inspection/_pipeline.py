"""Find the estimator inside a Pipeline or a search, and translate between it and the user."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.frozen import FrozenEstimator
from sklearn.preprocessing import TargetEncoder
from sklearn.utils.validation import check_is_fitted

from rieaa._estimator import RiemannianArchetypalAnalysis
from rieaa._inputs.data_warnings import warn_user
from rieaa._inputs.table import dense
from rieaa._numerics.arrays import Array
from rieaa._view import ModelView, SampleMatrix, check_sample_weight
from rieaa.inspection._annotations import check_aligned
from rieaa.inspection._steps import flatten_steps, guess_inverse, silenced, transform_through
from rieaa.inspection._table import UserData, UserTable, as_batch_of_one, default_names, is_table

# An inverse is trusted if the steps lead back to the same points, within this share of their range.
_ROUND_TRIP_TOLERANCE = 1e-4


class ReportingTable(NamedTuple):
    """The table in whose columns the tools report, and the steps from it to the estimator."""

    table: UserTable
    column_names: list[Hashable]
    steps: list[BaseEstimator]


@dataclass(frozen=True)
class ModelInPipeline:
    """The fitted estimator that a Pipeline, a search or another wrapper holds.

    The user's data pass through ``steps_before`` to reach it, and its weights go on to
    ``steps_after``. Both are empty for a bare estimator.
    """

    estimator: RiemannianArchetypalAnalysis
    steps_before: list[BaseEstimator]
    steps_after: list[BaseEstimator]

    @staticmethod
    def find(model: BaseEstimator) -> ModelInPipeline:
        """Look into Pipelines, searches and other wrappers, however they are nested."""
        located = _locate(model)
        if located is None:
            step_names = " or ".join(type(step).__name__ for step in flatten_steps(model))
            raise TypeError(
                "Pass a fitted RiemannianArchetypalAnalysis, a Pipeline that holds one, or a "
                "search or another wrapper that holds exactly one such fit. None was found in "
                f"{step_names}. A search needs a refit, and CalibratedClassifierCV needs "
                "ensemble=False."
            )
        check_is_fitted(located.estimator)
        return located

    @property
    def view(self) -> ModelView:
        """The read-only view of the estimator."""
        return ModelView(self.estimator)

    def preprocess(self, X: UserData) -> UserData:
        """Pass the user's data through the steps before the estimator."""
        return transform_through(self.steps_before, X)

    def preprocess_sample(self, x: UserData) -> UserData:
        """Pass a single sample through the steps before the estimator."""
        if not self.steps_before:
            return x
        return self.preprocess(as_batch_of_one(x))

    def samples(self, X: UserData) -> SampleMatrix:
        """Preprocess and validate the user's data, as the methods of ``view`` need them."""
        return self.view.validate(self.preprocess(X))

    def weights(self, X: UserData) -> Array:
        """Return the weights of the user's data as an array, whatever ``set_output`` says."""
        return np.asarray(self.estimator.transform(self.preprocess(X)))

    def holds_sources(self, samples: SampleMatrix) -> bool:
        """Tell whether the archetypes were mixed from these samples, in this order."""
        return self.view.holds_sources(samples, was_noisy=self._is_cross_fitted)

    def sample_weights(self, X: UserData, n_samples: int, sample_weight: UserData) -> Array:
        """Return the checked weights, or else ones, with a warning if the fit had other weights."""
        check_aligned(X, sample_weight, "sample_weight")
        may_be_training_data = n_samples == self.estimator.archetype_sources_.shape[1]
        if sample_weight is None and self.view.is_weighted and may_be_training_data:
            warn_user(
                "The model was fitted with sample weights, but none were passed here, so every row "
                "counts once. Pass the same ones as sample_weight, or np.ones(len(X)) if that is "
                "what you want."
            )
        return check_sample_weight(sample_weight, n_samples)

    def inverse_if_exact(self, points: Array) -> Array:
        """Return points in the user's units, or unchanged if the steps have no exact inverse."""
        inverse = guess_inverse(self.steps_before, points)
        # The steps are free to refuse a wrong guess, or to warn about it.
        with suppress(Exception), silenced():
            round_trip = dense(self.preprocess(inverse))
            if np.allclose(round_trip, points, atol=_ROUND_TRIP_TOLERANCE * np.ptp(points)):
                return inverse
        return points

    def reporting_table(self, X: UserData) -> ReportingTable:
        """Return X, or its preprocessed form if X has no columns, as for a list of documents."""
        if not is_table(X):
            return ReportingTable(UserTable.of(self.samples(X)), self.feature_names(), [])
        table = UserTable.of(X)
        column_names = table.column_names if self.steps_before else self.feature_names()
        return ReportingTable(table, column_names, self.steps_before)

    def archetype_labels(self, names: Sequence[Hashable] | None) -> list[Hashable]:
        """Return the user's names for the archetypes, or else their numbers."""
        return check_archetype_names(names, self.estimator.n_archetypes_)

    def feature_names(self) -> list[Hashable]:
        """Return the names of the features that the estimator sees."""
        names_seen = self.view.feature_names
        n_features = len(names_seen)
        if names_seen != list(range(n_features)):
            return names_seen

        steps = self.steps_before
        if not steps or not all(hasattr(step, "get_feature_names_out") for step in steps):
            return default_names(n_features)
        names = steps[0].get_feature_names_out(None)
        for step in steps[1:]:
            names = step.get_feature_names_out(names)
        return list(names)

    @property
    def _is_cross_fitted(self) -> bool:
        """Whether a step gave the training samples other features in ``fit`` than it does now."""
        parts = list(self.steps_before)
        for step in self.steps_before:
            if hasattr(step, "get_params"):
                parts.extend(step.get_params(deep=True).values())
        return any(isinstance(part, TargetEncoder) for part in parts)


def check_archetype_names(names: Sequence[Hashable] | None, n_archetypes: int) -> list[Hashable]:
    """Return a distinct name for each archetype, or their numbers if ``names`` is None."""
    if names is None:
        return list(range(n_archetypes))
    if isinstance(names, str) or not len(set(names)) == len(names) == n_archetypes:
        raise ValueError(f"names must hold {n_archetypes} different names, one for each archetype.")
    if isinstance(names, dict):
        return [names[number] for number in range(n_archetypes)]
    return list(names)


def _locate(model: BaseEstimator) -> ModelInPipeline | None:
    """Return the first of our estimators in a model, with the steps around it."""
    if isinstance(model, RiemannianArchetypalAnalysis):
        return ModelInPipeline(model, steps_before=[], steps_after=[])

    steps = flatten_steps(model)
    for position, step in enumerate(steps):
        inner = step if isinstance(step, RiemannianArchetypalAnalysis) else _unwrap(step)
        if inner is None:
            continue
        located = _locate(inner)
        if located is not None:
            return ModelInPipeline(
                located.estimator,
                steps_before=steps[:position] + located.steps_before,
                steps_after=located.steps_after + steps[position + 1 :],
            )
    return None


def _unwrap(wrapper: BaseEstimator) -> BaseEstimator | None:
    """Return the fitted estimator that a meta-estimator passes X to, if there is just one."""
    if isinstance(wrapper, FrozenEstimator):
        return wrapper.estimator
    # Bagging may give each of its estimators only some of the features.
    if hasattr(wrapper, "estimators_features_"):
        return None
    estimators = _fitted_estimators(wrapper)
    return estimators[0] if len(estimators) == 1 else None


def _fitted_estimators(wrapper: BaseEstimator) -> list[BaseEstimator]:
    """Return the fitted estimators that a meta-estimator holds under scikit-learn's usual names."""
    calibrated = getattr(wrapper, "calibrated_classifiers_", ())
    if len(calibrated) > 0:
        return [classifier.estimator for classifier in calibrated]
    for attribute in ("best_estimator_", "estimators_", "estimator_", "regressor_"):
        held = getattr(wrapper, attribute, None)
        if held is None:
            continue
        estimators = list(held) if attribute == "estimators_" else [held]
        if estimators:
            return estimators
    return []
