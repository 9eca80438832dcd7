"""Codes in many columns, many classes, odd devices, and weights that go astray."""

import subprocess
import sys
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_array_equal
from sklearn import config_context
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import Normalizer, StandardScaler

from rieaa import DataWarning
from rieaa._inputs import device
from rieaa._learning.labels.linear import fit_linear
from rieaa._learning.labels.observations import Observations
from tests.helpers import assert_on_simplex, blobs, quick, simplex

X, y = blobs()


@pytest.mark.parametrize("seed", [30, 36])
def test_a_code_that_is_scattered_at_random_is_missing_in_every_column(seed):
    random = np.random.default_rng(seed)
    rows = random.normal(size=(500, 2)) @ random.normal(size=(2, 25)) + random.normal(
        size=(500, 25)
    )
    lost = random.random(rows.shape) < 0.02
    with pytest.warns(DataWarning, match="no-data code"):
        coded = quick(hull="flat").fit(np.where(lost, -9999, rows))
    missing = quick(hull="flat").fit(np.where(lost, np.nan, rows))
    assert_array_equal(coded.archetypes_, missing.archetypes_)


@pytest.mark.parametrize("mark", [np.finfo("f4").min, -3.4e38, 9.96921e36, 1e20, -9999, 65535])
def test_rows_of_a_fill_value_are_left_out(mark):
    rows = np.random.default_rng(0).normal(size=(200, 5)).astype(np.float32)
    rows[:5] = mark
    with pytest.warns(DataWarning, match="Left out 5 of 200"):
        assert np.abs(quick(hull="flat").fit(rows).archetypes_).max() < 5


def test_rows_of_the_least_float64_are_left_out():
    rows = np.r_[X, np.full((3, X.shape[1]), np.finfo(np.float64).min)]
    with pytest.warns(DataWarning, match="Left out 3 of 93"):
        assert np.abs(quick(hull="flat").fit(rows).archetypes_).max() <= np.abs(X).max()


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


def test_an_unusable_gpu_gives_way_to_the_cpu_with_one_warning(monkeypatch):
    ones, expected = torch.ones, quick(hull="flat").fit(X).transform(X)

    def without_kernels(*args, device=None, **options):
        if device == "cuda":
            raise RuntimeError("no kernel image is available")
        return ones(*args, device=device, **options)

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch, "ones", without_kernels)
    device._warn_unusable_gpu.cache_clear()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert_array_equal(quick(hull="flat").fit(X).transform(X), expected)
    assert ["no kernel image" in str(warning.message) for warning in caught] == [True]
    with pytest.raises(ValueError, match="not available"):
        quick(device="cuda").fit(X)


@pytest.mark.slow
def test_a_call_leaves_inherited_and_pinned_precisions_as_they_were():
    script = """
import torch
from rieaa._runtime.precision import repeatably_on
backends = torch.backends
backends.fp32_precision, backends.mkldnn.matmul.fp32_precision = "tf32", "tf32"
with repeatably_on("cpu"):
    assert backends.cuda.matmul.fp32_precision == "ieee"
assert backends.fp32_precision == backends.cuda.matmul.fp32_precision == "tf32"
backends.fp32_precision = "ieee"
assert backends.cuda.matmul.fp32_precision == backends.cudnn.fp32_precision == "ieee"
assert backends.mkldnn.matmul.fp32_precision == "tf32"
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_routed_weights_that_miss_the_model_are_named():
    with config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(StandardScaler().set_fit_request(sample_weight=True), quick(1))
        with pytest.warns(UserWarning, match="set_fit_request"):
            pipeline.fit(X, y, sample_weight=1.0 * (y > 0))
        pipeline[-1].set_fit_request(sample_weight=True)
        pipeline.fit(X, y, sample_weight=1.0 * (y > 0))
    assert pipeline[-1].archetype_classes_.tolist() == [1, 2]


def test_known_archetypes_in_another_order_are_never_read_in_silence():
    rows, corners = (pd.DataFrame(part, columns=list("hgfedcba")) for part in simplex(60))
    known = corners.sort_index(axis=1)
    with pytest.warns(DataWarning, match="order cannot be checked"):
        make_pipeline(Normalizer(), quick(archetypes=known / 9, hull="flat")).fit(rows)
    with pytest.raises(ValueError, match="must be those of X"):
        quick(archetypes=[row for _, row in known.iterrows()]).fit(rows)


@pytest.mark.slow
@pytest.mark.parametrize("weights", [[1e19], [1e300], [1e-300], [1e19, 1, 1e40, 1e5]], ids=str)
def test_weights_of_any_size_fit(weights):
    model = quick(2).fit(X, y, sample_weight=np.resize(weights, len(X)))
    assert_on_simplex(model.predict_proba(X))
    assert model.score(X, y) > 0.9


@pytest.mark.parametrize("labels", [y, None])
def test_huge_weights_give_the_score_of_their_ratios(labels):
    model, mass = quick(1, hull="flat").fit(X, y), np.linspace(0.1, 1, len(X))
    assert model.score(X, labels, 1e308 * mass) == pytest.approx(model.score(X, labels, mass))


@pytest.mark.slow
@pytest.mark.parametrize(("distance", "tolerance"), [(1e4, 1e-7), (1e6, 1e-5), (1e9, 1e-2)])
def test_classes_far_apart_keep_the_weights_within_them(distance, tolerance):
    rows = X + distance * np.eye(5)[y]
    model = quick(2).fit(rows, y)
    alone = np.vstack([model.transform(row[None]) for row in rows[::10]])
    assert np.abs(alone - model.transform(rows)[::10]).max() < min(tolerance, 1e-6)
    assert np.abs(model.transform(model.archetypes_) - np.eye(6)).max() < tolerance
