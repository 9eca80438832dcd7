"""What a pickle of the estimator holds: its fitted model in the same format as a file."""

from __future__ import annotations

import pkgutil
from typing import Any

from torch import nn

from rieaa._storage import format
from rieaa._storage.devices import on_cpu
from rieaa._storage.encoding import Encoder


class PublicName:
    """Unpickles as the estimator's class, so that no pickle names a private module."""

    def __reduce__(self) -> tuple[Any, ...]:
        return pkgutil.resolve_name, ("rieaa:RiemannianArchetypalAnalysis",)


def pack(attributes: dict[str, Any]) -> dict[str, Any]:
    """Return the state to pickle for an estimator's ``__dict__``.

    Only the fitted model is encoded. The other attributes and the user's own flow are left to
    pickle, once their tensors are on the CPU.
    """
    others = {name: on_cpu(value) for name, value in attributes.items() if name != "_model"}
    packed = format.header() | {"attributes": others}
    if "_model" not in attributes:
        return packed
    own_flows: list[nn.Module] = []

    def set_aside(module: nn.Module) -> int:
        own_flows.append(on_cpu(module))
        return len(own_flows) - 1

    encoder = Encoder(encode_own_flow=set_aside)
    contents = encoder.encode({"state": {"_model": attributes["_model"]}})
    return packed | {"contents": contents, "arrays": encoder.arrays, "own_flows": own_flows}


def unpack(packed: dict[str, Any]) -> dict[str, Any]:
    """Return the estimator's ``__dict__`` for a pickled state of any release."""
    if "rieaa_version" not in packed:
        # Without a header, the state is the ``__dict__`` itself.
        return _upgraded(packed)
    format.refuse_newer(packed, f"This pickle, from rieaa {packed['rieaa_version']},")
    attributes = packed["attributes"]
    if "contents" in packed:
        own_flows = packed["own_flows"]
        contents = format.decode(packed["contents"], packed["arrays"], lambda i: own_flows[i])
        attributes = attributes | contents["state"]
    if packed["version"] < format.VERSION:
        return _upgraded(attributes)
    return attributes


def _upgraded(attributes: dict[str, Any]) -> dict[str, Any]:
    from rieaa._legacy.formats import upgraded_attributes

    return upgraded_attributes(attributes)
