"""The saved-model format: an .npz archive of arrays, with one entry of JSON that places them.

Loading builds only the types listed here, by name, so a file can run no code and does not
depend on where in the package a class lives.
"""

from __future__ import annotations

import copy
import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor, nn

from rieaa._density import StarDensity
from rieaa._files import write_arrays
from rieaa._model import Model
from rieaa.flows._base import Affine, Chain, Foreign, InFloat32, Standardise
from rieaa.flows._image import ChannelsLast, Level
from rieaa.flows._parity import ParityCoupling
from rieaa.flows._table import CouplingPair, InSubspace, Perceptron
from rieaa.radial import RadialMaps, Star, StarChart

FORMAT, VERSION = "rieaa", 1

# The estimator's attributes that a file holds, beside its parameters.
FITTED = {
    "_model",
    "_labelled",
    "_sklearn_output_config",
    "archetypes_",
    "archetype_classes_",
    "archetype_sources_",
    "classes_",
    "feature_names_in_",
    "hull_",
    "loss_curve_",
    "n_features_in_",
    "n_iter_",
}

# Each type's name in the file, and the attributes that its constructor takes back.
_TYPES: dict[str, tuple[type, str]] = {
    "model": (Model, "units chart archetypes density mean"),
    "density": (StarDensity, "star scale"),
    "chart": (StarChart, "flow radial"),
    "radial_maps": (RadialMaps, "star contraction"),
    "star": (Star, "axes offsets off_centre_lengths centred_lengths across floors"),
    "chain": (Chain, "layers"),
    "in_float32": (InFloat32, "inner"),
    "standardise": (Standardise, "centre scale"),
    "affine": (Affine, "matrix shift n_sites"),
    "in_subspace": (InSubspace, "directions inner rest_scale"),
    "coupling_pair": (CouplingPair, "order cut there back"),
    "perceptron": (Perceptron, "weights biases"),
    "channels_last": (ChannelsLast, "channels"),
    "level": (Level, "shape transform deeper"),
    "parity_coupling": (ParityCoupling, "parity weights biases"),
    "foreign": (Foreign, "module probe"),
}
_NAMES = {kind: name for name, (kind, _) in _TYPES.items()}
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, NotImplementedError)
_NONSENSE = (ValueError, KeyError, TypeError, AttributeError, IndexError, RuntimeError)


class _NeedsFlowError(Exception):
    """The file is sound, but the caller's flow is missing or does not suit it."""


def write(path: Path, params: dict[str, Any], state: dict[str, Any]) -> None:
    """Save an estimator's parameters and fitted attributes."""
    arrays: dict[str, np.ndarray] = {}
    params = params | {"memory": getattr(params["memory"], "location", params["memory"])}
    contents = _encode({"params": params, "state": state}, arrays)
    metadata = json.dumps({"format": FORMAT, "version": VERSION, "contents": contents})
    write_arrays(path, {"metadata": np.frombuffer(metadata.encode(), dtype=np.uint8), **arrays})


def read(path: Path, flow: nn.Module | None) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return what ``write`` was given."""
    with path.open("rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            metadata = json.loads(arrays["metadata"].tobytes())
            if metadata["format"] != FORMAT:
                raise KeyError(metadata["format"])
            newer = metadata["version"] > VERSION
        except _DAMAGE + _NONSENSE as error:
            raise ValueError(
                f"{path} is not a rieaa model file, or it is truncated or damaged."
            ) from error
    if newer:
        raise ValueError(
            f"{path} has format version {metadata['version']}, newer than the version "
            f"{VERSION} that this release reads. Upgrade rieaa."
        )
    try:
        with torch.inference_mode(False):
            contents = _decode(metadata["contents"], arrays, flow)
        state = contents["state"]
        state["_model"].chart.requires_grad_(False)
        return contents["params"], {name: state[name] for name in FITTED & state.keys()}
    except _NeedsFlowError as error:
        raise ValueError(f"{path} was fitted with your own flow. {error}") from error
    except _NONSENSE as error:
        raise ValueError(f"{path} is a damaged rieaa model file: {error!r}.") from error


def _encode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """Return JSON for a value, moving its arrays into ``arrays``."""

    def node(kind: str, *parts: Any) -> dict[str, Any]:
        return {"type": kind, "parts": [_encode(part, arrays) for part in parts]}

    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, os.PathLike | torch.device):
        return str(value)
    if isinstance(value, np.ndarray):
        if value.dtype == object:
            return node("objects", *value)
        arrays[key := f"array_{len(arrays)}"] = value
        return node("array", key)
    if isinstance(value, Tensor):
        return node("tensor", value.detach().cpu().numpy())
    if isinstance(value, list | nn.ModuleList | nn.ParameterList):
        return [_encode(item, arrays) for item in value]
    if isinstance(value, tuple):
        return node("tuple", *value)
    if isinstance(value, dict):
        return node("dict", *map(list, value.items()))
    if isinstance(value, sparse.csr_array):
        return node("sparse", (value.data, value.indices, value.indptr), value.shape)
    if isinstance(value, np.random.RandomState):
        return node("random_state", *value.get_state())
    if type(value) in _NAMES:
        name = _NAMES[type(value)]
        return node(name, *(getattr(value, field) for field in _TYPES[name][1].split()))
    if isinstance(value, nn.Module):
        return node("own_flow", value.state_dict())
    raise TypeError(f"A value of type {type(value).__name__} cannot be saved: {value!r}.")


def _decode(value: Any, arrays: dict[str, np.ndarray], flow: nn.Module | None) -> Any:
    if isinstance(value, list):
        return [_decode(item, arrays, flow) for item in value]
    if not isinstance(value, dict):
        return value
    parts = _decode(value["parts"], arrays, flow)
    match value["type"]:
        case "array":
            return arrays[parts[0]]
        case "objects":
            return np.array(parts, dtype=object)
        case "tensor":
            return torch.from_numpy(parts[0].copy())
        case "tuple":
            return tuple(parts)
        case "dict":
            return dict(parts)
        case "sparse":
            return sparse.csr_array(*parts)
        case "random_state":
            random = np.random.RandomState()
            random.set_state(tuple(parts))
            return random
        case "own_flow":
            return _filled(flow, parts[0])
    return _TYPES[value["type"]][0](*parts)


def _filled(flow: nn.Module | None, weights: dict[str, Tensor]) -> nn.Module:
    if flow is None:
        raise _NeedsFlowError("Pass a module of the same architecture: load(path, flow=...).")
    filled = copy.deepcopy(flow).cpu().eval()
    coarse = any(tensor.dtype == torch.float32 for tensor in weights.values())
    try:
        filled.to(torch.float32 if coarse else torch.float64).load_state_dict(weights)
    except RuntimeError as error:
        raise _NeedsFlowError(f"The given flow does not match it: {error}") from error
    return filled
