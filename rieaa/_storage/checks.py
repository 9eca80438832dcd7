"""Check that a stored estimator's parameters, attributes and model fit together."""

from __future__ import annotations

import math
from collections import defaultdict
from typing import Any

import numpy as np
from scipy import sparse
from torch import nn

from rieaa._fitted.gaussians import Gaussians
from rieaa._fitted.model import Model
from rieaa._fitted.star_density import StarDensity
from rieaa._inputs.containers import tensor_to_numpy
from rieaa._inputs.parameters import CONSTRAINTS
from rieaa._numerics.arrays import Indices
from rieaa._numerics.tensors import without_gradients
from rieaa._private_apis import SKLEARN_OUTPUT_CONFIG, validate_parameter_constraints
from rieaa._storage.nodes import layout_of

# The estimator's attributes that a file holds, beside its parameters.
_OPTIONAL = {"_channels_last", "_column_labels", SKLEARN_OUTPUT_CONFIG, "feature_names_in_"}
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
    _require(params.keys() == CONSTRAINTS.keys(), "the list of parameters")
    validate_parameter_constraints(CONSTRAINTS, params, "the model")
    _require(FITTED - _OPTIONAL <= state.keys() <= FITTED, "the list of attributes")
    _require(isinstance(model := state["_model"], Model), "the model")
    _check_layout(model, state["n_features_in_"], "model")
    _check_attributes(state, *model.archetypes.shape)
    if model.structure is not None:
        _check_tree(model.structure.parents, len(model.archetypes))
    _check_running(model)


def _check_layout(node: Any, width: int, name: str) -> None:
    """Check the arrays of a part, and of the parts within it, against their types' axes."""
    if isinstance(node, int | float):
        _require(0 <= node < math.inf, name)
    # Each layer of a network has sizes of its own.
    sizes: dict[int, dict[str, int]] = defaultdict(lambda: {"d": width, "1": 1, "2": 2, "3": 3})
    for field, axes in layout_of(node)[1].items():
        value = getattr(node, field)
        layers = value if isinstance(value, list | nn.ModuleList | nn.ParameterList) else [value]
        for depth, part in enumerate(layers):
            if axes and not (field == "limits" and part is None):
                _check_array(
                    np.asarray(tensor_to_numpy(part)), axes, sizes[depth], f"{name}.{field}"
                )
            _check_layout(part, width, f"{name}.{field}")


def _check_array(array: Any, axes: str, sizes: dict[str, int], name: str) -> None:
    _require(isinstance(array, np.ndarray) and array.ndim == len(axes.rstrip("+")), name)
    _require(array.dtype.kind in "fi" and array.itemsize >= 4 and np.isfinite(array).all(), name)
    _require("+" not in axes or (array > 0).all(), name)
    for axis, size in zip(axes, array.shape, strict=False):
        _require(sizes.setdefault(axis, size) == size, name)


def _check_tree(parents: Indices, n_tips: int) -> None:
    """Check that only forks have edges beyond them, and that every node leads to the root."""
    root, reached = len(parents), parents
    _require(set(parents) == set(range(n_tips, root + 1)), "the principal tree")
    for _ in parents:
        reached = np.append(parents, root)[reached]
    _require((reached == root).all(), "the principal tree")


@without_gradients()
def _check_running(model: Model) -> None:
    """Run each network once, which shows whether its layers fit each other."""
    chart: Any = model.geometry().diffeomorphism
    row = model.archetypes[:1]
    _require(chart.inverse(chart(model.units.inverse(row))).shape == row.shape, "the flow")
    _require(isinstance(model.density, Gaussians | StarDensity), "the density")
    if model.head is not None:
        model.head(row)


def _check_attributes(state: dict[str, Any], count: int, width: int) -> None:
    sizes = {"k": count, "d": width, "e": state["n_iter_"]}
    _check_array(state["archetypes_"], "kd", sizes, "archetypes_")
    _check_array(state["loss_curve_"], "e", sizes, "loss_curve_")
    _check_array(state["outliers_"], "o", sizes, "outliers_")
    _require(state["hull_"] in ("flat", "curved", "arms", "star"), "hull_")
    _require(isinstance(state["_labelled"], bool), "the mark of a labelled fit")
    for name in state.keys() & {"feature_names_in_", "_column_labels"}:
        _require(len(state[name]) == width, "the columns' names")
    for name in state.keys() & {SKLEARN_OUTPUT_CONFIG, "hull_scores_", "count_scores_"}:
        _require(isinstance(state[name], dict), name)
    classes, owners = state["classes_"], state["archetype_classes_"]
    _require(owners.shape == (count,) and (owners[1:] >= owners[:-1]).all(), "archetype_classes_")
    # A class whose rows all have the weight 0 has no archetypes.
    _require(owners.dtype == classes.dtype and set(owners) <= set(classes), "classes_")
    _require(np.array_equal(np.unique(classes), classes), "classes_")
    sources = state["archetype_sources_"]
    _require(isinstance(sources, sparse.csr_array) and sources.shape[0] == count, "the sources")
    # Known archetypes have no sources.
    _require(np.allclose(abs(sources).sum(axis=1), sources.nnz > 0), "the sources")


def _require(sound: Any, name: str) -> None:
    if not sound:
        raise ValueError(f"wrong type, shape or range in {name}")
