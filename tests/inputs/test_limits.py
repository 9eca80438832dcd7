"""Absurd requests are refused at once, and large ones cost no more than they need."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import config_context

import rieaa
from rieaa import inspection
from rieaa._files import archive
from rieaa._learning.labels.linear import fit_linear
from rieaa._learning.labels.observations import Observations
from tests.helpers import blobs, quick, shared_fit
from tests.storage.test_releases import STORED

X, _ = blobs()


@pytest.mark.parametrize(
    ("name", "value"),
    [("flow_width", 10**6), ("flow_steps", 10**7), ("n_init", 10**9), ("noise_floor", 1e300)],
)
def test_an_absurd_parameter_is_refused_with_its_limit(name, value):
    with pytest.raises(ValueError, match=f"{name} must be at most"):
        quick().set_params(**{name: value}).fit(X)


def nodes_in(contents):
    if isinstance(contents, dict):
        yield contents
        contents = contents["parts"]
    if isinstance(contents, list):
        for part in contents:
            yield from nodes_in(part)


def test_a_file_with_a_huge_dilation_is_refused(tmp_path):
    metadata, arrays = archive.read(STORED / "0.6.0" / "labelled_series.rieaa")
    filters = next(node for node in nodes_in(metadata["contents"]) if node["type"] == "filters")
    filters["parts"][0][-1] = 2 * 10**7
    archive.write(tmp_path / "model", metadata, arrays)
    with pytest.raises(ValueError, match="dilations"):
        rieaa.load(tmp_path / "model")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rieaa.DataWarning")
def test_memory_is_not_cubic_in_the_archetypes():
    samples = np.random.default_rng(0).normal(size=(450, 4))
    shared_fit(quick(30, hull="flat"), samples)
    tracemalloc.start()
    quick(400, hull="flat").fit(samples)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 8 * 400**3 / 2


def test_a_geodesic_of_many_points_is_the_same_curve():
    model = shared_fit(quick(hull="curved"), X)
    many = model.geodesic(X[0], X[1], 100_001)
    assert_allclose(many[::10_000], model.geodesic(X[0], X[1], 11), atol=0.01)


def test_significance_finds_the_corners_of_many_archetypes():
    samples = np.random.default_rng(0).dirichlet(np.full(20, 0.05), 300)
    model = quick(20, hull="flat", outliers="keep").fit(samples)
    result = inspection.significance(
        model, samples, n_permutations=4, random_state=0, verbose=False
    )
    assert result.error < result.shuffled_errors.min()


def test_the_ridge_holds_few_arrays_of_rows_by_classes():
    n_rows, classes = 8000, np.arange(8000) % 20
    rows = np.random.default_rng(0).normal(size=(n_rows, 5)).astype(np.float32)
    seen = Observations(np.arange(n_rows), classes, *np.ones((2, n_rows)), classes % 4)
    tracemalloc.start()
    fit_linear(rows, seen, 20)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * (8 * n_rows * 20)


def test_too_many_classes_are_refused_with_the_limit_named():
    rows = np.random.default_rng(0).normal(size=(3000, 2))
    with config_context(working_memory=4), pytest.raises(MemoryError, match="100 classes.*4 MiB"):
        quick(1).fit(rows, (np.arange(3000) % 100).astype(str))
