"""Imputed values, scores and draws are no worse than a plain baseline's."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal
from sklearn.metrics import roc_auc_score
from sklearn.preprocessing import scale

from rieaa._numerics.principal import n_reliable_components
from tests.helpers import quick, simplex

pytestmark = pytest.mark.filterwarnings("ignore::rieaa.DataWarning")


def flat(n_archetypes=4):
    return quick(n_archetypes, hull="flat")


def error_over_the_means(train, test):
    is_hidden = np.random.default_rng(0).random(test.shape) < 0.2
    guesses = flat().fit(train).impute(np.where(is_hidden, np.nan, test)), train.mean(axis=0)
    ours, of_mean = (np.linalg.norm((guess - test)[is_hidden]) for guess in guesses)
    return ours / of_mean


@pytest.mark.parametrize("law", ["normal", "lognormal"])
def test_impute_is_no_worse_than_the_mean_on_independent_features(law):
    X = scale(getattr(np.random.default_rng(0), law)(size=(1200, 6)))
    assert error_over_the_means(X[:800], X[800:]) < 1.03


def test_impute_is_far_better_than_the_mean_on_mixtures():
    X, _ = simplex(1200)
    assert error_over_the_means(X[:800], X[800:]) < 0.4


def test_a_sample_that_breaks_a_rounded_relation_moves_no_unrelated_value():
    parts = np.random.default_rng(0).normal(size=(500, 3))
    X = np.c_[parts, parts[:, 0] + parts[:, 1]].round(3)
    filled = flat().fit(X).impute([[1, 1, np.nan, 2.05]])
    assert abs(filled[0, 2]) < 3


def test_the_density_does_not_memorise_few_samples():
    X = np.random.default_rng(0).normal(size=(600, 100))
    scores = flat().fit(X[:100]).score_samples(X)
    assert np.mean(scores[100:] < np.quantile(scores[:100], 0.05)) < 0.15
    assert roc_auc_score(np.arange(600) < 100, scores) < 0.65
    assert scores[100:].mean() > multivariate_normal(np.zeros(100)).logpdf(X[100:]).mean() - 3


def test_a_part_of_a_training_sample_does_not_give_the_rest():
    X = np.random.default_rng(0).normal(size=(30, 500))
    guesses = flat(3).fit(X).impute(np.where(np.arange(500) < 200, X, np.nan))
    assert np.corrcoef(guesses[:, 200:].ravel(), X[:, 200:].ravel())[0, 1] < 0.5


@pytest.mark.parametrize("rank", [0, 2, 5])
def test_held_out_samples_find_the_rank_of_a_signal(rank):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, rank)) @ rng.normal(size=(rank, 60)) + rng.normal(size=(200, 60))
    assert n_reliable_components(X, 32) == rank


def test_draws_only_pile_up_where_the_samples_do():
    rng = np.random.default_rng(0)
    X = np.c_[rng.lognormal(0, 1, (800, 3)), rng.normal(size=800).clip(min=0)]
    shares = np.mean(flat().fit(X).sample(2000) == X.min(axis=0), axis=0)
    assert shares[:3].max() < 0.02
    assert shares[3] > 0.1
