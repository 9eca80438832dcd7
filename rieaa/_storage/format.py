"""The files that ``save`` writes and ``load`` reads.

A file is a NumPy ``.npz`` archive without pickled entries. Its entry ``metadata`` is JSON in UTF-8,
which holds the ``header``, the ``contents``, and a SHA-256 ``checksum`` of everything else.

``contents`` has the estimator's ``params``, its fitted ``state``, its ``requests`` for metadata
routing, and a ``witness`` of its flow. Each value is either plain JSON, or a *node* of the form
``{"type": ..., "parts": [...]}``. ``encoding`` defines the nodes for arrays and containers, and
``nodes`` those for the package's classes. ``rieaa._legacy.formats`` has the earlier versions.
"""

from __future__ import annotations

import copy
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rieaa._files import archive
from rieaa._fitted.model import Model
from rieaa._inputs.containers import as_numpy
from rieaa._inputs.seeds import draw_seed
from rieaa._numerics.tensors import without_gradients
from rieaa._parameters import CONSTRAINTS
from rieaa._storage.checks import STORED_ATTRIBUTES, check_contents
from rieaa._storage.encoding import BIT_GENERATORS, Decoder, Encoder
from rieaa._version import __version__

FORMAT = "rieaa"
VERSION = 7

# Building and running a model from damaged contents can raise any of these.
_DAMAGE_ERRORS = (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RuntimeError)

# The witness is the flow's output on this many archetypes.
_N_WITNESS_ARCHETYPES = 4
# These allow for the rounding of float32 and of other machines, but not for other code.
_WITNESS_RTOL = 1e-3
_WITNESS_ATOL = 1e-6


class _NeedsFlowError(Exception):
    """The file is intact, but the caller's flow is missing or does not suit it."""


def header() -> dict[str, Any]:
    """Return what files and pickles say about their origin."""
    return {"format": FORMAT, "version": VERSION, "rieaa_version": __version__}


def refuse_newer(metadata: dict[str, Any], name: str) -> None:
    """Tell the user to upgrade, if a later release wrote the file or pickle called ``name``."""
    if metadata["version"] > VERSION:
        raise ValueError(
            f"{name} has format version {metadata['version']}, newer than the version "
            f"{VERSION} that this release reads. Upgrade rieaa."
        )


def write(path: Path, attributes: dict[str, Any], requests: dict[str, Any]) -> None:
    """Save an estimator's ``__dict__`` and its metadata requests."""
    params = _storable_params({name: attributes[name] for name in CONSTRAINTS})
    state = {name: value for name, value in attributes.items() if name in STORED_ATTRIBUTES}
    witness = _witness(state["_model"])
    check_contents(params, state)
    encoder = Encoder(encode_own_flow=lambda module: module.state_dict())
    contents = encoder.encode(
        {"params": params, "state": state, "requests": requests, "witness": witness}
    )
    archive.write(path, header() | {"contents": contents}, encoder.arrays)


def read(path: Path, flow: nn.Module | None) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the attributes and the requests that ``write`` was given.

    ``flow`` supplies the code of the user's own flow, if the model has one.
    """
    metadata, arrays = _read_archive(path)
    refuse_newer(metadata, str(path))
    try:
        contents = _decode_file(metadata, arrays, flow)
        check_contents(contents["params"], contents["state"])
        if flow is not None and contents["witness"] is not None:
            _check_same_flow(contents["state"]["_model"], contents["witness"])
        return contents["params"] | contents["state"], contents["requests"]
    except _NeedsFlowError as error:
        raise ValueError(f"{path} was fitted with your own flow. {error}") from error
    except _DAMAGE_ERRORS as error:
        raise ValueError(f"{path} is a damaged rieaa model file: {error!r}.") from error


@without_gradients()
def decode(
    encoded: Any, arrays: archive.Arrays, decode_own_flow: Callable[[Any], nn.Module]
) -> dict[str, Any]:
    """Rebuild the contents of a file or a pickle, which must use each array exactly once."""
    decoder = Decoder(arrays, decode_own_flow)
    contents = decoder.decode(encoded)
    if decoder.unused_arrays:
        raise ValueError(f"nothing refers to {sorted(decoder.unused_arrays)}")
    model = contents["state"]["_model"]
    model.chart.requires_grad_(False)
    if model.head is not None:
        model.head.requires_grad_(False)
    return contents


def _storable_params(params: dict[str, Any]) -> dict[str, Any]:
    """Replace each parameter that is valid, but of a type that no file holds, by an equivalent."""
    storable = dict(params)
    if params["image_shape"] is not None and not isinstance(params["image_shape"], list):
        storable["image_shape"] = tuple(int(size) for size in params["image_shape"])
    if np.ndim(params["series_shape"]) > 0 and not isinstance(params["series_shape"], list):
        storable["series_shape"] = tuple(int(size) for size in params["series_shape"])
    if params["archetypes"] is not None:
        storable["archetypes"] = np.array(as_numpy(params["archetypes"]), dtype=np.float64)
    if hasattr(params["memory"], "cache"):
        location = getattr(params["memory"], "location", None)
        storable["memory"] = location if isinstance(location, str | os.PathLike) else None
    if _has_unknown_bit_generator(params["random_state"]):
        storable["random_state"] = draw_seed(copy.deepcopy(params["random_state"]))
    return storable


def _has_unknown_bit_generator(random_state: object) -> bool:
    if not isinstance(random_state, np.random.RandomState):
        return False
    return random_state.get_state(legacy=False)["bit_generator"] not in BIT_GENERATORS


def _read_archive(path: Path) -> tuple[dict[str, Any], archive.Arrays]:
    """Return the metadata and the arrays of a file that names this format and a version."""
    try:
        metadata, arrays = archive.read(path)
        version = metadata.get("version")
        if metadata.get("format") != FORMAT or type(version) is not int or version < 1:
            raise ValueError("it names no known format")
    except ValueError as error:
        raise ValueError(
            f"{path} is not a rieaa model file, or it is truncated or damaged: {error}."
        ) from error
    return metadata, arrays


def _decode_file(
    metadata: dict[str, Any], arrays: archive.Arrays, flow: nn.Module | None
) -> dict[str, Any]:
    """Verify a file of any version, and return its contents as the current version has them."""
    decode_own_flow = partial(_copy_with_weights, flow)
    if metadata["version"] == VERSION:
        archive.verify(metadata, arrays)
        return decode(metadata["contents"], arrays, decode_own_flow)

    from rieaa._legacy import formats

    if formats.has_checksum(metadata):
        archive.verify(metadata, arrays)
    return formats.upgraded_contents(decode(metadata["contents"], arrays, decode_own_flow))


def _copy_with_weights(flow: nn.Module | None, weights: dict[str, Any]) -> nn.Module:
    """Return a copy of the user's flow that has the stored weights, in their precision."""
    if flow is None:
        raise _NeedsFlowError("Pass a module of the same architecture: load(path, flow=...).")
    module = copy.deepcopy(flow).cpu().eval()
    # A state dictionary may also hold values that are not tensors.
    dtypes = [getattr(value, "dtype", None) for value in weights.values()]
    dtype = torch.float32 if torch.float32 in dtypes else torch.float64
    try:
        module.to(dtype).load_state_dict(weights)
    except RuntimeError as error:
        raise _NeedsFlowError(f"The given flow does not match it: {error}") from error
    return module


@without_gradients()
def _witness(model: Model) -> Tensor:
    """Return an output of the flow, by which a flow with other code is noticed on loading."""
    return model.chart.flow(model.archetypes[:_N_WITNESS_ARCHETYPES])


def _check_same_flow(model: Model, witness: Tensor) -> None:
    difference = (_witness(model) - witness).norm()
    if not difference <= _WITNESS_RTOL * witness.norm() + _WITNESS_ATOL:
        raise _NeedsFlowError("The given flow takes its weights, but computes something else.")
