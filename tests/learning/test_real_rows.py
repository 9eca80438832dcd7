"""Archetypes of tables could be real rows, and the hull is chosen by held-out rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import adjusted_rand_score

from rieaa import RiemannianArchetypalAnalysis
from rieaa._learning.tree.principal_tree import _Mixture
from rieaa._recipes import hull_selection
from tests.helpers import quick, simplex, two_forks

X, EDGES = two_forks(200)


@pytest.mark.parametrize(
    ("params", "y"),
    [
        ({"hull": "curved"}, None),
        ({"hull": "arms"}, None),
        ({"hull": "curved", "image_shape": (2, 3)}, None),
        ({}, EDGES % 2),
    ],
    ids=str,
)
def test_an_archetype_is_the_plain_mixture_of_its_sources(params, y):
    model = quick(4, refine_steps=30, **params).fit(X, y)
    assert_allclose(model.archetype_sources_ @ X, model.archetypes_, atol=1e-12)
    assert_allclose(
        model.inverse_transform(np.eye(model.n_archetypes_)), model.archetypes_, atol=1e-9
    )


@pytest.mark.slow
@pytest.mark.parametrize("count", [7, 9])
def test_spare_archetypes_do_not_turn_a_simplex_into_arms(count):
    random = np.random.default_rng(0)
    rows = random.dirichlet(np.full(6, 0.3), 600) @ random.normal(size=(6, 20))
    rows += 0.05 * random.normal(size=rows.shape)
    model = RiemannianArchetypalAnalysis(count, random_state=0).fit(rows)
    assert model.hull_ == "flat"
    assert model.score(rows) > 0.98


def test_the_scores_do_not_depend_on_the_order_in_which_hulls_are_tried(monkeypatch):
    rows, choose = simplex(80)[0], hull_selection._score
    usual = quick().fit(rows).hull_scores_

    def arms_first(hull, fallback, folds):
        hull_selection.validation_of("arms", folds[-1])
        return choose(hull, fallback, folds)

    monkeypatch.setattr(hull_selection, "_score", arms_first)
    assert quick().fit(rows).hull_scores_ == usual


@pytest.mark.slow
def test_small_groups_in_wide_noisy_rows_get_their_archetypes():
    random = np.random.default_rng(0)
    ancestral = random.uniform(0.1, 0.9, 500)
    frequencies = random.beta(9 * ancestral, 9 * (1 - ancestral), (4, 500))
    groups = np.repeat(range(4), [470, 10, 10, 10])
    model = RiemannianArchetypalAnalysis(4, random_state=0)
    assert (
        adjusted_rand_score(groups, model.fit_predict(random.binomial(2, frequencies[groups])))
        > 0.95
    )


def test_the_knots_of_a_tree_do_not_grow_with_its_tips():
    tips = np.random.default_rng(0).normal(size=(80, 6))
    sizes = [
        len(_Mixture(np.float32(X), np.full(n, n), [np.r_[[0 * t], [t]] for t in tips[:n]]).design)
        for n in (20, 80)
    ]
    assert sizes[1] <= sizes[0]
