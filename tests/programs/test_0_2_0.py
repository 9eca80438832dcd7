import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.datasets import load_iris
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import rieaa
from rieaa import RiemannianArchetypalAnalysis
from rieaa.inspection import describe_archetypes, enrichment, significance
from tests.helpers import simplex, with_missing


def test_a_prediction_is_calibrated_and_relaxed_weights_explain_it(tmp_path):
    X, y = load_iris(return_X_y=True)
    model = RiemannianArchetypalAnalysis(2, memory=tmp_path / "cache", random_state=0)
    with config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(model.set_fit_request(sample_weight=True))
        pipeline.fit(X[::2], y[::2], sample_weight=np.ones(75))
    assert list((tmp_path / "cache").rglob("output.pkl"))
    model.save(tmp_path / "model")
    model = rieaa.load(tmp_path / "model")
    assert model.predict_proba(X).min() > 0
    assert log_loss(y[1::2], model.predict_proba(X[1::2])) < 0.25
    classes = model.predict(X)
    sums = model.set_params(weights="relaxed").transform(X).reshape(-1, 3, 2).sum(axis=2)
    assert (sums.argmax(axis=1) == classes).mean() > 0.98
    assert_allclose(model.predict_proba(X), sums)


def test_a_dirty_table_is_searched_and_described():
    X = with_missing(truth := simplex(200)[0])
    search = GridSearchCV(
        make_pipeline(StandardScaler(), RiemannianArchetypalAnalysis(hull="flat", random_state=0)),
        {"riemannianarchetypalanalysis__n_archetypes": [1, 2, 3, 4, 5]},
        cv=KFold(2),
    ).fit(X)
    assert len(describe_archetypes(search, X)) == 3
    assert significance(search, X, n_permutations=19, verbose=False).p_value == 0.05
    assert enrichment(search, X, {"first": truth[:, 0]}).p_values.min() < 0.01


def test_a_wild_row_is_named_and_missing_values_are_filled():
    X = simplex(200)[0]
    X[7] = -9999
    with pytest.warns(UserWarning, match="row 7"):
        model = RiemannianArchetypalAnalysis(3, random_state=0).fit(X)
    assert_array_equal(model.outliers_, [7])
    assert np.abs(model.impute(with_missing(X[10:])) - X[10:]).mean() < 0.06
