import numpy as np
import pytest
from numpy.testing import assert_array_equal

from rieaa._numerics.arrays import matmul


class RaisesTheFlag(np.ndarray):
    """An array whose products are right but raise the invalid flag, as OpenBLAS's can."""

    def __matmul__(self, other):
        np.float32(np.inf) * np.float32(0)
        return np.asarray(self) @ other


def test_a_false_flag_gives_no_warning():
    matrix = np.ones((3, 5), np.float32).view(RaisesTheFlag)
    vector = np.ones(5, np.float32)
    with pytest.warns(RuntimeWarning, match="invalid value"):
        matrix @ vector
    assert_array_equal(matmul(matrix, vector), [5, 5, 5])


def test_a_real_nan_is_still_reported():
    matrix = np.array([[np.inf, 1], [1, 1]], np.float32)
    with pytest.warns(RuntimeWarning, match="invalid value encountered in matmul"):
        product = matmul(matrix, np.array([0, 1], np.float32))
    assert_array_equal(product, [np.nan, 1])
