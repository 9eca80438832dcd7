"""Check that the parameters, the attributes and the model of a stored estimator fit together."""

from __future__ import annotations

import math
from collections import defaultdict
from typing import Any

import numpy as np
from scipy import sparse
from torch import nn

from rieaa._files.layouts import Shape
from rieaa._fitted.gaussians import Gaussians
from rieaa._fitted.model import Model
from rieaa._fitted.star_density import StarDensity
from rieaa._hulls import HULLS
from rieaa._inputs.containers import as_numpy
from rieaa._numerics.arrays import Indices
from rieaa._numerics.tensors import without_gradients
from rieaa._parameters import CONSTRAINTS
from rieaa._parts.tree import Tree
from rieaa._private_apis import SKLEARN_OUTPUT_CONFIG, validate_parameter_constraints
from rieaa._storage.nodes import stored_type_of

# The estimator's attributes that a file holds, beside its parameters.
_REQUIRED_ATTRIBUTES = {
    "_channels_last",
    "_labelled",
    "_model",
    "_no_data_codes",
    "_weighted",
    "archetype_classes_",
    "archetype_sources_",
    "archetypes_",
    "classes_",
    "count_scores_",
    "hull_",
    "hull_scores_",
    "loss_curve_",
    "n_features_in_",
    "n_iter_",
    "outliers_",
}
_OPTIONAL_ATTRIBUTES = {
    "_column_labels",
    "feature_names_in_",
    SKLEARN_OUTPUT_CONFIG,
}
STORED_ATTRIBUTES = _REQUIRED_ATTRIBUTES | _OPTIONAL_ATTRIBUTES

_ATTRIBUTE_SHAPES = {
    "archetypes_": Shape("n_archetypes", "n_features"),
    "loss_curve_": Shape("n_iter"),
    "outliers_": Shape("n_outliers"),
}
_CODE_SHAPES = {"values": Shape("n_codes"), "bounds": Shape(2, "n_features")}
# No release draws this many imputations of a sample.
_MAX_DRAWS = 1000
# A flow that pads the sides of its images can have more values than there are features.
_MAX_SIZE_PER_FEATURE = 64


def check_contents(params: dict[str, Any], state: dict[str, Any]) -> None:
    """Raise a ValueError that names the first parameter or fitted attribute that does not fit."""
    _require(params.keys() == CONSTRAINTS.keys(), "the list of parameters")
    validate_parameter_constraints(CONSTRAINTS, params, "the model")
    _require(_REQUIRED_ATTRIBUTES <= state.keys() <= STORED_ATTRIBUTES, "the list of attributes")

    model = state["_model"]
    _require(isinstance(model, Model), "the model")
    _check_part(model, state["n_features_in_"], "model")

    n_archetypes, n_features = model.archetypes.shape
    _check_attributes(state, n_archetypes, n_features)
    _check_codes(state["_no_data_codes"], n_features)
    _check_classes(state["classes_"], state["archetype_classes_"], n_archetypes)
    _check_sources(state["archetype_sources_"], n_archetypes)
    if isinstance(model.structure, Tree):
        _check_tree(model.structure.parents, n_tips=n_archetypes)
    _require(isinstance(model.density, Gaussians | StarDensity), "the density")
    _require(model.n_draws in range(2, _MAX_DRAWS + 1, 2), "the number of draws")
    _require(model.hull_trust <= 1, "the trust in the hull")
    if model.short_gaps is not None:
        _require(n_features % model.short_gaps.n_timepoints == 0, "the length of the series")
    _check_networks_run(model)


def _check_part(part: object, n_features: int, name: str) -> None:
    """Check a part of the model, and all parts within it, against the table of stored types."""
    if isinstance(part, int | float):
        _require(0 <= part < math.inf, name)
    if isinstance(part, int):
        # Integers set sizes, such as the padding of a dilated filter.
        _require(part <= max(_MAX_SIZE_PER_FEATURE * n_features, _MAX_DRAWS), name)
    stored_type = stored_type_of(part)
    if stored_type is None:
        return
    _, layout = stored_type
    # Each layer of a network has lengths of its own.
    lengths_by_layer: dict[int, dict[str, int]] = defaultdict(lambda: {"n_features": n_features})
    for attribute, shape in layout.attributes.items():
        full_name = f"{name}.{attribute}"
        for layer, value in enumerate(_as_layers(getattr(part, attribute))):
            if shape is not None:
                _check_shape(value, shape, lengths_by_layer[layer], full_name)
            _check_part(value, n_features, full_name)


def _as_layers(value: object) -> list[object]:
    """Return the items of a list. Any other value counts as a single layer."""
    if isinstance(value, list | nn.ModuleList | nn.ParameterList):
        return list(value)
    return [value]


def _check_shape(value: object, shape: Shape, lengths: dict[str, int], name: str) -> None:
    """Check an array, a tensor or a number."""
    if value is None and shape.optional:
        return
    _require(shape.accepts(np.asarray(as_numpy(value)), lengths), name)


def _check_attributes(state: dict[str, Any], n_archetypes: int, n_features: int) -> None:
    """Check the fitted attributes that need only a type or a shape."""
    lengths = {"n_archetypes": n_archetypes, "n_features": n_features, "n_iter": state["n_iter_"]}
    for name, shape in _ATTRIBUTE_SHAPES.items():
        _require(shape.accepts(state[name], lengths), name)
    _require(state["hull_"] in HULLS, "hull_")
    _require(isinstance(state["_labelled"], bool), "the mark of a labelled fit")
    _require(isinstance(state["_weighted"], bool), "the mark of a weighted fit")
    for name in ("feature_names_in_", "_column_labels"):
        if name in state:
            _require(len(state[name]) == n_features, "the columns' names")
    for name in (SKLEARN_OUTPUT_CONFIG, "hull_scores_", "count_scores_"):
        if name in state:
            _require(isinstance(state[name], dict), name)


def _check_codes(codes: dict[str, np.ndarray] | None, n_features: int) -> None:
    """Check that any no-data codes are distinct and sorted, and have bounds for each feature."""
    if codes is None:
        return
    _require(codes.keys() == _CODE_SHAPES.keys(), "the no-data codes")
    for name, shape in _CODE_SHAPES.items():
        _require(shape.accepts(codes[name], {"n_features": n_features}), "the no-data codes")
    values = codes["values"]
    _require(len(values) > 0 and np.array_equal(np.unique(values), values), "the no-data codes")


def _check_classes(classes: np.ndarray, archetype_classes: np.ndarray, n_archetypes: int) -> None:
    """Check that the classes are distinct and sorted, and that the archetypes follow them."""
    _require(archetype_classes.shape == (n_archetypes,), "archetype_classes_")
    _require((archetype_classes[1:] >= archetype_classes[:-1]).all(), "archetype_classes_")
    _require(archetype_classes.dtype == classes.dtype, "classes_")
    # A class whose samples all have the weight 0 has no archetypes.
    _require(set(archetype_classes) <= set(classes), "classes_")
    _require(np.array_equal(np.unique(classes), classes), "classes_")


def _check_sources(sources: sparse.csr_array, n_archetypes: int) -> None:
    """Check that each archetype's sources sum to 1. Known archetypes have none."""
    _require(isinstance(sources, sparse.csr_array), "the sources")
    _require(sources.shape[0] == n_archetypes, "the sources")
    totals = abs(sources).sum(axis=1)
    _require(np.allclose(totals[totals != 0], 1), "the sources")


def _check_tree(parents: Indices, n_tips: int) -> None:
    """Check that exactly the forks have children, and that every node leads to the root."""
    root = len(parents)
    forks = set(range(n_tips, root + 1))
    _require(set(parents) == forks, "the principal tree")
    # The root counts as its own parent. No path to it has more steps than there are edges.
    parent_of = np.append(parents, root)
    ancestors = parents
    for _ in range(len(parents)):
        ancestors = parent_of[ancestors]
    _require((ancestors == root).all(), "the principal tree")


@without_gradients()
def _check_networks_run(model: Model) -> None:
    """Run each network once, which raises an error unless its layers fit each other."""
    diffeomorphism = model.geometry().diffeomorphism
    archetype = model.archetypes[:1]
    round_trip = diffeomorphism.inverse(diffeomorphism(model.units.inverse(archetype)))
    _require(round_trip.shape == archetype.shape, "the flow")
    if model.head is not None:
        model.head(archetype)


def _require(condition: bool | np.bool_, name: str) -> None:
    if not condition:
        raise ValueError(f"wrong type, shape or range in {name}")
