"""Checks on the parameters, all of which run before any training."""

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
from sklearn.utils import check_array, check_random_state
from torch import Tensor, nn

from rieaa._inputs.containers import column_labels, storable, tensor_to_numpy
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

_IMAGE_FORMS = "(H, W) or (C, H, W), or (H, W, C)"
_AUTO = StrOptions({"auto"})
_COUNT = Interval(Integral, 1, None, closed="left")
_POSITIVE = Interval(Real, 0, None, closed="neither")
_NON_NEGATIVE = Interval(Real, 0, None, closed="left")

CONSTRAINTS: dict[str, list[Any]] = {
    "n_archetypes": [_AUTO, _COUNT],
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
    "refine_steps": [_AUTO, Interval(Integral, 0, None, closed="left")],
    "distortion_penalty": [_NON_NEGATIVE],
    "image_shift": [_AUTO, Interval(Integral, 0, None, closed="left")],
    "flow_steps": [_AUTO, _COUNT],
    "flow_width": [_AUTO, _COUNT],
    "n_scales": [_COUNT],
    "max_iter": [_AUTO, _COUNT],
    "batch_size": [_AUTO, _COUNT],
    "learning_rate": [_AUTO, _POSITIVE],
    "validation_fraction": [_AUTO, Interval(Real, 0, 1, closed="left")],
    "n_iter_no_change": [_COUNT],
    "n_init": [_COUNT],
    "max_samples": [_AUTO, _COUNT],
    "star_margin": [Interval(Real, 1, None, closed="neither")],
    "star_floor": [_AUTO, _POSITIVE],
    "star_rank": [_AUTO, _COUNT, None],
    "star_steps": [_AUTO, Interval(Integral, 0, None, closed="left")],
    "contraction": [_AUTO, _NON_NEGATIVE],
    "solver_max_iter": [_COUNT],
    "solver_tol": [_AUTO, _POSITIVE],
    "device": [str, torch.device],
    "n_jobs": [_COUNT, Interval(Integral, None, -1, closed="right"), None],
    "memory": [str, os.PathLike, HasMethods(["cache"]), None],
    "checkpoint": [str, os.PathLike, None],
    "random_state": ["random_state"],
    "verbose": ["verbose"],
}


def check_changeable(estimator: Any) -> None:
    """Check the parameters that may have been changed since the fit."""
    names = "weights", "solver", "solver_max_iter", "solver_tol", "device", "n_jobs"
    params = {name: getattr(estimator, name) for name in names}
    validate_parameter_constraints(CONSTRAINTS, params, type(estimator).__name__)


def as_builtin(params: Mapping[str, Any]) -> dict[str, Any]:
    """Turn numbers into Python's own; NumPy's narrow ones would overflow or spread."""
    numbers = {name: value for name, value in params.items() if isinstance(value, Real)}
    plain = {k: int(v) if isinstance(v, Integral) else float(v) for k, v in numbers.items()}
    return {**params, **plain}


def own_random_state(seed: Any) -> np.random.RandomState:
    """Follow scikit-learn's rules, but leave NumPy's global generator alone for None."""
    return np.random.RandomState() if seed is None else check_random_state(seed)


def draw_seed(random_state: Any) -> int:
    """Return the one integer from which all the randomness of a fit is derived."""
    return int(own_random_state(random_state).randint(2**31 - 1))


def check_device(device: str | torch.device) -> str:
    """Return the name of a device that can compute in float64."""
    automatic = device == "auto"
    if automatic:
        device = "cuda" if torch.cuda.is_available() else "cpu"
    if device == "cpu":
        return "cpu"
    try:
        (probe := torch.ones(1, dtype=torch.float64, device=device)).cpu()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).splitlines()[0][:200]
        if automatic:
            _warn_unusable_gpu(reason)
            return "cpu"
        raise ValueError(
            f"device={str(device)!r} is not available ({reason}). Use device='cpu' or 'auto'."
        ) from error
    # "cuda" means whichever GPU is current. The full name keeps each one's cached chart apart.
    return "cpu" if probe.is_cpu else str(probe.device)


@cache
def _warn_unusable_gpu(reason: str) -> None:
    warnings.warn(
        f"The GPU cannot run torch's kernels ({reason}), so the CPU is used.", stacklevel=4
    )


def check_combination(params: Mapping[str, Any], shape: tuple[int, int], labelled: bool) -> None:
    """Check the parameters against each other and against the data."""
    n_rows, width = shape
    if params["archetypes"] is not None and labelled:
        raise ValueError("Known archetypes have no classes. Leave y out, or set use_labels=False.")
    least = 2 if params["n_archetypes"] == "auto" else params["n_archetypes"]
    if params["archetypes"] is None and least > n_rows:
        raise ValueError(
            f"n_archetypes={params['n_archetypes']!r} is more than the number of rows, "
            f"n_samples={n_rows}. Ask for fewer archetypes, or give more rows."
        )
    if (sides := params["image_shape"]) is not None:
        whole = all(isinstance(side, int | np.integer) and side > 0 for side in sides)
        if len(sides) not in (2, 3) or not whole:
            raise ValueError(f"image_shape must be {_IMAGE_FORMS}; got {sides!r}.")
        if math.prod(sides) != width:
            raise ValueError(
                f"image_shape={sides!r} has {math.prod(sides)} values, but X has {width} features."
            )
    elif params["flow"] == "multiscale":
        raise ValueError(f"flow='multiscale' needs image_shape, as {_IMAGE_FORMS}.")
    elif params["image_shift"] not in ("auto", 0):
        raise ValueError(f"image_shift needs image_shape, as {_IMAGE_FORMS}.")
    if params["hull"] == "arms" and labelled:
        raise ValueError("hull='arms' is for fits without labels. Set use_labels=False.")
    if params["checkpoint"] is not None and not isinstance(params["random_state"], Integral):
        raise ValueError("checkpoint needs an integer random_state, or no fit could resume.")


def with_known_archetypes(params: dict[str, Any], names: list[Any]) -> dict[str, Any]:
    """Check the user's archetypes against the columns of X, and let them set the count."""
    if (given := params["archetypes"]) is None:
        return params
    # Rows of a frame bring its column names along.
    rows = given if isinstance(given, list | tuple) else ()
    of_samples = [list(row.index) for row in rows if hasattr(row, "iloc")]
    named = of_samples or [column_labels(given) or []]
    named = [list(map(storable, labels)) for labels in named if labels != list(range(len(labels)))]
    if named and names == list(range(len(names))):
        warn_unmatched_archetypes(named[0])
    elif any(labels != names for labels in named):
        raise ValueError(
            f"The columns of archetypes must be those of X, in order: {listed(names)}."
        )
    known = check_array(
        tensor_to_numpy(given), dtype=np.float64, copy=True, order="C", input_name="archetypes"
    )
    if known.shape[1] != len(names):
        raise ValueError(f"archetypes has {known.shape[1]} features, but X has {len(names)}.")
    return params | {"archetypes": known, "n_archetypes": len(known)}


def check_own_flow(flow: nn.Module, rows: Samples) -> None:
    """Try the user's flow on a few rows."""
    if not callable(getattr(flow, "inverse", None)):
        raise ValueError(f"The flow {type(flow).__name__} needs an `inverse` method.")
    x = rows.take(np.linspace(0, len(rows) - 1, 8).astype(np.intp))
    with gradients():
        trial: Any = copy.deepcopy(flow).to(x).eval()
        try:
            latent = trial(x)
            if not isinstance(latent, Tensor) or latent.shape != x.shape:
                raise ValueError("The flow must return one tensor, of the shape it was given.")
            miss = (trial.inverse(latent) - x).abs().max()
        except (RuntimeError, IndexError) as error:
            raise ValueError(
                f"The flow failed on {x.dtype} rows of {rows.n_features} features: {error}"
            ) from error
    if not miss <= 1e-3 * x.abs().max():
        raise ValueError("The flow's `inverse` does not undo its `forward`.")
    # Each determinant costs as much as d rows.
    if rows.n_features <= 256:
        with torch.no_grad():
            determinants = torch.stack([autograd_log_abs_det(trial, point) for point in x])
        if not determinants.max() - determinants.min() <= 1e-3:
            raise ValueError("The flow's Jacobian determinant must be the same at every point.")
