import numpy as np
from numpy.testing import assert_allclose
from scipy.interpolate import BarycentricInterpolator

from rieaa._numerics.cubics import nearest_positions


def test_newtons_method_finds_what_a_fine_grid_finds():
    rng = np.random.default_rng(0)
    knots = np.sin(rng.uniform(0.1, 0.4, 7) * np.arange(9)[:, None] + rng.normal(size=7))
    limits = np.array([[-0.9] * 7, [0.9] * 7])
    first_knots = rng.integers(6, size=20)
    X = knots[first_knots + 1] + 0.03 * rng.normal(size=(20, 7))
    value_weights = rng.uniform(0.5, 1, X.shape)
    positions, errors = np.full(20, 1.3), np.empty(20)
    nearest_positions(knots, limits, X, value_weights, first_knots, positions, errors)

    grid = np.linspace(0, 3, 3001)
    for sample, first in enumerate(first_knots):
        points = BarycentricInterpolator(range(4), knots[first : first + 4])(grid).clip(*limits)
        on_grid = np.square(points - X[sample]) @ value_weights[sample]
        assert_allclose(errors[sample], on_grid.min(), rtol=1e-3)
        assert_allclose(positions[sample], grid[on_grid.argmin()], atol=0.01)
