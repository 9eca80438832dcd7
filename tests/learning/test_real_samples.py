"""Archetypes of tables are mixtures of real samples, and validation samples choose the hull."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import adjusted_rand_score

from rieaa import RiemannianArchetypalAnalysis
from rieaa._learning.tree.mixture import Knots
from rieaa._recipes import hull_selection
from rieaa.model_selection import explained_variance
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
def test_an_archetype_is_the_linear_mixture_of_its_sources(params, y):
    model = quick(4, refine_steps=30, **params).fit(X, y)
    assert_allclose(model.archetype_sources_ @ X, model.archetypes_, atol=1e-12)
    assert_allclose(
        model.inverse_transform(np.eye(model.n_archetypes_)), model.archetypes_, atol=1e-9
    )


@pytest.mark.slow
@pytest.mark.parametrize("n_archetypes", [7, 9])
def test_spare_archetypes_do_not_turn_a_simplex_into_arms(n_archetypes):
    rng = np.random.default_rng(0)
    samples = rng.dirichlet(np.full(6, 0.3), 600) @ rng.normal(size=(6, 20))
    samples += 0.05 * rng.normal(size=samples.shape)
    model = RiemannianArchetypalAnalysis(n_archetypes, random_state=0).fit(samples)
    assert model.hull_ == "flat"
    assert explained_variance(model, samples) > 0.98


def test_the_scores_do_not_depend_on_the_order_in_which_hulls_are_tried(monkeypatch):
    samples, _ = simplex(80)
    margin = hull_selection._Contest.margin
    usual = quick().fit(samples).hull_scores_

    def arms_first(contest, hull):
        hull_selection.validation_of("arms", contest._folds[-1])
        return margin(contest, hull)

    monkeypatch.setattr(hull_selection._Contest, "margin", arms_first)
    assert quick().fit(samples).hull_scores_ == usual


@pytest.mark.slow
def test_small_groups_in_wide_noisy_data_get_their_archetypes():
    rng = np.random.default_rng(0)
    ancestral = rng.uniform(0.1, 0.9, 500)
    frequencies = rng.beta(9 * ancestral, 9 * (1 - ancestral), (4, 500))
    groups = np.repeat(range(4), [470, 10, 10, 10])
    model = RiemannianArchetypalAnalysis(4, random_state=0)
    genotypes = rng.binomial(2, frequencies[groups])
    assert adjusted_rand_score(groups, model.fit_predict(genotypes)) > 0.95


def test_the_knots_of_a_tree_do_not_grow_with_its_tips():
    tips = np.random.default_rng(0).normal(size=(80, 6))

    def n_gaussians(n_tips):
        paths = [np.stack([np.zeros(6), tip]) for tip in tips[:n_tips]]
        return len(Knots(np.full(n_tips, n_tips), paths).design)

    assert n_gaussians(80) <= n_gaussians(20)
