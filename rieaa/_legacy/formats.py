"""How earlier versions of the format differ from the current one.

Release 0.n.0 wrote version n. Pickles of release 0.1.0 have no version, and hold the estimator's
attributes as ordinary objects.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from rieaa._files.layouts import Layout, Shape
from rieaa._fitted.class_head import Calibration, ClassHead, Convolutions
from rieaa._fitted.model import Model
from rieaa._legacy.balls import Balls, BallsModel
from rieaa._legacy.model import OldCalibration, OldModel
from rieaa._legacy.vote import Forest, Vote

_VERSION_1_MODEL = {
    "units": None,
    "chart": None,
    "archetypes": Shape("n_archetypes", "n_features"),
    "density": None,
    "mean": Shape("n_features"),
}
_VERSION_2_MODEL = _VERSION_1_MODEL | {
    "limits": Shape(2, "n_features", optional=True),
    "factors": None,
    "head": None,
    "calibration": None,
}

# The types that only earlier versions wrote. ``rieaa._storage.nodes`` explains such a table.
OLD_TYPES = {
    # Version 2. Version 1 has a shorter "model", and none of the others.
    "model": Layout(OldModel, **_VERSION_2_MODEL),
    "lift": Layout(Vote, clip=None, stem=None, deep=None, linear=None, forest=None, say=None),
    "forest": Layout(
        Forest,
        roots=Shape("n_trees"),
        nodes=Shape("n_nodes", 2),
        thresholds=Shape("n_nodes"),
    ),
    "calibration": Layout(OldCalibration, floor=None, power=None, kind=None),
    # Versions 2 and 3.
    "convolutions": Layout(
        Convolutions,
        shape=None,
        weights=Shape("n_outputs", "n_inputs", "kernel_size", "kernel_size"),
        biases=Shape("n_outputs"),
    ),
    # Version 3.
    "model_3": Layout(BallsModel, **_VERSION_2_MODEL, constraints=None),
    "lift_3": Layout(Balls, clip=None, stem=None, ensemble=None, radii=Shape("n_networks", 1, 1)),
    # Versions 4 and 5.
    "model_4": Layout(Model, **_VERSION_2_MODEL, constraints=None, structure=None),
    "lift_4": Layout(
        ClassHead,
        clip=None,
        stem=None,
        weight=Shape("n_features", "n_classes"),
        bias=Shape("n_classes"),
        ensemble=None,
        radius=Shape(positive=True),
    ),
    # Versions 3 to 6.
    "calibration_3": Layout(Calibration, floor=None, power=None),
    # Version 6.
    "model_6": Layout(
        Model, **_VERSION_2_MODEL, constraints=None, structure=None, short_gaps=None, n_draws=None
    ),
}

# The parameters that later releases added, at the values that describe what an earlier one did.
_LATER_PARAMS = {"archetypes": None, "outliers": "keep", "class_weight": None, "series_shape": None}
# The imputations of a sample that versions 4 and 5 drew, without storing their number.
_N_DRAWS_IN_VERSION_4 = 12
# Up to version 6 the solver stopped early in float32. This is about as far as it can go on without
# moving the projections of those versions' models.
_OLD_DECODER_TOL_FACTOR = 5.0


def old_node(name: str, parts: list[Any]) -> Any:
    """Build a node of an earlier version, or return None if none wrote this type and length."""
    if name == "model" and len(parts) == len(_VERSION_1_MODEL):
        return OldModel.of_version_1(*parts)
    if name not in OLD_TYPES or len(parts) != len(OLD_TYPES[name].attributes):
        return None
    if name == "model" and parts[list(_VERSION_2_MODEL).index("factors")] is None:
        # This is a model of version 1 that a later release has saved again.
        return OldModel.of_version_1(*parts[: len(_VERSION_1_MODEL)])
    node = OLD_TYPES[name].cls(*parts)
    if name in ("model_4", "model_6"):
        node = replace(node, decoder_tol_factor=_OLD_DECODER_TOL_FACTOR)
    return replace(node, n_draws=_N_DRAWS_IN_VERSION_4) if name == "model_4" else node


def has_checksum(metadata: dict[str, Any]) -> bool:
    """Tell whether a file must have a checksum, which those of version 1 lack."""
    # The keys are compared too, so that damage to the version cannot switch the checksum off.
    return metadata["version"] > 1 or metadata.keys() != {"format", "version", "contents"}


def upgraded_random_state(parts: list[Any]) -> dict[str, Any]:
    """Turn the five parts in which version 1 holds a ``RandomState`` into NumPy's dictionary."""
    bit_generator, key, position, has_gauss, gauss = parts
    return {
        "bit_generator": bit_generator,
        "state": {"key": key, "pos": position},
        "has_gauss": has_gauss,
        "gauss": gauss,
    }


def upgraded_contents(contents: dict[str, Any]) -> dict[str, Any]:
    """Add what the decoded contents of an old file lack."""
    return {
        "params": _LATER_PARAMS | contents["params"],
        "state": _upgraded_state(contents["state"]),
        # Version 1 has neither of these.
        "requests": contents.get("requests", {}),
        "witness": contents.get("witness"),
    }


def upgraded_attributes(attributes: dict[str, Any]) -> dict[str, Any]:
    """Add what the ``__dict__`` from an old pickle lacks, whether it was fitted or not."""
    if "_model" in attributes:
        attributes = _upgraded_state(attributes)
    return _LATER_PARAMS | attributes


def _upgraded_state(state: dict[str, Any]) -> dict[str, Any]:
    """Add the fitted attributes that later releases added."""
    later = {
        "count_scores_": {},
        "hull_scores_": {},
        "outliers_": np.empty(0, dtype=np.intp),
        # Before version 4, every image shape was read with the channels first.
        "_channels_last": False,
        "_no_data_codes": None,
        "_weighted": False,
    }
    upgraded = later | state | {"_model": _upgraded_model(state["_model"])}
    if "feature_names_in_" in state:
        # Up to version 6, the values of an Arrow table were taken for its column labels.
        upgraded.pop("_column_labels", None)
    return upgraded


def _upgraded_model(model: Model) -> Model:
    """Rebuild the model in a pickle of release 0.1.0, and pass any other through.

    Such a pickle names the current class, but gives it only the attributes of version 1.
    """
    if "factors" in vars(model):
        return model
    return OldModel.of_version_1(*(getattr(model, name) for name in _VERSION_1_MODEL))
