"""The held-out likelihood of a fitted hull, which is the estimator's score without labels."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from rieaa._fitted.model import Model
from rieaa._hulls import Hull
from rieaa._inputs.duplicates import merge_duplicates
from rieaa._inputs.limits import subsample_size
from rieaa._inputs.samples import N_COMPONENTS
from rieaa._inputs.table import Matrix
from rieaa._inputs.training import TrainingSet, usable_samples
from rieaa._learning.scoring import (
    MAX_TRAINING_SAMPLES,
    MAX_VALIDATION_SAMPLES,
    HullScorer,
)
from rieaa._numerics.arrays import Array, Indices, systematic_resample
from rieaa._numerics.principal import principal_components
from rieaa._numerics.tensors import as_array, without_gradients
from rieaa._runtime.computing import computing

# A few samples span too few directions to compare hulls in. So the covariance of the training
# samples is added to theirs, with the weight of this many samples.
_N_PRIOR_SAMPLES = 50


@dataclass(frozen=True)
class HullLikelihood:
    """Gives the mean log-likelihood of samples under a model's hull, less the hull's penalties.

    ``params`` are the estimator's parameters, which say how outliers are treated.
    """

    model: Model
    hull: Hull
    params: Mapping[str, Any]

    def of_all(self, X: Matrix, sample_weight: Array) -> float:
        """Score the hull of all archetypes."""
        return self._of_archetypes(np.arange(len(self.model.archetypes)), X, sample_weight)

    def by_class(
        self, X: Matrix, sample_weight: Array, y: np.ndarray, archetype_classes: np.ndarray
    ) -> float:
        """Score each sample under the archetypes of its class."""
        scores = []
        class_totals = []
        for label in np.unique(archetype_classes):
            in_class = (y == label) & (sample_weight > 0)
            if in_class.any():
                chosen = np.flatnonzero(archetype_classes == label)
                scores.append(self._of_archetypes(chosen, X[in_class], sample_weight[in_class]))
                class_totals.append(sample_weight[in_class].sum())
        if not scores:
            raise ValueError("y holds none of the classes that the model was fitted on.")
        return float(np.average(scores, weights=class_totals))

    def _of_archetypes(self, chosen: Indices, X: Matrix, sample_weight: Array) -> float:
        model = self.model
        with without_gradients(), computing(model.is_large_work(X.shape[0])):
            samples, weights = self._prepared(X, sample_weight)
            # The training covariance is that of all classes, so it says little about one of them.
            is_whole_hull = len(chosen) == len(model.archetypes)
            prior_loadings = np.empty((0, X.shape[1]))
            if is_whole_hull:
                prior_loadings = model.factors.loadings / model.units.scale
            scorer = _scorer(samples, weights, prior_loadings)
            validation = self.hull.evaluate(model, chosen, scorer)

        # A small fold cannot show how large the noise between neighbours is, but the fit could.
        separations = validation.separations if model.separations is None else model.separations
        mean = np.average(validation.log_likelihoods, weights=weights, keepdims=True)
        return self.hull.score(replace(validation, log_likelihoods=mean, separations=separations))

    def _prepared(self, X: Matrix, sample_weight: Array) -> tuple[Array, Array]:
        """Return a few complete, standardised samples, and weights that stand for all."""
        table, _ = merge_duplicates(usable_samples(X, sample_weight))
        size = subsample_size(X.shape[1], MAX_VALIDATION_SAMPLES)
        indices, weights = _at_most(size, table.sample_weight)
        # X may have too few samples to impute its own missing values.
        completed = self.model.complete(table.read(indices))
        kept = TrainingSet.of(completed, None, weights, list(range(X.shape[1])), self.params).table
        return as_array(self.model.standardise(kept.read(slice(None)))), kept.sample_weight


def _at_most(size: int, sample_weight: Array) -> tuple[Indices, Array]:
    """Return the indices of all samples, or of a draw of that size, and their weights."""
    if len(sample_weight) <= size:
        return np.arange(len(sample_weight)), sample_weight
    indices, counts = np.unique(systematic_resample(sample_weight, size), return_counts=True)
    return indices, counts.astype(np.float64)


def _scorer(X: Array, sample_weight: Array, prior_loadings: Array) -> HullScorer:
    """Return the scorer that fits the noise around a hull to the very samples that it scores."""
    n_draws = min(len(X), MAX_TRAINING_SAMPLES)
    drawn = X[systematic_resample(sample_weight, n_draws)]
    n_prior = _N_PRIOR_SAMPLES if len(prior_loadings) else 0
    deviations = np.vstack([drawn - drawn.mean(axis=0), n_prior**0.5 * prior_loadings])
    deviations *= (len(deviations) / (n_draws + n_prior)) ** 0.5
    std = float(np.square(deviations).mean()) ** 0.5 or 1.0
    principal = principal_components(deviations, N_COMPONENTS)
    return HullScorer(torch.from_numpy(drawn), X, principal, std)
