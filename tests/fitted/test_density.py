import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal

from rieaa import RiemannianArchetypalAnalysis
from rieaa.datasets import make_curved_tree, make_river_cross, make_tree
from tests.helpers import blobs, quick

RIVER = make_river_cross(1500, random_state=0).data
TREE = make_tree(600, noise=0.15, random_state=0).data


def on_grid(model, reach, n_cells):
    """Return the cells of a cube, and the probability of each."""
    side = (np.arange(n_cells) + 0.5) / n_cells * 2 * reach - reach
    cells = np.stack(np.meshgrid(*[side] * model.n_features_in_), axis=-1)
    cells = cells.reshape(-1, model.n_features_in_)
    return cells, np.exp(model.score_samples(cells)) * (side[1] - side[0]) ** cells.shape[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "params", [{"recipe": "paper"}, {"hull": "curved"}, {"hull": "flat"}], ids=str
)
@pytest.mark.parametrize(
    ("X", "reach", "n_cells"), [(RIVER, 12, 300), (TREE, 4, 64)], ids=["2-D", "3-D"]
)
def test_density_integrates_to_one_and_samples_follow_it(params, X, reach, n_cells):
    model = quick(4, **params).fit(X)
    cells, probabilities = on_grid(model, reach, n_cells)
    assert probabilities.sum() == pytest.approx(1, abs=0.02)
    assert model.density_.normaliser_error < 0.007

    # Compare on coarse bins, whose edges are edges of the cells.
    cell_size = 2 * reach / n_cells
    edges = np.array([-1, -1 / 8, 0, 1 / 8, 1]) * reach * 0.96
    bins = [np.round(edges / cell_size) * cell_size] * X.shape[1]
    drawn = np.histogramdd(model.sample(8000), bins)[0] / 8000
    expected = np.histogramdd(cells, bins, weights=probabilities)[0]
    assert np.abs(drawn - expected).max() < 0.015


def test_the_fitted_scale_is_the_most_likely_one():
    model = quick(4, recipe="paper").fit(TREE)
    density = model.density_
    latent = model.geometry_.diffeomorphism.flow(torch.tensor(TREE))
    for factor in (0.9, 1.1):
        other = type(density)(density.star, factor * density.scale)
        assert other.log_density(latent).mean() < density.log_density(latent).mean()


@pytest.mark.slow
def test_the_default_density_beats_one_gaussian_under_the_same_flow():
    model = RiemannianArchetypalAnalysis(4, random_state=0).fit(RIVER[:1000])
    flow = model.geometry_.diffeomorphism.flow
    seen, held_out = np.split(flow(torch.tensor(RIVER)).numpy(), [1000])
    gaussian = multivariate_normal(seen.mean(axis=0), np.cov(seen.T)).logpdf(held_out)
    assert model.score_samples(RIVER[1000:]).mean() > gaussian.mean() + float(flow.log_abs_det())


def test_the_stars_negative_log_density_is_convex_along_geodesics():
    model = quick(4, hull="star").fit(RIVER)
    for x, y in RIVER[:20].reshape(10, 2, 2):
        assert np.diff(-model.score_samples(model.geodesic(x, y, iso=False)), 2).min() > -1e-9


@pytest.mark.parametrize("hull", ["flat", "arms"])
def test_planted_outliers_score_lowest(hull):
    X = make_curved_tree(600, random_state=0).data
    outliers = np.random.default_rng(0).normal(size=(10, 10)) * 0.6
    model = quick(4, hull=hull).fit(X[:500])
    assert model.score_samples(outliers).max() < model.score_samples(X[500:]).min()


def test_a_wide_density_equals_scipys_mixture_and_its_samples_follow_it():
    X, _ = blobs(300, 40)
    model = quick(hull="flat").fit(X)
    density = model.density_
    flow = model.geometry_.diffeomorphism.flow
    directions = density.directions
    across = np.eye(40) - directions.T @ directions
    latent = flow(torch.tensor(X[:5])).numpy()
    by_component = []
    for mean, whitening, rest_variance in zip(
        density.means, density.whitening, density.rest_variances, strict=True
    ):
        along = directions.T @ np.linalg.inv(whitening @ whitening.T) @ directions
        by_component.append(multivariate_normal(mean, along + rest_variance * across).pdf(latent))
    expected = np.log(density.shares @ by_component) + float(flow.log_abs_det())
    assert model.score_samples(X[:5]) == pytest.approx(expected)
    assert density.normaliser_error == 0
    assert model.sample(4000).var(axis=0) == pytest.approx(X.var(axis=0), rel=0.35)
