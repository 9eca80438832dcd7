import inspect

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.datasets import load_digits, load_iris
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from rieaa import RiemannianArchetypalAnalysis
from rieaa.inspection import bootstrap_stability

X, y = load_iris(return_X_y=True)
DIGITS, LABELS = load_digits(return_X_y=True)
BRIEF = {"max_iter": 1, "refine_steps": 3, "random_state": 0}


def test_summed_weights_of_the_nearest_point_classify():
    order = np.random.default_rng(0).permutation(len(DIGITS))
    seen, held_out = order[:500], order[500:]
    model = RiemannianArchetypalAnalysis(weights="ram", random_state=0)
    model.fit(DIGITS[seen], LABELS[seen])
    assert model.score(DIGITS[held_out], LABELS[held_out]) > 0.9
    weights = model.transform(DIGITS[:20])
    assert_allclose(model.predict_proba(DIGITS[:20]), weights.reshape(20, 10, 3).sum(axis=2))
    assert_allclose(model.inverse_transform(weights), model.project(DIGITS[:20]), atol=1e-8)


@pytest.mark.filterwarnings("ignore:Support for sample_weight has recently been added")
def test_routed_weights_reach_another_step_and_the_scorer():
    mass = 1 + np.arange(150) % 3
    with config_context(enable_metadata_routing=True):
        last = LogisticRegression().set_fit_request(sample_weight=True)
        pipeline = make_pipeline(RiemannianArchetypalAnalysis(**BRIEF), last)
        assert (pipeline.fit(X, y, sample_weight=mass).predict(X) == y).mean() > 0.9
        model = RiemannianArchetypalAnalysis(**BRIEF).set_score_request(sample_weight=True)
        search = GridSearchCV(model, {"n_archetypes": [2]}, cv=2, error_score="raise")
        assert search.fit(X, y, sample_weight=mass).best_score_ > 0.9


def test_a_small_learning_rate_only_slows_the_flow():
    model = RiemannianArchetypalAnalysis(learning_rate=1e-4, random_state=0)
    model.fit(DIGITS[:1000:2], LABELS[:1000:2])
    assert model.score(DIGITS[1:1000:2], LABELS[1:1000:2]) > 0.9


def test_a_huge_batch_size_is_the_full_batch():
    huge, full = (RiemannianArchetypalAnalysis(batch_size=n, **BRIEF) for n in (10**12, 150))
    for labels in (y, None):
        assert_array_equal(huge.fit(X, labels).archetypes_, full.fit(X, labels).archetypes_)


def test_a_subclass_may_fit_on_x_and_y_alone():
    class Flat(RiemannianArchetypalAnalysis):
        def fit(self, X, y=None):
            return super().fit(X, y)

    model = Flat(2, hull="flat", random_state=0).fit(X)
    assert bootstrap_stability(model, X, n_resamples=2, random_state=0).mean > 0.8


def test_the_source_can_be_read():
    assert "def fit(" in inspect.getsource(RiemannianArchetypalAnalysis)
