import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone, is_classifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from sklearn.utils.estimator_checks import parametrize_with_checks

from rieaa import RiemannianArchetypalAnalysis
from tests.helpers import blobs, quick

X, y = blobs()


@pytest.mark.slow
@parametrize_with_checks(
    [
        # .ci/check-install runs these checks with the full number of steps.
        RiemannianArchetypalAnalysis(refine_steps=5),
        quick(use_labels=False, max_iter=1),
    ]
)
def test_estimator_checks(estimator, check):
    check(estimator)


def test_pipeline_with_a_classifier_after_it():
    pipeline = make_pipeline(StandardScaler(), quick(2), LogisticRegression())
    assert pipeline.fit(X[:60], y[:60]).score(X[60:], y[60:]) > 0.9


def test_pipeline_with_a_regressor_after_it():
    target = X[:, 0] + X[:, 1]
    pipeline = make_pipeline(StandardScaler(), quick(5, use_labels=False), LinearRegression())
    assert pipeline.fit(X[:60], target[:60]).score(X[60:], target[60:]) > 0.7
    assert not is_classifier(pipeline[1])


def test_cross_validation_beside_other_classifiers():
    ours, *others = (
        cross_val_score(c, X, y, cv=3).mean() for c in (quick(), SVC(), LogisticRegression())
    )
    assert ours > max(others) - 0.05


def test_clone_refits_and_pickle_restores_the_same_model():
    model = quick().fit(X, y)
    for twin in (clone(model).fit(X, y), pickle.loads(pickle.dumps(model))):
        assert_array_equal(twin.transform(X), model.transform(X))


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_set_output_names_the_weights_and_leaves_other_methods_alone(library):
    frame = pd.DataFrame(X, columns=list("abcde"))
    model = quick(2).set_output(transform=library).fit(frame, y)
    weights = model.transform(frame)
    assert list(weights.columns) == [f"riemannianarchetypalanalysis{j}" for j in range(6)]
    assert list(model.feature_names_in_) == list("abcde")
    assert isinstance(model.predict_proba(frame), np.ndarray)
    assert_allclose(model.inverse_transform(weights), model.project(frame), atol=1e-8)
