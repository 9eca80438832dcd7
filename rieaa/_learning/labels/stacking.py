"""Stacking (Wolpert 1992): combine several models' class scores by their held-out log loss.

This is a multinomial logistic regression with one non-negative coefficient, or *gain*, for each
model, shared by all classes. scikit-learn's ``LogisticRegression`` has neither constraint.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from rieaa._learning.labels.observations import Observations
from rieaa._numerics.arrays import (
    CACHED_VALUES,
    Array,
    batches_within,
    softmax_and_logsumexp,
)

# Each class is taken to have this fraction of a sample whose label is unknown. It keeps the gains
# finite if the classes are separable, and more of it makes the probabilities less confident.
_SMOOTHING = 0.1
_SOLVER_TOL = 1e-5


class GainPrior(NamedTuple):
    """What is expected of the gains before the held-out samples are seen.

    The linear model has ``linear_share``, and the networks divide the rest evenly. A higher
    ``precision`` protects the gains from the noise of a few held-out samples, but is slower to drop
    a model that is useless.
    """

    linear_share: float
    precision: float


# The networks of tables and images usually do well alone.
NETWORKS_FIRST = GainPrior(linear_share=0.0, precision=4.0)
# On series the linear model usually does better, and only a few dozen samples may be held out.
LINEAR_FIRST = GainPrior(linear_share=0.8, precision=100.0)


@dataclass(frozen=True)
class Stacking:
    """The combined scores Σ gainsᵢ · scoresᵢ + bias, and the mean loss that they minimise."""

    scores: Array
    gains: Array
    bias: Array
    loss: float

    def combine(self, model_scores: Array) -> Array:
        """Combine the models' scores of other samples in the same way."""
        return _combined_scores(np.concatenate([self.gains, self.bias]), model_scores)


def stack(
    model_scores: Array,
    observations: Observations,
    initial_gains: Array,
    initial_bias: Array,
    prior_precision: float = 0.0,
) -> Stacking:
    """Minimise the log loss, under a Gaussian prior that is centred on the initial values.

    ``model_scores`` has the shape (n_models, n_observations, n_classes). The bias alone can give
    the class frequencies, so a model whose scores are uninformative gets a gain of 0.
    """
    n_models, n_observations, n_classes = model_scores.shape
    sample_weight = observations.sample_weight
    total_weight = sample_weight.sum()
    weighted_targets = _smoothed_labels(observations, n_classes) * sample_weight[:, None]
    # The exponentials take most of the time, and are several times as fast in float32.
    rounded_scores = model_scores.astype(np.float32)
    # The parameters are the gains, followed by the bias.
    initial = np.concatenate([initial_gains, initial_bias])
    # The log loss is the log-normalisers' sum, less a part that is linear in the parameters.
    target_slopes = np.concatenate(
        [np.tensordot(model_scores, weighted_targets, 2), weighted_targets.sum(axis=0)]
    )

    # A class's bias only affects its share of the samples. In these units all parameters have a
    # similar curvature, which saves most iterations if there are many classes.
    units = np.repeat([1, n_classes**0.5], [n_models, n_classes])

    def loss_and_gradient(in_units: Array) -> tuple[float, Array]:
        parameters = units * in_units
        log_loss = -target_slopes @ parameters
        gradient = -target_slopes
        for batch in batches_within(CACHED_VALUES, n_observations, n_classes):
            total, slopes = _log_normalisers(
                parameters, rounded_scores[:, batch], sample_weight[batch]
            )
            log_loss += total
            gradient += slopes

        shifts = parameters - initial
        prior_gradient = prior_precision * shifts
        prior_loss = prior_gradient @ shifts / 2
        loss = (log_loss + prior_loss) / total_weight
        return loss, units * (gradient + prior_gradient) / total_weight

    bounds = [(0, None)] * n_models + [(None, None)] * n_classes
    start = initial / units
    best = minimize(
        loss_and_gradient, start, jac=True, method="L-BFGS-B", bounds=bounds, tol=_SOLVER_TOL
    )
    parameters = units * best.x
    gains, bias = np.split(parameters, [n_models])
    return Stacking(_combined_scores(parameters, model_scores), gains, bias, float(best.fun))


def stack_with_linear(
    linear_scores: Array,
    network_scores: Array,
    observations: Observations,
    prior: GainPrior = NETWORKS_FIRST,
) -> Stacking:
    """Stack the linear model's scores, which get the first gain, with some networks' scores."""
    n_networks, _, n_classes = network_scores.shape
    model_scores = np.concatenate([linear_scores[None], network_scores])
    network_gains = np.full(n_networks, (1 - prior.linear_share) / n_networks)
    gains = np.concatenate([[prior.linear_share], network_gains])
    return stack(model_scores, observations, gains, np.zeros(n_classes), prior.precision)


def _combined_scores(parameters: np.ndarray, model_scores: np.ndarray) -> np.ndarray:
    n_models = len(model_scores)
    scores = np.einsum("m,mnc->nc", parameters[:n_models], model_scores)
    scores += parameters[n_models:]
    return scores


def _log_normalisers(
    parameters: Array, model_scores: np.ndarray, sample_weight: Array
) -> tuple[float, Array]:
    """Return the weighted sum of the combined scores' log-sum-exp, and its gradient."""
    scores = _combined_scores(parameters.astype(model_scores.dtype), model_scores)
    probabilities, logs = softmax_and_logsumexp(scores)
    expected_scores = np.einsum("mnc,nc->mn", model_scores, probabilities)
    class_totals = np.einsum("n,nc->c", sample_weight.astype(scores.dtype), probabilities)
    gradient = np.concatenate([expected_scores @ sample_weight, class_totals])
    return float(sample_weight @ logs), gradient


def _smoothed_labels(observations: Observations, n_classes: int) -> Array:
    """Move the one-hot labels a little towards the class frequencies, as in Platt scaling."""
    classes = observations.classes
    class_sizes = np.bincount(classes, weights=observations.copies)[classes]
    unknown_shares = _SMOOTHING / (class_sizes + _SMOOTHING)
    labels = unknown_shares[:, None] * observations.class_frequencies(n_classes)
    labels[np.arange(len(classes)), classes] += 1 - unknown_shares
    return labels
