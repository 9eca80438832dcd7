"""Checks on parameters and data, all of which run before any training."""

from __future__ import annotations

import copy
import math
import os
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from sklearn.utils import check_array, check_random_state
from sklearn.utils._param_validation import HasMethods, Interval, StrOptions
from sklearn.utils.multiclass import type_of_target
from sklearn.utils.validation import validate_data
from torch import Tensor, nn

from rieaa._learning.rows import Rows, dense
from rieaa._simplex import Array, Indices
from rieaa._tensors import gradients
from rieaa.flows._base import autograd_log_abs_det

_AUTO = StrOptions({"auto"})
_COUNT = Interval(Integral, 1, None, closed="left")
_POSITIVE = Interval(Real, 0, None, closed="neither")
_NON_NEGATIVE = Interval(Real, 0, None, closed="left")

CONSTRAINTS: dict[str, list[Any]] = {
    "n_archetypes": [_COUNT],
    "use_labels": ["boolean"],
    "weights": [StrOptions({"ram", "iso", "relaxed"})],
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

# These are read as they are, and converted a chunk at a time.
_KEPT_DTYPES = [np.float64, np.float32, np.int64, np.int32, np.int16, np.uint16, np.uint8]


def untensored(values: Any) -> Any:
    """Turn a torch tensor into an array, and pass anything else through."""
    if not isinstance(values, Tensor):
        return values
    values = values.detach().cpu().to_dense().resolve_neg()
    return (values.float() if values.dtype == torch.bfloat16 else values).numpy()


def check_data(estimator: Any, X: Any, y: Any = "no_validation", *, reset: bool) -> Any:
    """Validate as scikit-learn does, and add a remedy where its message has none."""
    if np.ma.is_masked(X):
        raise ValueError("X has masked values. Fill them in, with SimpleImputer for example.")
    try:
        return validate_data(
            estimator,
            untensored(X),
            untensored(y),
            reset=reset,
            accept_sparse="csr",
            dtype=_KEPT_DTYPES,
        )
    except ValueError as error:
        if "could not convert" in str(error):
            raise ValueError(
                f"X contains text{_text_columns(X)}: {error}. Drop such columns or encode "
                "them as numbers, with OneHotEncoder for example."
            ) from error
        if "same order" in str(error):
            remedy = "Reorder the columns with X[list(model.feature_names_in_)]."
            raise ValueError(f"{error}{remedy}") from error
        raise


def check_training_data(estimator: Any, X: Any, y: Any) -> tuple[Any, np.ndarray | None, Indices]:
    """Return X, the distinct labels if there are any, and each row's class number."""
    if y is None:
        X = check_data(estimator, X, reset=True)
        return X, None, np.zeros(X.shape[0], dtype=np.intp)
    X, y = check_data(estimator, X, y, reset=True)
    try:
        kind = type_of_target(y, input_name="y")
    except TypeError as error:
        raise ValueError("y has missing labels, or labels of mixed types.") from error
    if kind not in ("binary", "multiclass"):
        raise ValueError(
            f"Unknown label type: {kind}. y must hold class labels; set use_labels=False to "
            "ignore it, as before a regressor."
        )
    return X, *np.unique(y, return_inverse=True)


def check_point(estimator: Any, point: Any) -> Array:
    """Return one row, given flat or as a table of one row, in the shape (1, d)."""
    names = getattr(point, "columns", point.index if hasattr(point, "iloc") else None)
    expected = getattr(estimator, "feature_names_in_", None)
    if names is not None and expected is not None and list(names) != list(expected):
        raise ValueError(f"A point's feature names must be {list(expected)}, in that order.")
    row = dense(untensored(point))
    if row.shape not in ((estimator.n_features_in_,), (1, estimator.n_features_in_)):
        raise ValueError(
            f"A point must be one row of {estimator.n_features_in_} features; got the shape "
            f"{row.shape}."
        )
    return check_array(row.reshape(1, -1))


def finite(results: Array) -> Array:
    """Return results, unless the computation overflowed."""
    if not np.isfinite(results).all():
        raise ValueError("Some rows are so large that the computation overflows on them.")
    return results


def own_random_state(seed: Any) -> np.random.RandomState:
    """Follow scikit-learn's rules, but leave NumPy's global generator alone for None."""
    return np.random.RandomState() if seed is None else check_random_state(seed)


def _text_columns(X: Any) -> str:
    names = [name for name in getattr(X, "columns", ()) if any(isinstance(v, str) for v in X[name])]
    return f" in the columns {names}" if names else ""


def check_device(device: str | torch.device) -> str:
    """Return the name of a device that can compute in float64."""
    if device == "auto":
        return "cuda" if torch.cuda.is_available() else "cpu"
    try:
        torch.ones(1, dtype=torch.float64, device=device).cpu()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).splitlines()[0][:200]
        raise ValueError(
            f"device={str(device)!r} is not available ({reason}). Use device='cpu' or 'auto'."
        ) from error
    return str(device)


def check_combination(params: Mapping[str, Any], shape: tuple[int, int], labelled: bool) -> None:
    """Check the parameters against each other and against the data."""
    n_rows, width = shape
    if params["n_archetypes"] > n_rows:
        raise ValueError(
            f"n_archetypes={params['n_archetypes']} is more than the number of rows, "
            f"n_samples={n_rows}. Ask for fewer archetypes, or give more rows."
        )
    if (sides := params["image_shape"]) is not None:
        if len(sides) not in (2, 3) or not all(
            isinstance(s, int | np.integer) and s > 0 for s in sides
        ):
            raise ValueError(f"image_shape must be (H, W) or (C, H, W); got {sides!r}.")
        if math.prod(sides) != width:
            raise ValueError(
                f"image_shape={sides!r} has {math.prod(sides)} values, but X has {width} features."
            )
    elif params["flow"] == "multiscale":
        raise ValueError("flow='multiscale' needs image_shape, as (H, W) or (C, H, W).")
    elif params["image_shift"] not in ("auto", 0):
        raise ValueError("image_shift needs image_shape, as (H, W) or (C, H, W).")
    if params["hull"] == "arms" and labelled:
        raise ValueError("hull='arms' is for fits without labels. Set use_labels=False.")
    if params["checkpoint"] is not None and not isinstance(params["random_state"], Integral):
        raise ValueError("checkpoint needs an integer random_state, or no fit could resume.")


def check_own_flow(flow: nn.Module, rows: Rows) -> None:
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
                f"The flow failed on {x.dtype} rows of {rows.width} features: {error}"
            ) from error
    if not miss <= 1e-3 * x.abs().max():
        raise ValueError("The flow's `inverse` does not undo its `forward`.")
    # Each determinant costs as much as d rows.
    if rows.width <= 256:
        with torch.no_grad():
            determinants = torch.stack([autograd_log_abs_det(trial, point) for point in x])
        if not determinants.max() - determinants.min() <= 1e-3:
            raise ValueError("The flow's Jacobian determinant must be the same at every point.")
