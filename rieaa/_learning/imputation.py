"""Let hidden cells of the training samples decide how far ``impute`` trusts the hull.

A projection has several weights to fit to a sample's observed values. That fills the gaps of images
and of true mixtures well, but on most tables it overfits, and the covariance alone does better.
"""

from __future__ import annotations

import numpy as np

from rieaa._fitted import operations
from rieaa._fitted.weights import WeightKind
from rieaa._numerics.arrays import Array
from rieaa.ram._descent import SolverSettings

# This share of the observed cells is hidden.
_HIDDEN_SHARE = 0.25
# The trust is lowered by this many of its standard errors, because a wrong projection costs more
# than a right one gains.
_N_STANDARD_ERRORS = 1
# The samples that are tested hold about this many values, within these bounds on their number.
_N_VALUES = 2**14
_MIN_SAMPLES = 24
_MAX_SAMPLES = 256
# Their projections need only be rough.
SOLVER = SolverSettings.of(max_iter=20, tol=1e-3)


def n_samples_to_test(n_features: int) -> int:
    """Return how many samples it takes to measure the trust."""
    return min(max(_N_VALUES // n_features, _MIN_SAMPLES), _MAX_SAMPLES)


def fit_hull_trust(kind: WeightKind, X: Array) -> float:
    """Return the share of the projection's guess that best predicts hidden cells of X."""
    model = kind.runner.model
    is_hidden = np.random.default_rng(0).random(X.shape) < _HIDDEN_SHARE
    is_hidden &= ~np.isnan(X)
    asked = np.where(is_hidden, np.nan, X)
    projections, _ = operations.project(kind, kind.runner.chunk(asked))

    # The blend is a regression through the origin, with one independent term for each sample.
    from_covariance, from_hull, _ = model.guesses(asked, projections)
    changes = np.where(is_hidden, from_hull - from_covariance, 0)
    errors = np.where(is_hidden, X - from_covariance, 0)
    products = (changes * errors).sum(axis=1)
    squares = np.square(changes).sum(axis=1)
    if not squares.sum() > 0:
        return 0.0
    trust = products.sum() / squares.sum()
    standard_error = np.linalg.norm((products - trust * squares) / squares.sum())
    return float(np.clip(trust - _N_STANDARD_ERRORS * standard_error, 0, 1))
