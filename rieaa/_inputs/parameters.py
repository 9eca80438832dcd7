"""Checks on the estimator's parameters, all of which run before any training."""

from __future__ import annotations

import copy
import math
import os
import warnings
from collections.abc import Mapping
from functools import cache
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from sklearn.base import BaseEstimator
from sklearn.utils import check_array, check_random_state
from torch import Tensor, nn

from rieaa._inputs.containers import are_positions, column_labels, storable, tensor_to_numpy
from rieaa._inputs.data_warnings import listed, warn_unmatched_archetypes
from rieaa._inputs.samples import Samples
from rieaa._numerics.tensors import gradients
from rieaa._private_apis import (
    HasMethods,
    Interval,
    StrOptions,
    validate_parameter_constraints,
)
from rieaa.flows._base import autograd_log_abs_det

_AUTO = StrOptions({"auto"})
_POSITIVE = Interval(Real, 0, None, closed="neither")
_NON_NEGATIVE = Interval(Real, 0, None, closed="left")
_POSITIVE_INTEGER = Interval(Integral, 1, None, closed="left")
_NON_NEGATIVE_INTEGER = Interval(Integral, 0, None, closed="left")

# The valid values of each parameter. A saved model holds the parameters in this order.
CONSTRAINTS: dict[str, list[Any]] = {
    "n_archetypes": [_AUTO, _POSITIVE_INTEGER],
    "use_labels": ["boolean"],
    "weights": [StrOptions({"auto", "ram", "iso", "relaxed"})],
    "archetypes": ["array-like", None],
    "outliers": [StrOptions({"auto", "keep"})],
    "class_weight": [dict, StrOptions({"balanced"}), None],
    "flow": [StrOptions({"auto", "mlp", "multiscale", "identity"}), nn.Module],
    "image_shape": ["array-like", None],
    "recipe": [StrOptions({"auto", "paper"})],
    "solver": [StrOptions({"auto", "pgd"})],
    "hull": [StrOptions({"auto", "flat", "curved", "arms", "star"})],
    "noise_floor": [_AUTO, _NON_NEGATIVE],
    "class_separation": [_AUTO, _NON_NEGATIVE],
    "refine_steps": [_AUTO, _NON_NEGATIVE_INTEGER],
    "distortion_penalty": [_NON_NEGATIVE],
    "image_shift": [_AUTO, _NON_NEGATIVE_INTEGER],
    "flow_steps": [_AUTO, _POSITIVE_INTEGER],
    "flow_width": [_AUTO, _POSITIVE_INTEGER],
    "n_scales": [_POSITIVE_INTEGER],
    "max_iter": [_AUTO, _POSITIVE_INTEGER],
    "batch_size": [_AUTO, _POSITIVE_INTEGER],
    "learning_rate": [_AUTO, _POSITIVE],
    "validation_fraction": [_AUTO, Interval(Real, 0, 1, closed="left")],
    "n_iter_no_change": [_POSITIVE_INTEGER],
    "n_init": [_POSITIVE_INTEGER],
    "max_samples": [_AUTO, _POSITIVE_INTEGER],
    "star_margin": [Interval(Real, 1, None, closed="neither")],
    "star_floor": [_AUTO, _POSITIVE],
    "star_rank": [_AUTO, _POSITIVE_INTEGER, None],
    "star_steps": [_AUTO, _NON_NEGATIVE_INTEGER],
    "contraction": [_AUTO, _NON_NEGATIVE],
    "solver_max_iter": [_POSITIVE_INTEGER],
    "solver_tol": [_AUTO, _POSITIVE],
    "device": [str, torch.device],
    "n_jobs": [_POSITIVE_INTEGER, Interval(Integral, None, -1, closed="right"), None],
    "memory": [str, os.PathLike, HasMethods(["cache"]), None],
    "checkpoint": [str, os.PathLike, None],
    "random_state": ["random_state"],
    "verbose": ["verbose"],
}

# These take effect without another fit.
_CHANGEABLE = ("weights", "solver", "solver_max_iter", "solver_tol", "device", "n_jobs")

_IMAGE_FORMS = "(H, W) or (C, H, W), or (H, W, C)"
# The smallest number of archetypes that n_archetypes="auto" needs samples for.
_MIN_AUTO_ARCHETYPES = 2
# A message quotes at most this many characters of an error of torch.
_MAX_QUOTED_LENGTH = 200

# A user's flow is tried on this many samples.
_N_TRIAL_SAMPLES = 8
# Its inverse and its log-determinant may be off by this much, which allows for float32.
_FLOW_TOLERANCE = 1e-3
# Each determinant costs as much as n_features samples do, so wider flows are not checked.
_MAX_FEATURES_FOR_DETERMINANTS = 256


def check_changeable(estimator: BaseEstimator) -> None:
    """Check the parameters that may have been changed since the fit."""
    params = {name: getattr(estimator, name) for name in _CHANGEABLE}
    validate_parameter_constraints(CONSTRAINTS, params, type(estimator).__name__)


def as_builtin(params: Mapping[str, Any]) -> dict[str, Any]:
    """Turn numbers into Python's own. NumPy's narrow types would overflow, or spread to arrays."""
    converted = dict(params)
    for name, value in params.items():
        if isinstance(value, Integral):
            converted[name] = int(value)
        elif isinstance(value, Real):
            converted[name] = float(value)
    return converted


def own_random_state(seed: int | np.random.RandomState | None) -> np.random.RandomState:
    """Act as ``check_random_state``, but leave NumPy's global generator alone for None."""
    return np.random.RandomState() if seed is None else check_random_state(seed)


def draw_seed(random_state: int | np.random.RandomState | None) -> int:
    """Return the one integer from which all the randomness of a fit is derived."""
    return int(own_random_state(random_state).randint(np.iinfo(np.int32).max))


def check_device(device: str | torch.device) -> str:
    """Return the full name of the device that the parameter stands for, if it can use float64."""
    automatic = device == "auto"
    if automatic:
        device = "cuda" if torch.cuda.is_available() else "cpu"
    if device == "cpu":
        return "cpu"
    try:
        probe = torch.ones(1, dtype=torch.float64, device=device)
        probe.cpu()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).splitlines()[0][:_MAX_QUOTED_LENGTH]
        if automatic:
            _warn_unusable_gpu(reason)
            return "cpu"
        raise ValueError(
            f"device={str(device)!r} is not available ({reason}). Use device='cpu' or 'auto'."
        ) from error
    # "cuda" means whichever GPU is current. The full name keeps the copies on each GPU apart.
    return "cpu" if probe.is_cpu else str(probe.device)


@cache
def _warn_unusable_gpu(reason: str) -> None:
    """Warn once for each reason, because every call of the estimator checks the device."""
    warnings.warn(
        f"The GPU cannot run torch's kernels ({reason}), so the CPU is used.", stacklevel=4
    )


def check_combination(params: Mapping[str, Any], shape: tuple[int, int], labelled: bool) -> None:
    """Check the parameters against each other, and against the ``shape`` of X."""
    n_samples, n_features = shape
    if params["archetypes"] is None:
        _check_enough_samples(params["n_archetypes"], n_samples)
    elif labelled:
        raise ValueError("Known archetypes have no classes. Leave y out, or set use_labels=False.")

    if params["image_shape"] is not None:
        _check_image_shape(params["image_shape"], n_features)
    elif params["flow"] == "multiscale":
        raise ValueError(f"flow='multiscale' needs image_shape, as {_IMAGE_FORMS}.")
    elif params["image_shift"] not in ("auto", 0):
        raise ValueError(f"image_shift needs image_shape, as {_IMAGE_FORMS}.")

    if params["hull"] == "arms" and labelled:
        raise ValueError("hull='arms' is for fits without labels. Set use_labels=False.")
    if params["checkpoint"] is not None and not isinstance(params["random_state"], Integral):
        raise ValueError("checkpoint needs an integer random_state, or no fit could resume.")


def _check_enough_samples(n_archetypes: int | str, n_samples: int) -> None:
    needed = _MIN_AUTO_ARCHETYPES if isinstance(n_archetypes, str) else n_archetypes
    if needed > n_samples:
        raise ValueError(
            f"n_archetypes={n_archetypes!r} is more than the number of rows, "
            f"n_samples={n_samples}. Ask for fewer archetypes, or give more rows."
        )


def _check_image_shape(image_shape: Any, n_features: int) -> None:
    are_sizes = all(isinstance(size, int | np.integer) and size > 0 for size in image_shape)
    if len(image_shape) not in (2, 3) or not are_sizes:
        raise ValueError(f"image_shape must be {_IMAGE_FORMS}; got {image_shape!r}.")
    n_values = math.prod(image_shape)
    if n_values != n_features:
        raise ValueError(
            f"image_shape={image_shape!r} has {n_values} values, but X has {n_features} features."
        )


def with_known_archetypes(params: dict[str, Any], names: list[Any]) -> dict[str, Any]:
    """Validate any known archetypes against the features' ``names``, and return the parameters.

    In the result, ``archetypes`` is an array of float64, and ``n_archetypes`` is its length.
    """
    given = params["archetypes"]
    if given is None:
        return params
    _check_archetype_labels(given, names)
    archetypes = check_array(
        tensor_to_numpy(given), dtype=np.float64, copy=True, order="C", input_name="archetypes"
    )
    if archetypes.shape[1] != len(names):
        raise ValueError(f"archetypes has {archetypes.shape[1]} features, but X has {len(names)}.")
    return params | {"archetypes": archetypes, "n_archetypes": len(archetypes)}


def _check_archetype_labels(archetypes: Any, names: list[Any]) -> None:
    label_lists = _label_lists(archetypes)
    if not label_lists:
        return
    if are_positions(names):
        warn_unmatched_archetypes(label_lists[0])
    elif any(labels != names for labels in label_lists):
        raise ValueError(
            f"The columns of archetypes must be those of X, in order: {listed(names)}."
        )


def _label_lists(archetypes: Any) -> list[list[Any]]:
    """Return the column labels of a frame, or those of each pandas Series in a list of rows.

    Labels that only count from 0 are left out.
    """
    if isinstance(archetypes, list | tuple):
        label_lists = [list(row.index) for row in archetypes if hasattr(row, "iloc")]
    else:
        label_lists = [column_labels(archetypes) or []]
    return [list(map(storable, labels)) for labels in label_lists if not are_positions(labels)]


def check_own_flow(flow: nn.Module, rows: Samples) -> None:
    """Try a copy of the user's flow on a few of the training samples."""
    if not callable(getattr(flow, "inverse", None)):
        raise ValueError(f"The flow {type(flow).__name__} needs an `inverse` method.")
    X = rows.take(np.linspace(0, len(rows) - 1, _N_TRIAL_SAMPLES).astype(np.intp))
    with gradients():
        trial = copy.deepcopy(flow).to(X).eval()
        _check_inverse(trial, X)
    if rows.n_features <= _MAX_FEATURES_FOR_DETERMINANTS:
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
