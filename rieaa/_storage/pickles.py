"""What a pickle of the estimator holds, and how those of version 0.1.0 still open."""

from __future__ import annotations

import importlib
import sys
from typing import Any

from torch import nn

from rieaa._storage import format
from rieaa._storage.nodes import Encoder

# Pickles of version 0.1.0 name classes by module. These modules have moved since.
_MOVED = {
    "rieaa._density": "rieaa._fitted.star_density",
    "rieaa._model": "rieaa._fitted.model",
}
sys.modules.update({old: importlib.import_module(new) for old, new in _MOVED.items()})


def pack(attributes: dict[str, Any]) -> dict[str, Any]:
    """Put the fitted model in the versioned format. The user's own objects stay as they are."""
    packed = format.header() | {"attributes": dict(attributes)}
    if "_model" not in attributes:
        return packed
    modules: list[nn.Module] = []

    def set_aside(module: nn.Module) -> int:
        modules.append(module)
        return len(modules) - 1

    encoder = Encoder(set_aside)
    contents = encoder.encode({"state": {"_model": packed["attributes"].pop("_model")}})
    return packed | {"contents": contents, "arrays": encoder.arrays, "own_flows": modules}


def unpack(packed: dict[str, Any]) -> dict[str, Any]:
    """Undo ``pack``. A pickle of version 0.1.0 holds the attributes themselves."""
    if "rieaa_version" not in packed:
        return format.params_from_1(format.state_from_1(packed) if "_model" in packed else packed)
    format.refuse_newer(packed, f"This pickle, from rieaa {packed['rieaa_version']},")
    if "contents" not in packed:
        return packed["attributes"]
    contents = format.decode(packed["contents"], packed["arrays"], packed["own_flows"].__getitem__)
    return packed["attributes"] | contents["state"]
