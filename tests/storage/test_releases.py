"""What earlier releases offered and stored keeps working."""

import copy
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
from tests.stored.make import outputs
from tests.stored.new_rows import new_rows, outputs_on_new_rows

STORED = Path(__file__).parents[1] / "stored"
MODELS = sorted(STORED.glob("*/*.rieaa"))
IN_FLOAT32 = {"multiscale", "deformed"}


def assert_outputs_on_training_rows(model, path):
    expected = dict(np.load(path.with_suffix(".npz")))
    X = expected.pop("X")
    if hasattr(model, "feature_names_in_"):
        X = pd.DataFrame(X, columns=model.feature_names_in_)
    found = outputs(model, X)
    assert_array_equal(found.pop("predict"), expected["predict"])
    tolerance = 2e-2 if path.stem in IN_FLOAT32 else 5e-4
    for name, values in found.items():
        assert_allclose(values, expected[name], atol=tolerance, rtol=1e-6, err_msg=name)


def assert_outputs_on_new_rows(model, path):
    training_rows = np.load(path.with_suffix(".npz"))["X"]
    found = outputs_on_new_rows(model, training_rows)
    if path.parent.name < "0.4.0":
        # Those versions scored an imputed row as if it had been observed.
        found["incomplete score_samples"] += np.isnan(new_rows(training_rows)[1]).sum(axis=1) / 2
    recorded = np.load(path.with_name("new_rows.npz"))
    names = [key.split("/")[1] for key in recorded if key.startswith(f"{path.stem}/")]
    assert names
    tolerance = 2e-2 if path.stem in IN_FLOAT32 else 2e-3
    for name in names:
        expected = recorded[f"{path.stem}/{name}"]
        assert_allclose(found[name], expected, atol=tolerance, rtol=1e-6, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize("path", MODELS, ids=lambda p: f"{p.parent.name}-{p.stem}")
def test_a_stored_model_opens_whole_and_can_be_stored_again(path, tmp_path):
    flow = Shear() if path.stem == "own_flow" else None
    for model in (rieaa.load(path, flow=flow), joblib.load(path.with_suffix(".joblib"))):
        assert clone(model).get_params().keys() == type(model)().get_params().keys()
        # Whatever either way of storing loses is missing after both.
        pickle.loads(pickle.dumps(model)).save(tmp_path / "again")
        assert_outputs_on_training_rows(rieaa.load(tmp_path / "again", flow=flow), path)
        assert_outputs_on_training_rows(model, path)
        assert_outputs_on_new_rows(model, path)


def test_old_models_serve_the_kinds_of_weights_that_they_were_not_stored_with():
    arms = rieaa.load(STORED / "0.2.0/arms.rieaa").set_params(weights="auto")
    iso = copy.copy(arms).set_params(weights="iso")
    middle = arms.archetypes_.mean(axis=0, keepdims=True)
    assert_allclose(arms.transform(middle), iso.transform(middle))

    classes = rieaa.load(STORED / "0.2.0/classes.rieaa").set_params(weights="ram")
    assert_array_equal(classes.predict(classes.archetypes_), classes.archetype_classes_)
