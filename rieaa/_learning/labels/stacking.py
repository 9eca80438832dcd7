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
from rieaa._numerics.arrays import Array, softmax_and_logsumexp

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
    n_models, _, n_classes = model_scores.shape
    sample_weight = observations.sample_weight
    total_weight = sample_weight.sum()
    weighted_targets = _smoothed_labels(observations, n_classes) * sample_weight[:, None]
    # The parameters are the gains, followed by the bias.
    initial = np.concatenate([initial_gains, initial_bias])

    def combined_scores(parameters: Array) -> Array:
        return np.tensordot(parameters[:n_models], model_scores, 1) + parameters[n_models:]

    def loss_and_gradient(parameters: Array) -> tuple[float, Array]:
        scores = combined_scores(parameters)
        target_scores = np.vdot(weighted_targets, scores)
        probabilities, log_normalisers = softmax_and_logsumexp(scores)
        log_loss = sample_weight @ log_normalisers - target_scores

        residuals = probabilities * sample_weight[:, None] - weighted_targets
        gradient = np.concatenate([np.tensordot(model_scores, residuals, 2), residuals.sum(axis=0)])

        shifts = parameters - initial
        prior_gradient = prior_precision * shifts
        prior_loss = prior_gradient @ shifts / 2
        return (log_loss + prior_loss) / total_weight, (gradient + prior_gradient) / total_weight

    bounds = [(0, None)] * n_models + [(None, None)] * n_classes
    best = minimize(
        loss_and_gradient, initial, jac=True, method="L-BFGS-B", bounds=bounds, tol=_SOLVER_TOL
    )
    gains, bias = np.split(best.x, [n_models])
    return Stacking(combined_scores(best.x), gains, bias, float(best.fun))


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


def _smoothed_labels(observations: Observations, n_classes: int) -> Array:
    """Move the one-hot labels a little towards the class frequencies, as in Platt scaling."""
    classes = observations.classes
    class_sizes = np.bincount(classes, weights=observations.copies)[classes, None]
    known = class_sizes * np.eye(n_classes)[classes]
    unknown = _SMOOTHING * observations.class_frequencies(n_classes)
    return (known + unknown) / (class_sizes + _SMOOTHING)
