"""Inputs and settings that are valid or refused, but that ordinary use seldom meets."""

import copy
import dataclasses
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import rieaa
from rieaa import RiemannianArchetypalAnalysis, inspection, plot
from rieaa.flows._base import Chain
from rieaa.geometry import PullbackGeometry
from rieaa.model_selection import explained_variance, hull_likelihood
from rieaa.ram import RiemannianArchetypalMapping
from tests.helpers import assert_on_simplex, blobs, quick, shared_fit, two_forks

X, y = blobs()
STORED = Path(__file__).parent / "stored"


class Subclass(RiemannianArchetypalAnalysis):
    pass


def test_a_subclass_unpickles_as_itself():
    model = Subclass(hull="flat", random_state=0).fit(X)
    restored = pickle.loads(pickle.dumps(model))
    assert type(restored) is Subclass
    assert_array_equal(restored.transform(X), model.transform(X))


def test_constant_data_score_one():
    constant = np.ones((10, 2))
    assert explained_variance(quick(1, hull="flat").fit(constant), constant) == 1


def test_constant_features_with_labels_give_valid_probabilities():
    constant = np.ones((40, 301))
    labels = np.arange(40) < 10
    assert_on_simplex(quick(1).fit(constant, labels).predict_proba(constant[:1]))


def test_bfloat16_tensors_are_read_as_float32():
    model = shared_fit(quick(hull="flat"), X)
    tensor = torch.tensor(X[:5], dtype=torch.bfloat16)
    assert_array_equal(model.transform(tensor), model.transform(tensor.float()))


def test_many_wide_samples_give_the_true_archetypes():
    rng = np.random.default_rng(0)
    vertices = rng.normal(size=(3, 400))
    data = rng.dirichlet([0.2] * 3, 600) @ vertices
    found = quick(hull="flat").fit(data).archetypes_
    assert cdist(vertices, found).min(axis=1).max() < 0.05 * np.linalg.norm(vertices[0])


@pytest.mark.parametrize("params", [{"hull": "arms"}, {"hull": "curved"}])
def test_samples_that_overflow_are_refused(params):
    model = shared_fit(quick(4, outliers="keep", **params), two_forks(200)[0])
    with pytest.raises(ValueError, match="so large"):
        model.transform(np.full((1, 6), 1e300))


def test_arms_without_their_tree_are_called_damaged():
    model = shared_fit(quick(4, hull="arms"), two_forks(200)[0])
    model._model = dataclasses.replace(model._model, structure=None)
    with pytest.raises(ValueError, match="no principal tree"):
        model.transform(np.zeros((1, 6)))


def test_the_papers_solver_agrees_with_the_default_on_a_labelled_model():
    model = shared_fit(quick(1), X, y)
    slow = copy.copy(model).set_params(solver="pgd")
    assert_allclose(slow.transform(X[:10]), model.transform(X[:10]), atol=0.01)


def test_the_mapping_takes_whole_numbers_and_refuses_an_unknown_solver():
    geometry = PullbackGeometry(Chain())
    archetypes = torch.tensor([[0, 0], [2, 4]])
    mapping = RiemannianArchetypalMapping(geometry, archetypes)
    assert mapping.decode(torch.tensor([[0.5, 0.5]])).tolist() == [[1, 2]]
    with pytest.raises(ValueError, match="solver must be"):
        RiemannianArchetypalMapping(geometry, archetypes, solver="other")


def test_a_torch_device_is_saved_by_name(tmp_path):
    model = shared_fit(quick(hull="flat"), X).set_params(device=torch.device("cpu"))
    model.save(tmp_path / "model")
    assert rieaa.load(tmp_path / "model").device == "cpu"


def test_old_models_serve_the_kinds_of_weights_that_they_were_not_stored_with():
    arms = rieaa.load(STORED / "0.2.0/arms.rieaa").set_params(weights="auto")
    iso = copy.copy(arms).set_params(weights="iso")
    middle = arms.archetypes_.mean(axis=0, keepdims=True)
    assert_allclose(arms.transform(middle), iso.transform(middle))

    classes = rieaa.load(STORED / "0.2.0/classes.rieaa").set_params(weights="ram")
    assert_array_equal(classes.predict(classes.archetypes_), classes.archetype_classes_)


def test_a_root_is_found_by_number_beside_names():
    model = shared_fit(quick(hull="flat"), X)
    with pytest.warns(UserWarning, match='hull="arms"'):
        by_number, by_name = (
            inspection.pseudotime(model, X, root, names=list("abc")) for root in (1, "b")
        )
    pd.testing.assert_frame_equal(by_number, by_name)


def test_stability_needs_the_labels_of_a_labelled_fit():
    with pytest.raises(ValueError, match="same labels"):
        inspection.bootstrap_stability(shared_fit(quick(1), X, y), X)


def test_explain_follows_the_steps_after_the_estimator():
    pipeline = make_pipeline(quick(hull="flat", use_labels=False), LogisticRegression()).fit(X, y)
    explanation = inspection.explain(pipeline, X[0], X)
    assert explanation.label == pipeline.predict(X[:1])[0]


def test_categories_caption_the_weights_but_make_no_curve():
    frame = pd.DataFrame({"colour": np.array(["red", "green", "blue"])[y]})
    encode = make_column_transformer((OneHotEncoder(sparse_output=False), ["colour"]))
    pipeline = make_pipeline(encode, quick(hull="flat")).fit(frame)
    legend = plot.stacked_weights(pipeline, frame).get_legend()
    assert any("colour red" in text.get_text() for text in legend.get_texts())
    with pytest.raises(ValueError, match="no column of numbers"):
        plot.archetype_curves(pipeline, frame)


def test_a_search_with_several_scorers_is_drawn_for_the_one_named():
    scoring = {"likelihood": hull_likelihood}
    grid = {"n_archetypes": [2, 3]}
    search = GridSearchCV(quick(hull="flat"), grid, scoring=scoring, refit="likelihood", cv=2)
    ax = plot.search(search.fit(X), scorer="likelihood")
    assert_allclose(ax.lines[0].get_ydata(), search.cv_results_["mean_test_likelihood"])
