"""The metadata that a user asked scikit-learn to route, with ``set_score_request`` and such."""

from __future__ import annotations

import re
from typing import Any

from sklearn import config_context

from rieaa._private_apis import has_metadata_requests


def of(estimator: Any) -> dict[str, dict[str, Any]]:
    """Return the requests for each method, if any were made."""
    if not has_metadata_requests(estimator):
        return {}
    routing = estimator.get_metadata_routing()
    methods = re.findall(r"\bset_(\w+)_request\b", " ".join(dir(estimator)))
    found = {method: dict(getattr(routing, method).requests) for method in methods}
    return {method: requests for method, requests in found.items() if requests}


def restore(estimator: Any, requests: dict[str, dict[str, Any]]) -> Any:
    """Make the same requests of another estimator, and return it."""
    with config_context(enable_metadata_routing=True):
        for method, wanted in requests.items():
            getattr(estimator, f"set_{method}_request")(**wanted)
    return estimator
