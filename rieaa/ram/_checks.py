"""Checks on what goes into a projection, and the warning about what comes out."""

from __future__ import annotations

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

from rieaa._numerics.arrays import Array, normalise
from rieaa._numerics.tensors import as_array
from rieaa._runtime.warning import warn

# Given weights may miss the simplex by this much, as they do after rounding.
_NEGATIVE_WEIGHT_TOL = 1e-6
_WEIGHT_SUM_TOL = 1e-3


def check_matrix(values: Tensor | Array, name: str, n_columns: int | None = None) -> Tensor:
    """Return a copy of a finite, non-empty matrix, as a tensor outside autograd."""
    if not isinstance(values, Tensor):
        values = torch.from_numpy(np.array(values))
    is_matrix = values.ndim == 2 and values.numel() > 0
    if not is_matrix or n_columns not in (None, values.shape[1]):
        raise ValueError(
            f"{name} must have shape (n, {n_columns or 'd'}) with n ≥ 1; got {tuple(values.shape)}."
        )
    if not values.isfinite().all():
        raise ValueError(f"{name} contains NaN or infinity.")
    return values.detach().clone()


def check_samples(X: Tensor, archetypes: Tensor) -> Tensor:
    """Return samples on the archetypes' device and in their dtype."""
    X = check_matrix(X, "X", archetypes.shape[1]).to(archetypes)
    if not (X - archetypes[0]).square().sum(dim=1).isfinite().all():
        raise ValueError("Some samples are so large that their squared error overflows.")
    return X


def check_weights(weights: Tensor | Array, n_archetypes: int) -> Array:
    """Return weights that lie exactly on the simplex, given some that nearly do."""
    values = as_array(check_matrix(weights, "weights", n_archetypes))
    has_negative = values.min() < -_NEGATIVE_WEIGHT_TOL
    has_wrong_sum = np.abs(values.sum(axis=1) - 1).max() > _WEIGHT_SUM_TOL
    if has_negative or has_wrong_sum:
        raise ValueError("Each row of weights must be non-negative and sum to 1.")
    return normalise(values.clip(min=0))


def warn_unconverged(converged: np.ndarray, task: str) -> None:
    """Warn if some samples did not converge, and say how many."""
    if not converged.all():
        warn(
            f"The {task} did not converge for {(~converged).sum()} of {len(converged)} samples. "
            "They keep the best weights found.",
            ConvergenceWarning,
        )
