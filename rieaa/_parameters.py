"""Checks on the estimator's parameters, all of which run before any training."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from sklearn.base import BaseEstimator
from torch import nn

from rieaa._fitted.weights import NAMED_KINDS
from rieaa._hulls import HULLS
from rieaa._inputs.data_warnings import warn_channels_outnumber_points, warn_images_are_series
from rieaa._inputs.series import check_series_shape
from rieaa._private_apis import (
    HasMethods,
    Interval,
    StrOptions,
    validate_parameter_constraints,
)

_AUTO = StrOptions({"auto"})
_POSITIVE = Interval(Real, 0, None, closed="neither")
_NON_NEGATIVE = Interval(Real, 0, None, closed="left")
_POSITIVE_INTEGER = Interval(Integral, 1, None, closed="left")
_NON_NEGATIVE_INTEGER = Interval(Integral, 0, None, closed="left")

# The valid values of each parameter. A saved model holds the parameters in this order.
CONSTRAINTS: dict[str, list[Any]] = {
    "n_archetypes": [_AUTO, _POSITIVE_INTEGER],
    "use_labels": ["boolean"],
    "weights": [StrOptions({"auto", *NAMED_KINDS})],
    "archetypes": ["array-like", None],
    "outliers": [StrOptions({"auto", "keep"})],
    "class_weight": [dict, StrOptions({"balanced"}), None],
    "flow": [StrOptions({"auto", "mlp", "multiscale", "identity"}), nn.Module],
    "image_shape": ["array-like", None],
    "series_shape": [Integral, "array-like", None],
    "recipe": [StrOptions({"auto", "paper"})],
    "solver": [StrOptions({"auto", "pgd"})],
    "hull": [StrOptions({"auto", *HULLS})],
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

# A fit refuses more than this, because it would overflow, or run out of memory or time. These are
# not among the constraints, so that a model which was saved with more still opens.
_LIMITS = {
    "flow_steps": 100,
    "flow_width": 2048,
    "n_scales": 16,
    "n_init": 10_000,
    "refine_steps": 10**6,
    "star_steps": 10**6,
    "max_iter": 10**6,
    "image_shift": 10**4,
    "noise_floor": 10**6,
    "class_separation": 10**6,
    "distortion_penalty": 10**6,
    "learning_rate": 10**6,
    "star_margin": 10**6,
    "star_floor": 10**6,
    "contraction": 10**6,
}

# These take effect without another fit.
_CHANGEABLE = ("weights", "solver", "solver_max_iter", "solver_tol", "device", "n_jobs")

_IMAGE_FORMS = "(H, W) or (C, H, W), or (H, W, C)"
# The smallest number of archetypes that n_archetypes="auto" needs samples for.
_MIN_AUTO_ARCHETYPES = 2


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


def check_combination(params: Mapping[str, Any], shape: tuple[int, int], labelled: bool) -> None:
    """Check the parameters against their limits, each other, and the ``shape`` of X."""
    for name, limit in _LIMITS.items():
        if params[name] != "auto" and params[name] > limit:
            raise ValueError(f"{name} must be at most {limit:,}; got {params[name]!r}.")

    n_samples, n_features = shape
    if params["archetypes"] is None or np.isnan(params["archetypes"]).any():
        _check_enough_samples(params["n_archetypes"], n_samples)
    if params["archetypes"] is not None and labelled:
        raise ValueError("Known archetypes have no classes. Leave y out, or set use_labels=False.")

    _check_grid(params, n_features)

    hull = params["hull"]
    if labelled and hull != "auto" and not HULLS[hull].supports_labels:
        raise ValueError(f"hull={hull!r} is for fits without labels. Set use_labels=False.")
    if params["checkpoint"] is not None and not isinstance(params["random_state"], Integral):
        raise ValueError("checkpoint needs an integer random_state, or no fit could resume.")


def _check_enough_samples(n_archetypes: int | str, n_samples: int) -> None:
    needed = _MIN_AUTO_ARCHETYPES if isinstance(n_archetypes, str) else n_archetypes
    if needed > n_samples:
        raise ValueError(
            f"n_archetypes={n_archetypes!r} is more than the number of rows, "
            f"n_samples={n_samples}. Ask for fewer archetypes, or give more rows."
        )


def _check_grid(params: Mapping[str, Any], n_features: int) -> None:
    """Check ``image_shape`` and ``series_shape``, and the parameters that need one of them."""
    image_shape = params["image_shape"]
    series_shape = params["series_shape"]
    if image_shape is not None and series_shape is not None:
        raise ValueError("image_shape and series_shape exclude each other. Set only one of them.")
    if image_shape is not None:
        _check_image_shape(image_shape, n_features)
        warn_images_are_series(image_shape)
    elif series_shape is not None:
        warn_channels_outnumber_points(check_series_shape(series_shape, n_features))
    elif params["flow"] == "multiscale":
        raise ValueError(
            f"flow='multiscale' needs image_shape, as {_IMAGE_FORMS}, or series_shape."
        )
    elif params["image_shift"] not in ("auto", 0):
        raise ValueError(f"image_shift needs image_shape, as {_IMAGE_FORMS}, or series_shape.")


def _check_image_shape(image_shape: Any, n_features: int) -> None:
    are_sizes = all(isinstance(size, int | np.integer) and size > 0 for size in image_shape)
    if len(image_shape) not in (2, 3) or not are_sizes:
        raise ValueError(f"image_shape must be {_IMAGE_FORMS}; got {image_shape!r}.")
    n_values = math.prod(image_shape)
    if n_values != n_features:
        raise ValueError(
            f"image_shape={image_shape!r} has {n_values} values, but X has {n_features} features."
        )
