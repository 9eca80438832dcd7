import joblib
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from rieaa.datasets import make_river_cross
from rieaa.inspection import (
    Significance,
    significance,
)
from tests.helpers import quick, simplex

X = simplex(300)[0]
MODEL = quick(hull="flat").fit(X)


@pytest.mark.slow
def test_a_simplex_is_significant_with_any_number_of_workers(capsys):
    with joblib.parallel_config(backend="multiprocessing"):
        serial, parallel = (
            significance(MODEL, X, n_permutations=39, n_jobs=n, random_state=0) for n in (1, 2)
        )
    assert serial.p_value == 1 / 40
    assert_array_equal(serial.shuffled_errors, parallel.shuffled_errors)
    assert "Permutations" in capsys.readouterr().err


@pytest.mark.slow
def test_a_shape_that_is_its_own_mirror_image_has_corners():
    cross = make_river_cross(1000, random_state=0).data
    options = {"n_permutations": 19, "random_state": 0, "verbose": False}
    assert significance(quick(4, hull="flat").fit(cross), cross, **options).p_value == 1 / 20


@pytest.mark.slow
@pytest.mark.parametrize("tails", ["shared", "skewed"])
def test_heavy_tails_are_not_corners(tails):
    rng = np.random.default_rng(0)
    model = quick(4, hull="flat").fit(X)
    shape = 8, 200, X.shape[1]
    clouds = rng.lognormal(size=shape) * 2.0 ** -np.arange(X.shape[1])
    if tails == "shared":
        clouds = rng.normal(size=shape) / np.sqrt(rng.chisquare(3, (8, 200, 1)))
    options = {"n_permutations": 9, "random_state": 0, "verbose": False}
    assert np.median([significance(model, cloud, **options).p_value for cloud in clouds]) > 0.2


@pytest.mark.slow
def test_correlated_gaussian_clouds_are_not_significant():
    rng = np.random.default_rng(0)
    clouds = (rng.normal(size=(100, 8)) @ rng.normal(size=(8, 8)) for _ in range(20))
    options = {"n_permutations": 9, "random_state": 0, "verbose": False}
    p_values = [significance(MODEL, cloud, **options).p_value for cloud in clouds]
    assert 0.35 < np.mean(p_values) < 0.75
    with pytest.raises(ValueError, match="three archetypes"):
        significance(quick(2).fit(X), X)


def test_significance_prints_two_sentences():
    assert str(Significance(0.005, 0.012, np.array([0.1, 0.2, 0.4]))).splitlines() == [
        "A simplex fits the rows better than it fits a cloud without corners (p = 0.005).",
        "It leaves 1.2% of the variance unexplained, against a median of 20.0% in 3 permutations.",
    ]
    assert "no better" in repr(Significance(0.4, 0.2, np.array([0.2])))
