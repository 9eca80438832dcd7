import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.decomposition import PCA

from rieaa._numerics.principal import principal_components


@pytest.mark.parametrize("shape", [(200, 8), (200, 60), (30, 100)])
@pytest.mark.parametrize(("n_iter", "tolerance"), [(None, 1e-9), (1, 1e-2), (7, 1e-4)])
def test_the_components_are_those_of_scikit_learn(shape, n_iter, tolerance):
    X = np.random.default_rng(0).normal(size=shape) * 0.7 ** np.arange(shape[1])
    X -= X.mean(axis=0)
    components, variances = principal_components(X, 3, n_iter=n_iter)
    expected = PCA(3, svd_solver="full").fit(X)
    assert_allclose(np.abs(components @ expected.components_.T), np.eye(3), atol=tolerance)
    assert_allclose(variances, expected.transform(X).var(axis=0), rtol=tolerance)


def test_rounding_does_not_decide_the_sign_along_a_one_hot_pair():
    column = np.random.default_rng(0).normal(size=(50, 1))
    first = principal_components(column * [1, -1 + 1e-12], 1).components
    second = principal_components(column * [1, -1 - 1e-12], 1).components
    assert_allclose(first, second, atol=1e-9)
