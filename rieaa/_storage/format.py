"""The versions of the saved-model format, and its files."""

from __future__ import annotations

import copy
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from rieaa._fitted.model import Model
from rieaa._inputs.parameters import CONSTRAINTS
from rieaa._numerics.tensors import without_gradients
from rieaa._storage import archive
from rieaa._storage.checks import FITTED, check_contents
from rieaa._storage.nodes import Decoder, Encoder, plain_parameters
from rieaa._version import __version__

FORMAT, VERSION = "rieaa", 5
_NONSENSE = (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RuntimeError)


class _NeedsFlowError(Exception):
    """The file is sound, but the caller's flow is missing or does not suit it."""


def header() -> dict[str, Any]:
    """Return what files and pickles say about their origin."""
    return {"format": FORMAT, "version": VERSION, "rieaa_version": __version__}


def refuse_newer(metadata: dict[str, Any], name: str) -> None:
    """Tell the user to upgrade, if a later release wrote this."""
    if metadata["version"] > VERSION:
        raise ValueError(
            f"{name} has format version {metadata['version']}, newer than the version "
            f"{VERSION} that this release reads. Upgrade rieaa."
        )


def write(path: Path, attributes: dict[str, Any], requests: dict[str, Any]) -> None:
    """Save an estimator's parameters, fitted attributes and metadata requests."""
    contents = {
        "params": plain_parameters({name: attributes[name] for name in CONSTRAINTS}),
        "state": {name: value for name, value in attributes.items() if name in FITTED},
        "requests": requests,
        "witness": _witness(attributes["_model"]),
    }
    check_contents(contents)
    encoder = Encoder(lambda module: module.state_dict())
    archive.write(path, header() | {"contents": encoder.encode(contents)}, encoder.arrays)


def read(path: Path, flow: nn.Module | None) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the attributes and the requests that ``write`` was given."""
    try:
        metadata, arrays = archive.read(path)
        version = metadata.get("version")
        if metadata.get("format") != FORMAT or type(version) is not int or version < 1:
            raise ValueError("it names no known format")
    except ValueError as error:
        raise ValueError(
            f"{path} is not a rieaa model file, or it is truncated or damaged: {error}."
        ) from error
    refuse_newer(metadata, str(path))
    try:
        if metadata.keys() != {"format", "version", "contents"} or version > 1:
            archive.verify(metadata, arrays)
        contents = decode(metadata["contents"], arrays, lambda weights: _filled(flow, weights))
        if version < VERSION:
            from rieaa._legacy.formats import upgraded_params, upgraded_state

            contents["params"] = upgraded_params(contents["params"])
            contents["state"] = upgraded_state(contents["state"])
        check_contents(contents)
        if flow is not None and version > 1:
            _check_same_flow(contents["state"]["_model"], contents["witness"])
    except _NeedsFlowError as error:
        raise ValueError(f"{path} was fitted with your own flow. {error}") from error
    except _NONSENSE as error:
        raise ValueError(f"{path} is a damaged rieaa model file: {error!r}.") from error
    return contents["params"] | contents["state"], contents.get("requests", {})


@without_gradients()
def decode(tree: Any, arrays: archive.Arrays, own_flow: Callable[[Any], nn.Module]) -> Any:
    """Rebuild contents that hold a fitted state, using each array exactly once."""
    decoder = Decoder(dict(arrays), own_flow)
    contents = decoder.decode(tree)
    if decoder.arrays:
        raise ValueError(f"nothing refers to {sorted(decoder.arrays)}")
    model = contents["state"]["_model"]
    nn.ModuleList([model.chart, model.head]).requires_grad_(False)
    return contents


@without_gradients()
def _witness(model: Model) -> Tensor:
    """Return something that the flow computes, by which the right code can be recognised."""
    return model.chart.flow(model.archetypes[:4])


def _check_same_flow(model: Model, witness: Tensor) -> None:
    if not (_witness(model) - witness).norm() <= 1e-3 * witness.norm() + 1e-6:
        raise _NeedsFlowError("The given flow takes its weights, but computes something else.")


def _filled(flow: nn.Module | None, weights: dict[str, Any]) -> nn.Module:
    if flow is None:
        raise _NeedsFlowError("Pass a module of the same architecture: load(path, flow=...).")
    filled = copy.deepcopy(flow).cpu().eval()
    coarse = any(getattr(tensor, "dtype", None) == torch.float32 for tensor in weights.values())
    try:
        filled.to(torch.float32 if coarse else torch.float64).load_state_dict(weights)
    except RuntimeError as error:
        raise _NeedsFlowError(f"The given flow does not match it: {error}") from error
    return filled
