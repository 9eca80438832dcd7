"""``class_weight`` shifts the priors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import balanced_accuracy_score

import rieaa
from rieaa import RiemannianArchetypalAnalysis
from rieaa.inspection import explain
from tests.helpers import quick

y = np.where(np.arange(2600) % 10, "common", "rare")
X = np.random.default_rng(0).normal(size=(2600, 3)) + 1.2 * (y == "rare")[:, None] * [1, 0, 0]


@pytest.mark.slow
def test_balanced_classes_move_the_odds_by_their_ratio():
    def odds_and_score(class_weight):
        model = RiemannianArchetypalAnalysis(class_weight=class_weight, random_state=0)
        model.fit(X[:600], y[:600])
        common, rare = model.predict_proba(X[600:]).T
        return common / rare, balanced_accuracy_score(y[600:], model.predict(X[600:]))

    plain_odds, plain_score = odds_and_score(None)
    balanced_odds, balanced_score = odds_and_score("balanced")
    assert np.median(plain_odds / balanced_odds) == pytest.approx(9, rel=0.3)
    assert balanced_score > plain_score + 0.08


def test_only_the_ratios_of_the_weights_matter_and_they_are_saved(tmp_path):
    small = quick(class_weight={"common": 1, "rare": 4}).fit(X[:100], y[:100])
    large = quick(class_weight={"common": 1024, "rare": 4096}).fit(X[:100], y[:100])
    assert_array_equal(small.predict_proba(X[:9]), large.predict_proba(X[:9]))
    large.save(tmp_path / "model")
    loaded = rieaa.load(tmp_path / "model")
    assert loaded.class_weight == large.class_weight
    assert_allclose(loaded.predict_proba(X[:9]), large.predict_proba(X[:9]))


@pytest.mark.parametrize(
    ("weights", "message"), [({"rare": -1}, "not negative"), ({"typo": 2}, "not in class_weight")]
)
def test_bad_weights_are_refused(weights, message):
    with pytest.raises(ValueError, match=message):
        quick(class_weight=weights).fit(X[:40], y[:40])


def test_a_fit_without_a_class_head_says_that_it_ignores_them():
    with pytest.warns(UserWarning, match="class_weight has no effect"):
        quick(hull="flat", class_weight="balanced").fit(X[:40], y[:40])


def test_a_rare_class_is_weighted_up_and_explained():
    y = np.arange(200) % 10 == 0
    X = np.random.default_rng(0).normal(size=(200, 3)) + np.outer(y, [2, 0, 0])
    model = RiemannianArchetypalAnalysis(1, class_weight="balanced", random_state=0).fit(X, y)
    assert model.predict(X).mean() > y.mean()
    why = explain(model, [-2, 0, 0], X, label=True)
    assert why.probability < why.baseline
    assert next(iter(why.columns)) == "x0"
