"""The node types that only earlier formats wrote, and what their estimators lack."""

from __future__ import annotations

from typing import Any

import numpy as np

from rieaa._fitted.class_head import Convolutions
from rieaa._legacy.balls import Balls, BallsModel
from rieaa._legacy.model import OldCalibration, OldModel
from rieaa._legacy.vote import Forest, Vote

_MODEL = "units chart archetypes:kd density mean:d limits:2d factors head calibration"
TYPES: dict[str, tuple[type, str]] = {
    "model": (OldModel, _MODEL),
    "model_3": (BallsModel, f"{_MODEL} constraints"),
    "lift": (Vote, "clip stem deep linear forest say"),
    "lift_3": (Balls, "clip stem ensemble radii:n11"),
    "convolutions": (Convolutions, "shape weights:oiss biases:o"),
    "forest": (Forest, "roots:t nodes:n2 thresholds:n"),
    "calibration": (OldCalibration, "floor power kind"),
}


def upgraded_params(params: dict[str, Any]) -> dict[str, Any]:
    """Add the parameters that came later, at the values that say what it did."""
    return {"archetypes": None, "outliers": "keep", "class_weight": None} | params


def upgraded_state(state: dict[str, Any]) -> dict[str, Any]:
    """Add the fitted attributes that came later."""
    if "_model" not in state:
        return state
    model = state["_model"]
    # Pickles of version 0.1.0 name today's class, and end it at the mean.
    if "factors" not in vars(model):
        model = OldModel(model.units, model.chart, model.archetypes, model.density, model.mean)
    added = {"count_scores_": {}, "hull_scores_": {}, "outliers_": np.empty(0, dtype=np.intp)}
    return added | state | {"_model": model}
