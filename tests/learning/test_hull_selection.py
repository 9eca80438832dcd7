"""The choice of hull depends on the data alone, and tells thin arms from true mixtures."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from rieaa import RiemannianArchetypalAnalysis
from rieaa._hulls import HULLS
from rieaa._learning.scoring import _times_along_arms
from rieaa._learning.tree.principal_tree import PrincipalTree
from rieaa.datasets import make_curved_tree, make_river_cross
from rieaa.inspection import bootstrap_stability
from tests.helpers import blobs, quick, simplex


def test_the_scores_of_the_hulls_and_of_their_sizes_do_not_depend_on_the_seed():
    X = make_curved_tree(100, n_arms=3, noise=0.3, random_state=0).data
    first, second = (quick("auto", random_state=seed).fit(X) for seed in (1, None))
    assert first.hull_scores_ == second.hull_scores_
    assert first.count_scores_ == second.count_scores_
    assert first.hull_ == max(first.hull_scores_, key=first.hull_scores_.get)


@pytest.mark.slow
@pytest.mark.parametrize("draw", [0, 3, 9])
def test_the_river_cross_gets_arms(draw):
    X = make_river_cross(500, random_state=draw).data
    assert quick(4, refine_steps=30).fit(X).hull_ == "arms"


@pytest.mark.slow
@pytest.mark.parametrize("concentration", [0.3, 1, 3])
def test_mixtures_in_a_plane_stay_flat(concentration):
    rng = np.random.default_rng(0)
    corners = np.array([[0, 0], [1, 0.1], [0.4, 0.9]])
    X = rng.dirichlet([concentration] * 3, 500) @ corners + rng.normal(0, 0.02, (500, 2))
    assert RiemannianArchetypalAnalysis(random_state=0).fit(X).hull_ == "flat"


def test_a_clear_contest_ends_early_and_a_hopeless_hull_drops_out(monkeypatch):
    tried = []
    for name, hull in HULLS.items():
        validate = hull.validate
        monkeypatch.setattr(
            hull,
            "validate",
            lambda problem, name=name, own=validate: tried.append(name) or own(problem),
        )
    quick().fit(simplex(400)[0])
    assert tried.count("curved") == 1
    assert tried.count("flat") < 5


def test_arms_go_straight_on_beyond_their_tips():
    knots = np.array([[[0, 0], [1, 1], [2, 0]], [[0, 0], [-1, 0], [-2, 0]]], dtype=float)
    curves = PrincipalTree(np.array([2, 2]), knots)
    points = curves.points(np.array([0, 0, 1]), np.array([0.5, 1.5, 2]))
    assert_allclose(points, [[1, 1], [3, 0], [-4, 0]])


def test_a_tenth_of_the_trailing_samples_lie_beyond_the_tip():
    shares = (np.arange(10_000) + 0.5) / 10_000
    even, thinning, trailing = _times_along_arms(shares)
    assert_allclose([even.mean(), thinning.mean()], [1 / 2, 1 / 3], atol=1e-3)
    assert np.mean(trailing > 1) == pytest.approx(0.1)
    assert trailing[trailing > 1].mean() == pytest.approx(1.3, abs=0.01)


def test_a_bootstrap_chooses_the_hull_again_if_the_model_did(monkeypatch):
    X = blobs(90)[0]
    chosen, given = quick().fit(X), quick(hull="flat").fit(X)
    assert "hull" not in str(bootstrap_stability(given, X, n_resamples=1, random_state=0))

    other = "arms" if chosen.hull_ != "arms" else "flat"
    choices = iter([other, chosen.hull_, other])
    monkeypatch.setattr(
        "rieaa._recipes.fit.choose_hull",
        lambda problem: (next(choices) if len(problem.settings.hulls) > 1 else None, {}),
    )
    summary = str(bootstrap_stability(chosen, X, n_resamples=3, random_state=0))
    assert f"the hull changes in 2 of 3 refits, from {chosen.hull_!r} to {other!r}" in summary
