"""``class_weight`` shifts the priors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import balanced_accuracy_score

import rieaa
from rieaa import RiemannianArchetypalAnalysis
from tests.helpers import quick

y = np.where(np.arange(2600) % 10, "common", "rare")
X = np.random.default_rng(0).normal(size=(2600, 3)) + 1.2 * (y == "rare")[:, None] * [1, 0, 0]


@pytest.mark.slow
def test_balanced_classes_move_the_odds_by_their_ratio():
    plain, balanced = (
        RiemannianArchetypalAnalysis(class_weight=weights, random_state=0).fit(X[:600], y[:600])
        for weights in (None, "balanced")
    )
    odds = [np.divide(*model.predict_proba(X[600:]).T) for model in (plain, balanced)]
    assert np.median(odds[0] / odds[1]) == pytest.approx(9, rel=0.3)
    scores = [balanced_accuracy_score(y[600:], m.predict(X[600:])) for m in (plain, balanced)]
    assert scores[1] > scores[0] + 0.08


def test_the_scale_of_the_weights_is_no_evidence_and_they_are_saved(tmp_path):
    small, large = (
        quick(class_weight={"common": size, "rare": 4 * size}).fit(X[:100], y[:100])
        for size in (1, 1024)
    )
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
