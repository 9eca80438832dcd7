"""Check the type, shape and range of everything in a stored model against the rest."""

from __future__ import annotations

import math
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from scipy import sparse
from sklearn.utils._param_validation import validate_parameter_constraints
from torch import Tensor

from rieaa._fitted.model import Model
from rieaa._fitted.star_density import StarDensity
from rieaa._inputs.parameters import CONSTRAINTS
from rieaa.flows._base import Affine, Chain, Foreign, InFloat32, Standardise
from rieaa.flows._image import ChannelsLast, Level, n_passed, squeezed
from rieaa.flows._parity import ParityCoupling
from rieaa.flows._table import CouplingPair, InSubspace
from rieaa.radial import RadialMaps, Star, StarChart

# The estimator's attributes that a file holds, beside its parameters.
_OPTIONAL = {"_sklearn_output_config", "feature_names_in_"}
FITTED = _OPTIONAL | {
    "_model",
    "_labelled",
    "archetypes_",
    "archetype_classes_",
    "archetype_sources_",
    "classes_",
    "hull_",
    "loss_curve_",
    "n_features_in_",
    "n_iter_",
}


def check_contents(contents: dict[str, Any]) -> None:
    """Raise a ValueError that names the first part which does not fit."""
    params, state = contents["params"], contents["state"]
    _require(params.keys() == CONSTRAINTS.keys(), "the list of parameters")
    validate_parameter_constraints(CONSTRAINTS, params, "the model")
    _require(FITTED - _OPTIONAL <= state.keys() <= FITTED, "the list of attributes")
    _require(isinstance(state["_model"], Model), "the model")
    _check_model(state["_model"])
    _check_attributes(state, *state["_model"].archetypes.shape)


def _check_attributes(state: dict[str, Any], count: int, width: int) -> None:
    _require(_is_count(state["n_features_in_"]) and state["n_features_in_"] == width, "the width")
    _require(state["hull_"] in ("flat", "curved", "arms", "star"), "hull_")
    _require(isinstance(state["_labelled"], bool), "the mark of a labelled fit")
    _floats(state["archetypes_"], (count, width), "archetypes_", np.ndarray)
    _floats(state["loss_curve_"], (state["n_iter_"],), "loss_curve_", np.ndarray)
    if "feature_names_in_" in state:
        _require(state["feature_names_in_"].shape == (width,), "feature_names_in_")
    _require(isinstance(state.get("_sklearn_output_config", {}), dict), "the output's setting")

    classes, owners = state["classes_"], state["archetype_classes_"]
    _require(owners.shape == (count,) and (owners[1:] >= owners[:-1]).all(), "archetype_classes_")
    _require(
        owners.dtype == classes.dtype and np.array_equal(np.unique(owners), classes), "classes_"
    )
    sources = state["archetype_sources_"]
    _require(isinstance(sources, sparse.csr_array) and sources.shape[0] == count, "the sources")
    _require((sources.data >= 0).all() and np.allclose(sources.sum(axis=1), 1), "the sources")


def _check_model(model: Model) -> None:
    _floats(model.archetypes, (None, None), "the archetypes")
    width = model.archetypes.shape[1]
    _floats(model.mean, (width,), "the mean", np.ndarray)
    _require(isinstance(model.units, Standardise), "the units")
    _check_flow(model.units, (width,), torch.float64)
    _require(isinstance(model.chart, StarChart), "the chart")
    _check_flow(model.chart.flow, (width,), torch.float64)
    radial = model.chart.radial
    _require(isinstance(radial, RadialMaps), "the radial maps")
    _require(radial.contraction == 0 or _is_positive(radial.contraction), "the contraction")
    if radial.star is not None:
        _check_star(radial.star, width)
    _check_density(model.density, width)


def _check_density(density: Any, width: int) -> None:
    _require(isinstance(density, StarDensity) and _is_positive(density.scale), "the density")
    _check_star(density.star, width)


def _check_star(star: Any, width: int) -> None:
    _require(isinstance(star, Star), "the star")
    _floats(star.axes, (None, width), "the star's axes")
    _require((star.axes.norm(dim=1) - 1).abs().max() < 1e-6, "the star's axes")
    count = len(star.axes)
    _floats(star.across, (count, star.across.shape[1], width), "the star's sections")
    _floats(star.offsets, (count,), "the star's offsets")
    for lengths in (star.off_centre_lengths, star.centred_lengths, star.floors):
        _floats(lengths, (count,), "the star's eigenvalues")
        _require((lengths > 0).all(), "the star's eigenvalues")
    _require((star.offsets.square() <= star.off_centre_lengths).all(), "the star's offsets")
    reliefs = star.floors[:, None] * star.across.square().sum(dim=2)
    _require((reliefs <= 1 + 1e-9).all(), "the star's sections")


def _check_flow(flow: Any, shape: tuple[int, ...], dtype: torch.dtype) -> None:
    """Check a layer that is given rows of a shape: (width,), or (height, width, channels)."""
    size, flat, name = shape[-1], len(shape) == 1, f"a layer ({type(flow).__name__})"
    match flow:
        case Chain():
            for layer in flow.layers:
                _check_flow(layer, shape, dtype)
        case InFloat32():
            _check_flow(flow.inner, shape, torch.float32)
        case Standardise():
            _floats(flow.centre, shape, name, dtype=dtype)
            _require(_is_positive(flow.scale), name)
        case Affine():
            for matrix in (flow.matrix, flow.inverse_matrix):
                _floats(matrix, (size, size), name, dtype=dtype)
            _floats(flow.shift, (size,), name, dtype=dtype)
            _require(flow.n_sites == math.prod(shape[:-1]), name)
        case InSubspace() if flat:
            _floats(flow.directions, (None, size), name, dtype=dtype)
            rank = len(flow.directions)
            _require(rank <= size and _is_positive(flow.rest_scale), name)
            gram = flow.directions @ flow.directions.T
            _require((gram - torch.eye(rank, device="cpu")).abs().max() < 1e-4, name)
            _check_flow(flow.inner, (rank,), dtype)
        case CouplingPair() if flat:
            _require(flow.order.dtype == torch.int64 and _is_count(flow.cut), name)
            _require(sorted(flow.order.tolist()) == list(range(size)), name)
            check_network(flow.there, flow.cut, size - flow.cut, (), dtype)
            check_network(flow.back, size - flow.cut, flow.cut, (), dtype)
        case ChannelsLast() if flat:
            _require(_is_count(flow.channels) and size % flow.channels == 0, name)
        case Level() if flat:
            _require(all(map(_is_count, flow.shape)) and math.prod(flow.shape) == size, name)
            height, width, channels = squeezed(flow.shape)[0]
            _check_flow(flow.transform, (height, width, channels), dtype)
            _check_flow(flow.deeper, (height * width * n_passed(channels),), dtype)
        case ParityCoupling() if not flat:
            _require(type(flow.parity) is int and flow.parity in (0, 1), name)
            check_network(flow, size, size, (3, 3), dtype)
        case Foreign() if flat:
            _floats(flow.probe, shape, name, dtype=dtype)
            _require(callable(getattr(flow.module, "inverse", None)), name)
        case _:
            _require(False, name)


def check_network(
    network: Any, n_in: int, n_out: int, kernel: tuple[int, ...], dtype: torch.dtype
) -> None:
    """Check that a stack of weights and biases leads from one width to another."""
    _require(len(network.weights) == len(network.biases) > 0, "a network's depth")
    for weight, bias in zip(network.weights, network.biases, strict=True):
        _floats(weight, (None, n_in, *kernel), "a network's weights", dtype=dtype)
        n_in = len(weight)
        _floats(bias, (n_in,), "a network's biases", dtype=dtype)
    _require(n_in == n_out, "a network's last layer")


def _floats(
    values: Any,
    shape: tuple[int | None, ...],
    name: str,
    kind: Any = Tensor,
    dtype: torch.dtype = torch.float64,
) -> None:
    """Require finite values of a shape, in which None stands for any positive length."""
    _require(isinstance(values, kind) and values.ndim == len(shape), name)
    _require(values.dtype == (dtype if kind is Tensor else np.float64), name)
    sides = zip(values.shape, shape, strict=True)
    _require(all(side > 0 if wanted is None else side == wanted for side, wanted in sides), name)
    _require((values.isfinite() if kind is Tensor else np.isfinite(values)).all(), name)


def _is_count(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) > 0


def _is_positive(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < math.inf


def _require(sound: Any, name: str) -> None:
    if not sound:
        raise ValueError(f"wrong type, shape or range in {name}")
