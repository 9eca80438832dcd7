"""Check that a user's flow is invertible, and has a constant Jacobian determinant."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rieaa._inputs.samples import Samples
from rieaa._numerics.tensors import gradients
from rieaa.flows._base import autograd_log_abs_det

# A user's flow is tried on this many samples.
_N_TRIAL_SAMPLES = 8
# Its inverse and its log-determinant may be off by this much, which allows for float32.
_FLOW_TOLERANCE = 1e-3
# Each determinant costs as much as n_features samples do, so wider flows are not checked.
_MAX_FEATURES_FOR_DETERMINANTS = 256


def check_own_flow(flow: nn.Module, samples: Samples) -> None:
    """Try a copy of the user's flow on a few of the training samples."""
    if not callable(getattr(flow, "inverse", None)):
        raise ValueError(f"The flow {type(flow).__name__} needs an `inverse` method.")
    X = samples.take(np.linspace(0, len(samples) - 1, _N_TRIAL_SAMPLES).astype(np.intp))
    with gradients():
        trial = copy.deepcopy(flow).to(X).eval()
        _check_inverse(trial, X)
    if samples.n_features <= _MAX_FEATURES_FOR_DETERMINANTS:
        _check_constant_determinant(trial, X)


def _check_inverse(flow: Any, X: Tensor) -> None:
    try:
        latent = flow(X)
        if not isinstance(latent, Tensor) or latent.shape != X.shape:
            raise ValueError("The flow must return one tensor, of the shape it was given.")
        largest_error = (flow.inverse(latent) - X).abs().max()
    except (RuntimeError, IndexError) as error:
        raise ValueError(
            f"The flow failed on {X.dtype} rows of {X.shape[1]} features: {error}"
        ) from error
    # The negation also refuses NaN.
    if not largest_error <= _FLOW_TOLERANCE * X.abs().max():
        raise ValueError("The flow's `inverse` does not undo its `forward`.")


@torch.no_grad()
def _check_constant_determinant(flow: nn.Module, X: Tensor) -> None:
    log_determinants = torch.stack([autograd_log_abs_det(flow, point) for point in X])
    if not log_determinants.max() - log_determinants.min() <= _FLOW_TOLERANCE:
        raise ValueError("The flow's Jacobian determinant must be the same at every point.")
