import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats

from rieaa import plot
from rieaa.datasets import make_river_cross
from rieaa.inspection import enrichment, significance
from tests.helpers import quick, simplex

X = simplex(300)[0]
MODEL = quick(hull="flat").fit(X)
WEIGHTS = MODEL.transform(X)


def test_enrichment_is_spearmans_correlation_with_adjusted_p_values():
    rng = np.random.default_rng(0)
    age = WEIGHTS[:, 1] + rng.normal(size=300)
    age[:20] = np.nan
    kind = pd.Series(np.where(WEIGHTS[:, 2] > 0.5, "high", "low"), dtype="string")
    kind = kind.mask(np.isnan(age))
    result = enrichment(MODEL, X, pd.DataFrame({"age": age, "kind": kind, "same": 1}))
    assert result.variables == ["age", "kind=high", "kind=low", "same"]
    columns = age[20:], WEIGHTS[20:, 2] > 0.5, WEIGHTS[20:, 2] <= 0.5
    expected = np.array([[stats.spearmanr(w, c) for c in columns] for w in WEIGHTS[20:].T])
    assert_allclose(result.effects, np.pad(expected[..., 0], ((0, 0), (0, 1))))
    assert (result.p_values[:, :3] >= expected[..., 1]).all()
    assert result.p_values[1, 0] < 0.01 < result.p_values[:, 3].min() == 1
    assert str(result).splitlines()[2].startswith("2: kind=high (r = 0.")
    assert result.to_frame().query("archetype == 1 and variable == 'age'").effect.item() > 0
    dots = plot.enrichment(result).collections[0].get_offsets()
    assert len(dots) == (result.p_values < 0.05).sum()


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
def test_a_matrix_holds_a_variable_in_each_column_and_two_values_show_nothing(container):
    scarce = np.r_[1, 2, np.full(298, np.nan)]
    result = enrichment(MODEL, X, container(np.c_[WEIGHTS[:, 0], scarce]))
    assert result.variables == ["annotation 0", "annotation 1"]
    assert result.effects[0, 0] == pytest.approx(1)
    assert_array_equal([result.effects[:, 1], result.near[:, 1]], 0)
    assert_array_equal([result.p_values[:, 1], result.near_p_values[:, 1]], 1)


def test_unrelated_annotations_are_rarely_enriched():
    rng = np.random.default_rng(0)
    draws = ({"a": rng.normal(size=300), "b": rng.choice(list("xyz"), 300)} for _ in range(100))
    results = [enrichment(MODEL, X, d) for d in draws]
    assert np.mean([min(r.p_values.min(), r.near_p_values.min()) < 0.05 for r in results]) <= 0.08


@pytest.mark.parametrize(
    ("annotations", "message"),
    [
        (np.ones(5), "300 rows"),
        ({"id": np.arange(300).astype(str)}, "'id' has 300 levels"),
        (pd.Series(np.arange(300))[::-1], "another order"),
        ({}, "no variable"),
    ],
)
def test_bad_annotations_are_named(annotations, message):
    with pytest.raises(ValueError, match=message):
        enrichment(MODEL, pd.DataFrame(X), annotations)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["loky", "multiprocessing"])
def test_a_simplex_is_significant_with_any_number_of_workers(backend, capsys):
    with joblib.parallel_config(backend=backend):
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
