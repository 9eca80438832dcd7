"""Turn values into a tree of JSON with arrays beside it, and back.

None, booleans, numbers, strings and lists are JSON's own. Any other value becomes a *node*,
``{"type": name, "parts": [...]}``, whose parts are encoded in turn. The names are those of a few
general types, which this module knows, and those of the table in ``nodes``.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor, nn

from rieaa._files.archive import Arrays
from rieaa._storage.nodes import STORED_TYPES, stored_type_of

# The bit generators of NumPy whose state a file can hold.
BIT_GENERATORS = ("MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64")
# The number of words in the state of MT19937.
_MERSENNE_TWISTER_WORDS = 624


class Encoder:
    """Encodes values, and collects their ``arrays``.

    No file can hold the code of a user's module. ``encode_own_flow`` returns what stands for one.
    """

    def __init__(self, encode_own_flow: Callable[[nn.Module], object]) -> None:
        self.arrays: Arrays = {}
        self._encode_own_flow = encode_own_flow

    def encode(self, value: object) -> Any:
        """Return the JSON for a value."""
        if value is None or isinstance(value, str):
            return value
        if isinstance(value, bool | np.bool_):
            return bool(value)
        if isinstance(value, Integral):
            return int(value)
        if isinstance(value, Real):
            return float(value)
        if isinstance(value, os.PathLike):
            return os.fsdecode(value)
        if isinstance(value, torch.device):
            return str(value)
        if isinstance(value, list | nn.ModuleList | nn.ParameterList):
            return [self.encode(item) for item in value]
        name, parts = self._name_and_parts(value)
        return {"type": name, "parts": self.encode(parts)}

    def _name_and_parts(self, value: Any) -> tuple[str, list[Any]]:
        if isinstance(value, np.ndarray):
            if value.dtype.hasobject:
                return "objects", list(value)
            key = f"array_{len(self.arrays)}"
            self.arrays[key] = np.asarray(value)
            return "array", [key]
        if isinstance(value, Tensor):
            tensor = value.detach().cpu()
            if tensor.dtype == torch.bfloat16:  # NumPy has no such dtype.
                tensor = tensor.float()
            return "tensor", [tensor.numpy()]
        if isinstance(value, bytes):
            return "bytes", [value.hex()]
        if isinstance(value, tuple):
            return "tuple", list(value)
        if isinstance(value, dict):
            return "dict", [list(pair) for pair in value.items()]
        if isinstance(value, sparse.csr_array):
            return "sparse", [(value.data, value.indices, value.indptr), value.shape]
        if isinstance(value, np.random.RandomState):
            return "random_state", [value.get_state(legacy=False)]
        stored_type = stored_type_of(value)
        if stored_type is not None:
            name, layout = stored_type
            return name, [getattr(value, attribute) for attribute in layout.attributes]
        if isinstance(value, nn.Module):
            return "own_flow", [self._encode_own_flow(value)]
        raise TypeError(f"A value of type {type(value).__name__} cannot be saved: {value!r}.")


class Decoder:
    """Undoes an ``Encoder``, without trusting what it is given.

    Each array can be used only once, so that a small file cannot build a large model.
    ``decode_own_flow`` returns the user's module for what stands for it.
    """

    def __init__(self, arrays: Arrays, decode_own_flow: Callable[[Any], nn.Module]) -> None:
        self.unused_arrays = dict(arrays)
        self._decode_own_flow = decode_own_flow

    def decode(self, encoded: Any) -> Any:
        """Return the value that some JSON stands for."""
        if isinstance(encoded, list):
            return [self.decode(item) for item in encoded]
        if isinstance(encoded, dict):
            return self._build(encoded["type"], self.decode(encoded["parts"]))
        return encoded

    def _build(self, name: str, parts: Any) -> Any:
        match name, parts:
            case "array", [key]:
                return np.array(self.unused_arrays.pop(key))
            case "objects", [*items] if all(isinstance(item, str | Real) for item in items):
                return np.array(items, dtype=object)
            case "tensor", [array]:
                # Only an array has ``view``, so nothing else is converted.
                return torch.from_numpy(np.array(array.view(np.ndarray)))
            case "bytes", [str(digits)]:
                return bytes.fromhex(digits)
            case "tuple", [*items]:
                return tuple(items)
            case "dict", [*pairs]:
                return dict(pairs)
            case "sparse", [(data, indices, indptr), (n_rows, n_columns)]:
                return _build_sparse(data, indices, indptr, (n_rows, n_columns))
            case "random_state", [state]:
                return _build_random_state(state)
            case "own_flow", [stored]:
                return self._decode_own_flow(stored)
            case "learned_affine", [_, _, None]:
                # Without a start, its constructor would allocate more than the file holds.
                raise _malformed(name)
            case _, [*_] if name in STORED_TYPES:
                layout = STORED_TYPES[name]
                if len(parts) == len(layout.attributes):
                    return layout.cls(*parts)
            case _, [*_]:
                return _build_old_node(name, parts)
        raise _malformed(name)


def _build_old_node(name: str, parts: list[Any]) -> Any:
    """Build a node that only an earlier version of the format could have written."""
    from rieaa._legacy import formats

    if name == "random_state":
        return _build_random_state(formats.upgraded_random_state(parts))
    node = formats.old_node(name, parts)
    if node is None:
        raise _malformed(name)
    return node


def _build_sparse(
    data: np.ndarray, indices: np.ndarray, indptr: np.ndarray, shape: tuple[int, int]
) -> sparse.csr_array:
    """Build a CSR matrix. SciPy's compiled code trusts its indices, and crashes on wrong ones."""
    right_dtypes = data.dtype == np.float64 and indices.dtype.kind == indptr.dtype.kind == "i"
    if not right_dtypes or indptr[-1] != len(data) or (indptr[1:] < indptr[:-1]).any():
        raise ValueError("a sparse matrix has wrong types or row pointers")
    matrix = sparse.csr_array((data, indices, indptr), shape)
    matrix.check_format(full_check=True)
    return matrix


def _build_random_state(state: Any) -> np.random.RandomState:
    name = state["bit_generator"]
    if name not in BIT_GENERATORS:
        raise ValueError(f"the random generator {name!r} is unknown")
    random_state = np.random.RandomState(getattr(np.random, name)())
    random_state.set_state(state)
    # NumPy does not check these positions, and would read outside the generator's buffer.
    accepted: Any = random_state.get_state(legacy=False)
    position = accepted["state"].get("pos", 0)
    if not 0 <= position <= _MERSENNE_TWISTER_WORDS or accepted.get("buffer_pos", 0) < 0:
        raise ValueError("a random generator's position is out of range")
    return random_state


def _malformed(name: str) -> ValueError:
    return ValueError(f"a node of type {name!r} is malformed")
