"""The choice of the number of archetypes, by the scorer and inside the fit."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_array_equal
from scipy import stats
from sklearn import config_context
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, ShuffleSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import rieaa
from rieaa import DataWarning, RiemannianArchetypalAnalysis, plot
from rieaa._learning.kernels import HullDensity
from rieaa._learning.scoring import _dirichlet_parameters
from rieaa.datasets import make_curved_tree
from rieaa.inspection import bootstrap_stability
from rieaa.model_selection import explained_variance, hull_likelihood
from tests.helpers import quick, simplex, with_missing
from tests.tools.test_plot import texts

FRAME = pd.DataFrame(100 * simplex(120)[0], columns=np.arange(400, 800, 50))


def mixtures(n_archetypes, n_samples, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.dirichlet([0.4] * n_archetypes, n_samples) @ rng.normal(size=(n_archetypes, 16))
    return X + 0.05 * rng.normal(size=X.shape)


X = mixtures(4, 300)


def test_the_blur_is_a_normalised_mixture_of_gaussians():
    points, rows = np.split(np.random.default_rng(0).normal(size=(50, 4)) * [3, 1, 1, 1], [10])
    blurred = HullDensity(points, rows, floor=0.01)
    covariance = blurred.axes * blurred.variances @ blurred.axes.T
    expected = np.mean([stats.multivariate_normal(p, covariance).pdf(rows) for p in points], axis=0)
    assert blurred.e_step(rows)[1] == pytest.approx(np.log(expected), abs=1e-4)


def test_a_dirichlet_is_recovered_from_its_draws():
    draws = np.random.default_rng(0).dirichlet([0.5, 1, 2], 20_000)
    assert _dirichlet_parameters(draws) == pytest.approx([0.5, 1, 2], rel=0.06)


@pytest.mark.slow
def test_a_search_over_a_pipeline_finds_the_count_despite_missing_values_and_a_wild_row():
    dirty = with_missing(X)
    dirty[7] = 8 * X[7] - 20
    pipeline = make_pipeline(StandardScaler(), quick(hull="flat"))
    grid = {"riemannianarchetypalanalysis__n_archetypes": range(2, 8)}
    with pytest.warns(DataWarning):
        search = GridSearchCV(pipeline, grid, cv=2).fit(dirty)
    assert search.best_estimator_[-1].n_archetypes_ == 4
    assert plot.search(search).get_legend().get_texts()[0].get_text() == "best at 4"


@pytest.mark.slow
@pytest.mark.parametrize("params", [{}, {"recipe": "paper"}], ids=str)
def test_a_plain_search_finds_the_corners_of_a_triangle(params):
    model = RiemannianArchetypalAnalysis(random_state=0, **params)
    search = GridSearchCV(model, {"n_archetypes": [2, 3, 6]}, cv=2, refit=False)
    assert search.fit(mixtures(3, 200)).best_params_ == {"n_archetypes": 3}


@pytest.mark.slow
@pytest.mark.parametrize(("fold_size", "change"), [(1, np.asarray), (2, with_missing)])
def test_folds_of_a_few_samples_find_it_too(fold_size, change):
    folds = ShuffleSplit(8, test_size=fold_size, random_state=0)
    search = GridSearchCV(quick(hull="flat"), {"n_archetypes": [2, 3, 4, 6]}, cv=folds, refit=False)
    assert search.fit(change(mixtures(3, 80))).best_params_ == {"n_archetypes": 3}


def test_score_is_the_hulls_likelihood_and_a_weight_repeats_a_sample():
    model = quick(4, hull="flat").fit(X[:200])
    held_out, counts = X[200:], np.arange(100) % 3
    weighted = model.score(held_out, sample_weight=counts)
    assert weighted == hull_likelihood(model, held_out, sample_weight=counts)
    assert weighted == model.score(held_out.repeat(counts, axis=0))
    assert weighted != model.score(held_out)


@pytest.mark.parametrize("scorer", [hull_likelihood, explained_variance])
def test_metadata_routing_gives_the_scorers_their_weights(scorer):
    counts = np.arange(300) % 3
    moved = X + 0.5 * (counts == 0)[:, None]
    with config_context(enable_metadata_routing=True):
        model = quick(hull="flat").set_fit_request(sample_weight=True)
        search = GridSearchCV(model, {"n_archetypes": [4]}, scoring=scorer, cv=2, refit=False)
        scores = [search.fit(data, sample_weight=counts).best_score_ for data in (X, moved)]
    assert scores[0] == pytest.approx(scores[1])


def test_explained_variance_is_the_r2_of_the_projections():
    weights = np.arange(300) % 3 + 1.0
    model = quick(hull="flat").fit(X, sample_weight=weights)
    expected = r2_score(X, model.project(X), sample_weight=weights, multioutput="variance_weighted")
    assert explained_variance(model, X, sample_weight=weights) == pytest.approx(expected)


@pytest.mark.slow
def test_the_scorer_compares_hulls_and_counts_of_a_tree():
    train, test = np.split(make_curved_tree(900, n_arms=3, random_state=1).data, [600])
    scores = {
        (hull, count): hull_likelihood(quick(count, hull=hull, refine_steps=60).fit(train), test)
        for hull in ("flat", "arms")
        for count in (2, 3, 4)
    }
    assert max(scores, key=scores.get) == ("arms", 3)


def test_the_score_is_repeatable_and_ignores_units_and_order(tmp_path):
    model = quick(4, hull="flat").fit(X[:200])
    model.save(tmp_path / "model")
    score = hull_likelihood(model, X[200:])
    assert hull_likelihood(rieaa.load(tmp_path / "model"), X[200:][::-1], np.ones(100)) == score
    moved = 1e4 + 30 * X
    assert hull_likelihood(model.fit(moved[:200]), moved[200:]) == pytest.approx(score, abs=1e-3)


@pytest.mark.parametrize("name", ["0.2.0/arms", "0.2.0/classes", "0.2.0/star", "v1_table"])
def test_a_stored_model_prefers_its_own_rows_to_rows_elsewhere(name):
    model = rieaa.load(Path(__file__).parents[1] / "stored" / f"{name}.rieaa")
    own = model.project(model.sample(100, random_state=0))
    assert hull_likelihood(model, own) > hull_likelihood(model, own + 3 * own.std(axis=0))
    assert model.count_scores_ == {}


@pytest.mark.parametrize("rows", [X[:1], X[[0, 0, 0]], np.c_[X[:9, :15], np.full(9, np.nan)]])
def test_a_degenerate_fold_has_a_finite_score(rows):
    assert np.isfinite(hull_likelihood(quick(hull="flat").fit(X), rows))


@pytest.mark.slow
def test_auto_gives_the_fit_of_the_count_that_it_finds(tmp_path):
    tree = make_curved_tree(500, n_arms=5, n_features=6, random_state=3).data
    auto = quick("auto").fit(tree)
    assert (auto.n_archetypes_, auto.hull_, auto.n_archetypes) == (5, "arms", "auto")
    assert list(auto.count_scores_) == list(range(2, 11))
    assert max(auto.count_scores_.values()) == auto.count_scores_[5]
    plain = quick(5).fit(tree)
    assert_array_equal(auto.archetypes_, plain.archetypes_)
    assert plain.count_scores_ == {}
    auto.save(tmp_path / "model")
    for copy in (rieaa.load(tmp_path / "model"), pickle.loads(pickle.dumps(auto))):
        assert copy.count_scores_ == auto.count_scores_


@pytest.mark.slow
def test_each_class_gets_its_own_count(tmp_path):
    counts = {"two": 2, "three": 3, "five": 5}
    rows = np.vstack([mixtures(count, 200, seed=count) for count in counts.values()] + [X[:1]])
    y = np.r_[np.repeat(list(counts), 200), ["lone"]]
    model = quick("auto", outliers="keep").fit(rows, y)
    found = dict(zip(*np.unique(model.archetype_classes_, return_counts=True), strict=True))
    assert found == counts | {"lone": 1}
    assert model.transform(rows[:3]).shape == (3, model.n_archetypes_)
    model.save(tmp_path / "model")
    scores = rieaa.load(tmp_path / "model").count_scores_
    assert {label: max(tried, key=tried.get) for label, tried in scores.items()} == found


def test_the_scorer_scores_each_row_by_its_own_class():
    rows = np.vstack([mixtures(3, 150, seed) for seed in (1, 2)])
    y = np.repeat([0, 1], 150)
    grid = {"n_archetypes": [2, 3, 4, 5]}
    search = GridSearchCV(quick(hull="flat"), grid, scoring=hull_likelihood, cv=2).fit(rows, y)
    assert search.best_params_ == {"n_archetypes": 3}
    assert hull_likelihood(search, rows) > hull_likelihood(search, rows, 1 - y)
    with pytest.raises(ValueError, match="none of the classes"):
        hull_likelihood(search, rows, y + 5)


def test_auto_warns_if_the_largest_count_wins():
    with pytest.warns(DataWarning, match="largest count that it tried: 10"):
        quick("auto", hull="flat").fit(mixtures(14, 400))


@pytest.mark.slow
@pytest.mark.parametrize(
    "params", [{"hull": "curved"}, {"recipe": "paper"}, {"validation_fraction": 0.0}], ids=str
)
def test_auto_works_with_other_settings(params):
    model = quick("auto", **params).fit(mixtures(3, 120))
    assert model.n_archetypes_ == 3


def test_auto_keeps_known_archetypes_and_its_count_in_a_bootstrap():
    assert quick("auto", archetypes=torch.tensor(X[:5])).fit(X).n_archetypes_ == 5
    model = quick("auto", hull="flat").fit(X)
    assert bootstrap_stability(model, X, n_resamples=2, random_state=0).mean > 0.9


def test_an_automatic_count_is_drawn_with_its_near_ties():
    model = quick(hull="flat").fit(FRAME)
    with pytest.raises(ValueError, match='n_archetypes="auto"'):
        plot.search(model)
    model.count_scores_ = {2: -3.0, 3: -1.0, 4: -1.1, 5: -2.0}
    assert "best at 3 a near tie of 3, 4" in texts(plot.search(make_pipeline(model)))
