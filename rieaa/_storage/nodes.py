"""Turn values into a tree of JSON with arrays beside it, and back.

Decoding builds only the types listed here, by name, so a file can run no code and does not
depend on where in the package a class lives.
"""

from __future__ import annotations

import copy
import os
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor, nn

from rieaa._fitted.class_head import (
    Calibration,
    ClassHead,
    Convolutions,
    Directions,
    Ensemble,
    SoftClip,
)
from rieaa._fitted.constraints import Constraints
from rieaa._fitted.gaussians import Gaussians
from rieaa._fitted.model import Model
from rieaa._fitted.star_density import StarDensity
from rieaa._inputs.containers import tensor_to_numpy
from rieaa._numerics.factors import Factors
from rieaa._numerics.tree import Tree
from rieaa._storage.archive import Arrays
from rieaa.flows._base import Affine, Chain, Foreign, InFloat32, LearnedAffine, Standardise
from rieaa.flows._image import ChannelsLast, Level
from rieaa.flows._light import EvenSides
from rieaa.flows._parity import ParityCoupling
from rieaa.flows._table import CouplingPair, InSubspace, Perceptron
from rieaa.radial import RadialMaps, Star, StarChart

# Each type's name in the file, and the attributes that its constructor takes back. After a colon,
# an array has a letter for each axis. In one node a letter is one size, and d is the rows' width.
# A plus marks positive values.
_MODEL = "units chart archetypes:kd density mean:d limits:2d factors head calibration"
_LENGTHS = "off_centre_lengths:b+ centred_lengths:b+"
_TYPES: dict[str, tuple[type, str]] = {
    "model_4": (Model, f"{_MODEL} constraints structure"),
    "tree": (Tree, "parents:e lengths:e+"),
    "constraints": (Constraints, "bounds:2d relations:rd totals:r slack:r+"),
    "factors": (Factors, "loadings:rd noise:d+ ranges:2d"),
    "lift_4": (ClassHead, "clip stem weight:dc bias:c ensemble radius:+"),
    "directions": (Directions, "matrix:dr"),
    "softened": (SoftClip, "centre:d reach:d+ gain:d"),
    "convolutions_4": (Convolutions, "shape weights:oiss biases:o channels_last"),
    "committee": (Ensemble, "weights:nio biases:n1o"),
    "calibration_3": (Calibration, "floor:+ power:+"),
    "gaussians": (Gaussians, "shares:g+ means:gd directions:rd whitening:grr rest_variances:g+"),
    "density": (StarDensity, "star scale:+"),
    "chart": (StarChart, "flow radial"),
    "radial_maps": (RadialMaps, "star contraction"),
    "star": (Star, f"axes:bd offsets:b {_LENGTHS} across:brd floors:b+"),
    "chain": (Chain, "layers"),
    "in_float32": (InFloat32, "inner"),
    "standardise": (Standardise, "centre:d scale:+"),
    "affine": (Affine, "matrix:cc shift:c n_sites"),
    "learned_affine": (LearnedAffine, "order:c n_sites start"),
    "in_subspace": (InSubspace, "directions:rd inner rest_scale:+"),
    "coupling_pair": (CouplingPair, "order:r cut there back"),
    "perceptron": (Perceptron, "weights:oi biases:o"),
    "channels_last": (ChannelsLast, "channels"),
    "level": (Level, "shape transform deeper"),
    "even_sides": (EvenSides, "shape inner"),
    "parity_coupling": (ParityCoupling, "parity weights:oi33 biases:o"),
    "foreign": (Foreign, "module probe:d"),
}
_BIT_GENERATORS = ("MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64")


def _types(old: bool) -> dict[str, tuple[type, str]]:
    if not old:
        return _TYPES
    from rieaa._legacy.formats import TYPES

    return TYPES


def layout_of(value: Any) -> tuple[str | None, dict[str, str]]:
    """Return the name of a value's type, and the axes of each attribute that is stored."""
    for name, (kind, fields) in _types(old="._legacy." in type(value).__module__).items():
        if type(value) is kind:
            return name, dict(field.partition(":")[::2] for field in fields.split())
    return None, {}


def plain_parameters(params: dict[str, Any]) -> dict[str, Any]:
    """Replace parameters that are valid, but of a type that no file holds, by their like."""
    plain = dict(params)
    if params["image_shape"] is not None and not isinstance(params["image_shape"], list):
        plain["image_shape"] = tuple(map(int, params["image_shape"]))
    if params["archetypes"] is not None:
        plain["archetypes"] = np.array(tensor_to_numpy(params["archetypes"]), dtype=np.float64)
    if hasattr(params["memory"], "cache"):
        location = getattr(params["memory"], "location", None)
        plain["memory"] = location if isinstance(location, str | os.PathLike) else None
    random = params["random_state"]
    if isinstance(random, np.random.RandomState) and _generator_of(random) not in _BIT_GENERATORS:
        plain["random_state"] = int(copy.deepcopy(random).randint(2**31 - 1))
    return plain


def _generator_of(random: Any) -> str:
    return random.get_state(legacy=False)["bit_generator"]


class Encoder:
    """Collects arrays while encoding. ``own_flow`` says what stands for a user's module."""

    def __init__(self, own_flow: Callable[[nn.Module], Any]) -> None:
        self.arrays: Arrays = {}
        self.own_flow = own_flow

    def encode(self, value: Any) -> Any:
        """Return JSON for a value."""
        if isinstance(value, bool | np.bool_):
            return bool(value)
        if value is None or isinstance(value, str):
            return value
        if isinstance(value, Real):
            return int(value) if isinstance(value, Integral) else float(value)
        if isinstance(value, os.PathLike):
            return os.fsdecode(value)
        if isinstance(value, torch.device):
            return str(value)
        if isinstance(value, list | nn.ModuleList | nn.ParameterList):
            return [self.encode(item) for item in value]
        kind, *parts = self._split(value)
        return {"type": kind, "parts": self.encode(parts)}

    def _split(self, value: Any) -> tuple[Any, ...]:
        if isinstance(value, np.ndarray):
            if value.dtype.hasobject:
                return "objects", *value
            self.arrays[key := f"array_{len(self.arrays)}"] = np.asarray(value)
            return "array", key
        if isinstance(value, Tensor):
            tensor = value.detach().cpu()
            return "tensor", (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy()
        if isinstance(value, tuple):
            return "tuple", *value
        if isinstance(value, dict):
            return "dict", *map(list, value.items())
        if isinstance(value, sparse.csr_array):
            return "sparse", (value.data, value.indices, value.indptr), value.shape
        if isinstance(value, np.random.RandomState):
            return "random_state", value.get_state(legacy=False)
        name, fields = layout_of(value)
        if name is not None:
            return name, *(getattr(value, field) for field in fields)
        if isinstance(value, nn.Module):
            return "own_flow", self.own_flow(value)
        raise TypeError(f"A value of type {type(value).__name__} cannot be saved: {value!r}.")


class Decoder:
    """Uses up arrays while decoding, so that a small file cannot build a large model."""

    def __init__(self, arrays: Arrays, own_flow: Callable[[Any], nn.Module]) -> None:
        self.arrays, self.own_flow = arrays, own_flow

    def decode(self, value: Any) -> Any:
        """Undo ``Encoder.encode``."""
        if isinstance(value, list):
            return [self.decode(item) for item in value]
        if not isinstance(value, dict):
            return value
        match value["type"], self.decode(value["parts"]):
            case "array", [name]:
                return np.array(self.arrays.pop(name))
            case "objects", [*items] if all(isinstance(item, str | Real) for item in items):
                return np.array(items, dtype=object)
            case "tensor", [array]:
                return torch.from_numpy(np.array(array.view(np.ndarray)))
            case "tuple", [*items]:
                return tuple(items)
            case "dict", [*pairs]:
                return dict(pairs)
            case "sparse", [(_, _, _) as arrays, (_, _) as shape]:
                return _sparse(arrays, shape)
            case "random_state", [*state]:
                return _random_state(state)
            case "own_flow", [stored]:
                return self.own_flow(stored)
            # Given None, this constructor would allocate a size that no array vouches for.
            case name, [*parts] if name != "learned_affine" or parts[-1] is not None:
                kind, fields = _types(old=name not in _TYPES)[name]
                # Format 1 ends a model at the mean.
                if len(parts) == len(fields.split()) or (name, len(parts)) == ("model", 5):
                    return kind(*parts)
        raise ValueError(f"a node of type {value['type']!r} is malformed")


def _sparse(arrays: tuple[np.ndarray, ...], shape: tuple[int, int]) -> sparse.csr_array:
    """Build a matrix. scipy's compiled code trusts its indices, and crashes on wrong ones."""
    values, columns, starts = arrays
    sound = values.dtype == np.float64 and columns.dtype.kind == starts.dtype.kind == "i"
    if not sound or starts[-1] != len(values) or (starts[1:] < starts[:-1]).any():
        raise ValueError("a sparse matrix has wrong types or row pointers")
    matrix = sparse.csr_array(arrays, shape)
    matrix.check_format(full_check=True)
    return matrix


def _random_state(parts: list[Any]) -> np.random.RandomState:
    # Version 1 holds the five parts of a Mersenne Twister's state; later ones, a dictionary.
    state: Any = parts[0] if len(parts) == 1 else tuple(parts)
    name = state["bit_generator"] if len(parts) == 1 else parts[0]
    if name not in _BIT_GENERATORS:
        raise ValueError(f"the random generator {name!r} is unknown")
    random: Any = np.random.RandomState(getattr(np.random, name)())
    random.set_state(state)
    # NumPy would read outside the generator's buffer.
    state = random.get_state(legacy=False)
    if not 0 <= state["state"].get("pos", 0) <= 624 or state.get("buffer_pos", 0) < 0:
        raise ValueError("a random generator's position is out of range")
    return random
