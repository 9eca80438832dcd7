"""Check the type, shape and range of everything in a stored model against the rest."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from scipy import sparse
from sklearn.utils._param_validation import validate_parameter_constraints

from rieaa._fitted.constraints import Constraints
from rieaa._fitted.gaussians import Gaussians
from rieaa._fitted.lift import Lift
from rieaa._fitted.model import Model
from rieaa._fitted.star_density import StarDensity
from rieaa._inputs.parameters import CONSTRAINTS
from rieaa._numerics.tree import Tree
from rieaa._storage.network_checks import check_flow, check_lift
from rieaa._storage.requirements import floats, is_count, is_positive, require
from rieaa.flows._base import Standardise
from rieaa.radial import RadialMaps, Star, StarChart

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
    _check_model(state["_model"])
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
    _check_lift(state["_model"], len(classes))


def _check_lift(model: Model, n_classes: int) -> None:
    if type(model) is not Model:
        from rieaa._legacy.checks import check_old_lift

        check_old_lift(model, n_classes)
    elif model.lift is not None:
        require(isinstance(model.lift, Lift), "the lift")
        check_lift(model.lift, len(model.mean))


def _check_model(model: Model) -> None:
    floats(model.archetypes, (None, None), "the archetypes")
    width = model.archetypes.shape[1]
    floats(model.mean, (width,), "the mean", np.ndarray)
    require(isinstance(model.units, Standardise), "the units")
    check_flow(model.units, (width,), torch.float64)
    require(isinstance(model.chart, StarChart), "the chart")
    check_flow(model.chart.flow, (width,), torch.float64)
    radial = model.chart.radial
    require(isinstance(radial, RadialMaps), "the radial maps")
    require(radial.contraction == 0 or is_positive(radial.contraction), "the contraction")
    if radial.star is not None:
        _check_star(radial.star, width)
    _check_density(model.density, width)
    if model.limits is not None:
        _check_ranges(model.limits, width)
    if model.factors is not None:
        floats(model.factors.loadings, (None, width), "the factors", np.ndarray)
        floats(model.factors.noise, (width,), "the factors", np.ndarray)
        require((model.factors.noise > 0).all(), "the factors")
        _check_ranges(model.factors.ranges, width)
    # The models of formats 1 and 2 have no constraints.
    if type(model) is Model or model.constraints is not None:
        require(model.factors is not None, "the factors")
        _check_constraints(model.constraints, width)
    if model.tree is not None:
        _check_tree(model.tree, len(model.archetypes))
    require(
        is_positive(model.calibration.floor) and is_positive(model.calibration.power),
        "the calibration",
    )


def _check_tree(tree: Any, count: int) -> None:
    require(isinstance(tree, Tree) and isinstance(tree.parents, np.ndarray), "the skeleton")
    root, parents = len(tree.parents), tree.parents
    floats(tree.lengths, (root,), "the skeleton's lengths", np.ndarray)
    require((tree.lengths > 0).all(), "the skeleton's lengths")
    require(parents.dtype.kind == "i" and parents.ndim == 1 and root < 2 * count, "the skeleton")
    require(np.array_equal(np.unique(parents), np.arange(count, root + 1)), "the skeleton")
    reached = parents
    for _ in parents:
        reached = np.append(parents, root)[reached]
    require((reached == root).all(), "the skeleton")


def _check_constraints(constraints: Any, width: int) -> None:
    require(isinstance(constraints, Constraints), "the constraints")
    _check_ranges(constraints.bounds, width)
    count = len(constraints.relations)
    floats(constraints.relations, (count, width), "the relations", np.ndarray)
    for values in (constraints.totals, constraints.slack):
        floats(values, (count,), "the relations", np.ndarray)
    require((constraints.slack > 0).all(), "the relations")


def _check_ranges(ranges: Any, width: int) -> None:
    floats(ranges, (2, width), "the columns' ranges", np.ndarray)
    require((ranges[0] <= ranges[1]).all(), "the columns' ranges")


def _check_gaussians(density: Gaussians, width: int) -> None:
    count, rank = len(density.shares), len(density.directions)
    shapes = (count,), (count, width), (rank, width), (count, rank, rank), (count,)
    for values, shape in zip(vars(density).values(), shapes, strict=True):
        floats(values, shape, "the density", np.ndarray)
    positive = density.shares, density.rest_variances, density.whitening.diagonal(0, 1, 2)
    require(all((values > 0).all() for values in positive), "the density")
    require(np.isclose(density.shares.sum(), 1) and rank <= width, "the density")


def _check_density(density: Any, width: int) -> None:
    if isinstance(density, Gaussians):
        _check_gaussians(density, width)
        return
    require(isinstance(density, StarDensity) and is_positive(density.scale), "the density")
    _check_star(density.star, width)


def _check_star(star: Any, width: int) -> None:
    require(isinstance(star, Star), "the star")
    floats(star.axes, (None, width), "the star's axes")
    require((star.axes.norm(dim=1) - 1).abs().max() < 1e-6, "the star's axes")
    count = len(star.axes)
    floats(star.across, (count, star.across.shape[1], width), "the star's sections")
    floats(star.offsets, (count,), "the star's offsets")
    for lengths in (star.off_centre_lengths, star.centred_lengths, star.floors):
        floats(lengths, (count,), "the star's eigenvalues")
        require((lengths > 0).all(), "the star's eigenvalues")
    require((star.offsets.square() <= star.off_centre_lengths).all(), "the star's offsets")
    reliefs = star.floors[:, None] * star.across.square().sum(dim=2)
    require((reliefs <= 1 + 1e-9).all(), "the star's sections")
