"""What earlier releases offered and stored keeps working."""

import json
import pickle
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import rieaa
from tests.helpers import Shear
from tests.stored.make import outputs, public_names

STORED = Path(__file__).parents[1] / "stored"
MODELS = sorted(STORED.glob("*/*.rieaa"))
CHANGED_DEFAULTS = {("rieaa.RiemannianArchetypalAnalysis", "weights")}


@pytest.mark.parametrize("way", ["save", "pickle"])
@pytest.mark.parametrize("path", MODELS, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_stored_model_opens_whole_and_can_be_stored_again(path, way, tmp_path):
    flow = Shear() if path.stem == "own_flow" else None
    model = (
        rieaa.load(path, flow=flow) if way == "save" else joblib.load(path.with_suffix(".joblib"))
    )
    assert clone(model).get_params().keys() == type(model)().get_params().keys()
    model.save(tmp_path / "again")
    twins = model, rieaa.load(tmp_path / "again", flow=flow), pickle.loads(pickle.dumps(model))
    expected = dict(np.load(path.with_suffix(".npz")))
    X = expected.pop("X")
    if hasattr(model, "feature_names_in_"):
        X = pd.DataFrame(X, columns=model.feature_names_in_)
    tolerance = 2e-2 if path.stem == "multiscale" else 5e-4
    for twin in twins:
        found = outputs(twin, X)
        assert_array_equal(found.pop("predict"), expected["predict"])
        for name, values in found.items():
            assert_allclose(values, expected[name], atol=tolerance, rtol=1e-6, err_msg=name)


@pytest.mark.parametrize("path", sorted(STORED.glob("*/names.json")), ids=lambda p: p.parent.name)
def test_every_released_name_takes_its_released_arguments(path):
    current = public_names()
    for name, released in json.loads(path.read_text()).items():
        assert name in current
        if released is None:
            continue
        now = {
            parameter[0]: (place, *parameter[1:]) for place, parameter in enumerate(current[name])
        }
        for place, (argument, kind, default) in enumerate(released):
            new_place, new_kind, new_default = now.pop(argument)
            assert new_kind == kind, (name, argument)
            assert new_place == place or kind == "KEYWORD_ONLY", (name, argument)
            assert default in (None, new_default) or (name, argument) in CHANGED_DEFAULTS
        assert all(default is not None for *_, default in now.values()), name
