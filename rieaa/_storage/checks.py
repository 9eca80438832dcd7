"""Check a stored estimator's parameters and attributes. Its model checks its own parts."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils._param_validation import validate_parameter_constraints

from rieaa._fitted.model import Model
from rieaa._inputs.parameters import CONSTRAINTS
from rieaa._numerics.requirements import floats, is_count, require

# The estimator's attributes that a file holds, beside its parameters.
_OPTIONAL = {"_channels_last", "_column_labels", "_sklearn_output_config", "feature_names_in_"}
FITTED = _OPTIONAL | {
    "_model",
    "_labelled",
    "archetypes_",
    "archetype_classes_",
    "archetype_sources_",
    "classes_",
    "count_scores_",
    "hull_",
    "hull_scores_",
    "outliers_",
    "loss_curve_",
    "n_features_in_",
    "n_iter_",
}


def check_contents(contents: dict[str, Any]) -> None:
    """Raise a ValueError that names the first part which does not fit."""
    params, state = contents["params"], contents["state"]
    require(params.keys() == CONSTRAINTS.keys(), "the list of parameters")
    validate_parameter_constraints(CONSTRAINTS, params, "the model")
    require(FITTED - _OPTIONAL <= state.keys() <= FITTED, "the list of attributes")
    require(isinstance(state["_model"], Model), "the model")
    state["_model"].check(len(state["classes_"]))
    _check_attributes(state, *state["_model"].archetypes.shape)


def _check_attributes(state: dict[str, Any], count: int, width: int) -> None:
    require(is_count(state["n_features_in_"]) and state["n_features_in_"] == width, "the width")
    require(state["hull_"] in ("flat", "curved", "arms", "star"), "hull_")
    require(isinstance(state["_labelled"], bool), "the mark of a labelled fit")
    require(isinstance(state.get("_channels_last", False), bool), "the order of the channels")
    floats(state["archetypes_"], (count, width), "archetypes_", np.ndarray)
    floats(state["loss_curve_"], (state["n_iter_"],), "loss_curve_", np.ndarray)
    if "feature_names_in_" in state:
        require(state["feature_names_in_"].shape == (width,), "feature_names_in_")
    require(isinstance(state.get("_sklearn_output_config", {}), dict), "the output's setting")

    classes, owners = state["classes_"], state["archetype_classes_"]
    require(owners.shape == (count,) and (owners[1:] >= owners[:-1]).all(), "archetype_classes_")
    # A class whose rows all have the weight 0 has no archetypes.
    require(owners.dtype == classes.dtype and set(owners) <= set(classes), "classes_")
    require(np.array_equal(np.unique(classes), classes), "classes_")
    sources = state["archetype_sources_"]
    require(isinstance(sources, sparse.csr_array) and sources.shape[0] == count, "the sources")
    # Known archetypes have no sources.
    require(
        (sources.data >= 0).all() and np.allclose(sources.sum(axis=1), sources.nnz > 0),
        "the sources",
    )
    outliers, scores = state["outliers_"], state["hull_scores_"]
    require(outliers.ndim == 1 and outliers.dtype.kind == "i", "outliers_")
    require(((outliers >= 0) & (outliers < sources.shape[1])).all(), "outliers_")
    require(all(isinstance(score, float) for score in scores.values()), "hull_scores_")
    for tried in state["count_scores_"].values():
        scores = tried.values() if state["_labelled"] else [tried]
        require(all(isinstance(score, float) for score in scores), "count_scores_")
    require(len(state.get("_column_labels", range(width))) == width, "the columns' names")
