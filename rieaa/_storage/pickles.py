"""What a pickle of the estimator holds."""

from __future__ import annotations

import importlib
import pkgutil
import sys
from typing import Any

from torch import nn

from rieaa._storage import format
from rieaa._storage.nodes import Encoder

# Pickles of version 0.1.0 name classes by module. These have moved since, and must be
# found before any code of ours can tell that a pickle is old.
_MOVED = {
    "rieaa._density": "rieaa._fitted.star_density",
    "rieaa._model": "rieaa._fitted.model",
}
sys.modules.update({old: importlib.import_module(new) for old, new in _MOVED.items()})


class PublicName:
    """Stands in for the estimator's class, so that no pickle names a private module."""

    def __reduce__(self) -> tuple[Any, ...]:
        return pkgutil.resolve_name, ("rieaa:RiemannianArchetypalAnalysis",)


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
    attributes, version = packed, 1
    if "rieaa_version" in packed:
        format.refuse_newer(packed, f"This pickle, from rieaa {packed['rieaa_version']},")
        attributes, version = packed["attributes"], packed["version"]
    if version > 1 and "contents" in packed:
        flows = packed["own_flows"].__getitem__
        contents = format.decode(packed["contents"], packed["arrays"], flows)
        attributes = attributes | contents["state"]
    if version == format.VERSION:
        return attributes
    from rieaa._legacy.formats import upgraded_params, upgraded_state

    return upgraded_params(upgraded_state(attributes))
