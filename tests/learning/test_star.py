import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from sklearn.datasets import load_wine
from torch.testing import assert_close

from rieaa._learning.ellipsoids import StarSettings, fit_star
from rieaa.radial import RadialMaps, soft_maximum, soft_minimum


def inverse_matrices(star):
    """Return the first branch's off-centre and centred Σ⁻¹, in full."""
    axis = star.axes[0].numpy()
    across = star.across[0].numpy()
    along = np.outer(axis, axis)
    sideways = (np.eye(len(axis)) - along) / float(star.floors[0]) - across.T @ across
    return [sideways + along / float(s[0]) for s in (star.off_centre_lengths, star.centred_lengths)]


def branch(n_samples, n_features, offset, seed):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(n_samples, n_features)) * rng.uniform(0.1, 3, n_features) + offset


def star_of(branches, settings):
    numbers = np.repeat(np.arange(len(branches)), [len(X) for X in branches])
    return fit_star(np.vstack(branches), numbers, settings)


def assert_encloses(X, settings):
    off_centre, centred = inverse_matrices(star_of([X], settings))
    mean = X.mean(axis=0)
    for inverse, centre in ((off_centre, mean), (centred, 0)):
        assert np.einsum("ni,ij,nj->n", X - centre, inverse, X - centre).mean() <= 1 + 1e-9
    assert mean @ off_centre @ mean < 1
    assert mean @ centred @ mean <= 1 + 1e-9


@given(
    st.integers(1, 30),
    st.integers(1, 8),
    st.sampled_from([0, 0.3, 20]),
    st.sampled_from([None, 2]),
    st.integers(0, 999),
)
def test_both_ellipsoid_inequalities_hold(n_samples, n_features, offset, max_rank, seed):
    assert_encloses(branch(n_samples, n_features, offset, seed), StarSettings(max_rank=max_rank))


def test_origin_stays_inside_where_the_papers_rule_fails():
    X, y = load_wine(return_X_y=True)
    X = ((X - X.mean(axis=0)) / X.std(axis=0))[y == 2]
    mean = X.mean(axis=0)
    papers_length = max(13 * np.var(X @ mean / np.linalg.norm(mean)), 1.1)
    assert mean @ mean / papers_length > 1
    assert_encloses(X, StarSettings())


def test_eigenvalues_across_the_axis_follow_the_paper():
    X = branch(40, 5, 1.0, 0)
    axis = X.mean(axis=0) / np.linalg.norm(X.mean(axis=0))
    singular = np.linalg.svd(X - np.outer(X @ axis, axis), compute_uv=False)[:4]
    expected = [5 * np.mean((X @ axis) ** 2), *np.maximum(5 / 40 * singular**2, 1)]
    centred = inverse_matrices(star_of([X], StarSettings()))[1]
    assert_allclose(np.sort(1 / np.linalg.eigvalsh(centred)), np.sort(expected))


def test_radii_reach_the_surface_of_each_ellipsoid():
    X = branch(40, 4, 2.0, 0)
    star = star_of([X], StarSettings())
    direction = np.array([0.5, -0.5, 0.5, 0.5])
    radii = star.ellipsoid_radii(torch.tensor(direction[None]))
    for radius, inverse, centre in zip(radii, inverse_matrices(star), (X.mean(0), 0), strict=True):

        def excess(t, inverse=inverse, centre=centre):
            return (t * direction - centre) @ inverse @ (t * direction - centre) - 1

        assert float(radius) == pytest.approx(brentq(excess, 0, 1e3))


def test_soft_extremes_are_weighted_means():
    radii = np.array([1.0, 3.0])
    assert float(soft_maximum(torch.tensor(radii))) == pytest.approx(
        np.average(radii, weights=np.exp(radii))
    )
    assert float(soft_minimum(*torch.tensor(radii))) == pytest.approx(
        np.average(radii, weights=np.exp(-radii))
    )


def test_symmetric_and_empty_branches_give_a_valid_star():
    X = branch(10, 3, 0, 0)
    star = star_of([np.r_[X, -X], X[:0], np.zeros((1, 3))], StarSettings())
    assert len(star.axes) == 2
    assert (star(torch.eye(3, dtype=torch.float64)) > 0).all()


def test_wide_branches_are_stored_at_low_rank():
    assert star_of([branch(6, 3000, 1, 0)], StarSettings()).across.shape[1] <= 6


@pytest.mark.parametrize("contraction", [0.0, 10.0, 1e12])
def test_radial_maps_invert_and_stay_finite_at_the_origin(contraction):
    maps = RadialMaps(star_of([branch(20, 4, s, 0) for s in (2, -1)], StarSettings()), contraction)
    z = torch.tensor(np.r_[branch(10, 4, 0, 1), np.zeros((1, 4))], requires_grad=True)
    assert_close(maps.inverse(maps(z)), z)
    for function in (maps, maps.inverse):
        assert not function(z)[-1].any()
        assert torch.autograd.grad(function(z).sum(), z)[0].isfinite().all()


def test_restriction_to_a_span_changes_nothing_there():
    maps = RadialMaps(star_of([branch(30, 9, s, 0) for s in (2, -1)], StarSettings()), 10.0)
    basis = torch.linalg.qr(torch.tensor(branch(9, 3, 0, 1))).Q.T
    coordinates = torch.tensor(branch(10, 3, 0, 2))
    assert_close(
        maps.restricted(basis).inverse(coordinates) @ basis, maps.inverse(coordinates @ basis)
    )
