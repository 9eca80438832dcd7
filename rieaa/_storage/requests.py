"""The metadata that a user has asked scikit-learn to route, as with ``set_score_request``."""

from __future__ import annotations

import re
from typing import TypeVar

from sklearn import config_context
from sklearn.base import BaseEstimator

from rieaa._private_apis import has_metadata_requests

# For each method, the arguments of its ``set_{method}_request``.
Requests = dict[str, dict[str, bool | str | None]]
Estimator = TypeVar("Estimator", bound=BaseEstimator)

_SETTER = re.compile(r"set_(\w+)_request")


def of(estimator: BaseEstimator) -> Requests:
    """Return the requests of each method, or nothing if the user has made none."""
    if not has_metadata_requests(estimator):
        return {}
    routing = estimator.get_metadata_routing()
    requests = {}
    for name in dir(estimator):
        setter = _SETTER.fullmatch(name)
        if setter is None:
            continue
        method = setter[1]
        arguments = getattr(routing, method).requests
        if arguments:
            requests[method] = dict(arguments)
    return requests


def restore(estimator: Estimator, requests: Requests) -> Estimator:
    """Make the same requests of another estimator, and return it."""
    with config_context(enable_metadata_routing=True):
        for method, arguments in requests.items():
            getattr(estimator, f"set_{method}_request")(**arguments)
    return estimator
