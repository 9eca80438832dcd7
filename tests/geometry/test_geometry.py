import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from torch.testing import assert_close

from rieaa.geometry import PullbackGeometry
from tests import river_reference as reference


def test_river_cross_agrees_with_the_authors_program(river):
    geometry, X = river.geometry, torch.tensor(reference.X, dtype=torch.float64)
    assert_allclose(geometry.diffeomorphism(X), reference.PHI, atol=1e-4)
    assert_allclose(
        geometry.geodesic(X[:, None], river.corners, 0.5), reference.MIDPOINTS, atol=1e-4
    )
    assert_allclose(geometry.log(X[:, None], river.corners), reference.LOGS, atol=1e-4)
    assert_allclose(
        geometry.iso_distance(X[:, None], river.corners), reference.ARC_LENGTHS, rtol=0.01
    )


def test_chart_inverts(river):
    chart = river.geometry.diffeomorphism
    assert_close(chart.inverse(chart(river.X)), river.X)


def test_log_is_the_initial_velocity_and_exp_undoes_it(river):
    geometry, (x, y) = river.geometry, river.X.chunk(2)
    log = geometry.log(x, y)
    velocity = (geometry.geodesic(x, y, 1e-6) - geometry.geodesic(x, y, -1e-6)) / 2e-6
    assert_close(log, velocity, atol=1e-5, rtol=1e-5)
    assert_close(geometry.exp(x, log), y)


def test_transport_carries_a_geodesics_velocity_along_it(river):
    geometry, (x, y) = river.geometry, river.X.chunk(2)
    assert_close(geometry.parallel_transport(x, y, geometry.log(x, y)), -geometry.log(y, x))


def test_distance_adds_up_along_a_geodesic(river):
    geometry, (x, y) = river.geometry, river.X.chunk(2)
    assert_close(geometry.distance(x, geometry.geodesic(x, y, 0.3)), 0.3 * geometry.distance(x, y))


def test_barycentre_minimises_weighted_squared_distances(river):
    weights = torch.tensor([5.0, 1.0, 0.5, 0.5], dtype=torch.float64)

    def cost(point):
        return float(weights @ river.geometry.distance(torch.tensor(point), river.corners) ** 2)

    best = minimize(cost, river.archetypes[0], method="Nelder-Mead", options={"xatol": 1e-8})
    assert_allclose(river.geometry.barycentre(river.corners, weights), best.x, atol=1e-5)


def test_iso_geodesics_have_constant_speed(river):
    geometry, (x, y) = river.geometry, river.corners.chunk(2)
    times = torch.linspace(0, 1, 301, dtype=torch.float64)
    lengths = geometry.iso_distance(x, y)[:, None]
    plain, iso = (
        curve(x, y, times).diff(dim=1).norm(dim=2) * 300 / lengths
        for curve in (geometry.geodesic, geometry.iso_geodesic)
    )
    assert (plain - 1).abs().median() > 0.3
    assert (iso - 1).abs().quantile(0.95) < 0.01


def test_iso_log_has_the_length_of_a_finely_sampled_geodesic(river):
    geometry, (x, y) = river.geometry, river.X[:20].chunk(2)
    points = geometry.geodesic(x, y, torch.linspace(0, 1, 5000, dtype=torch.float64))
    lengths = points.diff(dim=1).norm(dim=2).sum(dim=1)
    assert_close(geometry.iso_log(x, y).norm(dim=1), lengths, rtol=5e-3, atol=0)


def test_a_geodesic_from_a_point_to_itself_stays_there(river):
    x = river.X[0]
    assert_close(river.geometry.iso_geodesic(x, x, torch.linspace(0, 1, 3)), x.expand(3, 2))
    assert not river.geometry.iso_log(x, x).any()


def test_iso_geodesic_refuses_times_beyond_its_ends(river):
    with pytest.raises(ValueError, match=r"\[0, 1\]"):
        river.geometry.iso_geodesic(*river.corners[:2], np.array([2.0]))


def test_the_barycentre_of_two_points_is_their_midpoint_by_default(river):
    ends = river.corners[:2]
    assert_close(river.geometry.barycentre(ends), river.geometry.geodesic(*ends, 0.5))


def test_wrong_arguments_are_named(river):
    x, y = river.corners[:2]
    with pytest.raises(TypeError, match="`inverse` method"):
        PullbackGeometry(torch.nn.Identity())
    with pytest.raises(ValueError, match="non-negative"):
        river.geometry.barycentre(river.corners, -torch.ones(4))
    with pytest.raises(ValueError, match="tol must be positive"):
        river.geometry.iso_distance(x, y, tol=0)
