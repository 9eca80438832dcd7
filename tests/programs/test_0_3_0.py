import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_iris
from sklearn.model_selection import GridSearchCV

import rieaa
from rieaa import RiemannianArchetypalAnalysis
from rieaa.model_selection import hull_likelihood
from tests.helpers import simplex


def test_the_summed_weights_are_the_prediction(tmp_path):
    X, y = load_iris(return_X_y=True)
    RiemannianArchetypalAnalysis(2, random_state=0).fit(X[::2], y[::2]).save(tmp_path / "model")
    model = rieaa.load(tmp_path / "model")
    weights = model.transform(X)
    sums = weights @ (model.archetype_classes_[:, None] == model.classes_)
    assert_array_equal(model.predict(X), model.classes_[sums.argmax(axis=1)])
    assert_array_equal(model.predict_proba(X).argmax(axis=1), sums.argmax(axis=1))
    assert_allclose(model.inverse_transform(weights), model.project(X), atol=1e-6)
    assert model.score(X[1::2], y[1::2]) > 0.9


def test_the_count_is_found_by_a_search_and_by_the_fit():
    X = simplex(300)[0]
    model = RiemannianArchetypalAnalysis("auto", hull="flat", random_state=0).fit(X)
    assert model.n_archetypes_ == max(model.count_scores_, key=model.count_scores_.get) == 3
    search = GridSearchCV(model, {"n_archetypes": [2, 3, 4, 5]}, scoring=hull_likelihood, cv=2)
    assert search.fit(X).best_params_ == {"n_archetypes": 3}


def test_a_far_group_is_kept_and_a_code_becomes_a_missing_value():
    X = simplex(300)[0]
    X[:6] += 40
    model = RiemannianArchetypalAnalysis(4, hull="flat", random_state=0)
    X[50, 2] = -9999
    with pytest.warns(rieaa.DataWarning, match="row 50"):
        model.fit(X)
    assert_array_equal(model.outliers_, [50])
    assert model.archetypes_.min() > 0
    assert np.abs(model.project(X[:6]) - X[:6]).mean() < 1.5
    with warnings.catch_warnings():
        warnings.simplefilter("error", rieaa.DataWarning)
        model.fit(X[100:])
