import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import config_context

from rieaa.model_selection import explained_variance
from tests.helpers import assert_on_simplex, blobs, quick, shared_fit

X, y = blobs(45)
X = (8 * X + 100).round()

FORMS = {
    "pandas": pd.DataFrame,
    "polars": pl.DataFrame,
    "list": np.ndarray.tolist,
    "int64": lambda X: X.astype(np.int64),
    "uint8": lambda X: X.astype(np.uint8),
    "float32": lambda X: X.astype(np.float32),
    "fortran": np.asfortranarray,
    "reversed": lambda X: X[::-1, ::-1].copy()[::-1, ::-1],
    "tensor": lambda X: torch.tensor(X, dtype=torch.float32, requires_grad=True),
    "csr": sparse.csr_matrix,
    "coo": sparse.coo_array,
}

QUIRKS = {
    "constant column": lambda X: np.c_[X, np.full(len(X), 0.1)],
    "duplicated column": lambda X: np.c_[X, X[:, 0]],
    "collinear column": lambda X: np.c_[X, X.sum(axis=1)],
    "duplicate rows": lambda X: X[np.arange(len(X)) % 4],
    "identical rows": lambda X: X[[0] * len(X)],
    "one feature": lambda X: X[:, :1],
    "wide": lambda X: np.tanh(X @ np.random.default_rng(0).normal(size=(X.shape[1], 200)) / 300),
    "mixed scales": lambda X: X * np.geomspace(1e-3, 1e3, X.shape[1]),
    "offset": lambda X: X + 1e8,
}
BLOBS, LABELS = blobs()


@pytest.fixture(scope="module")
def expected():
    return quick().fit(X, y).transform(X)


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_result_of_the_clean_array(form, expected):
    data = FORMS[form](X)
    assert_array_equal(quick().fit(data, y).transform(data), expected)


def test_read_only_memory_map(tmp_path, expected):
    np.save(tmp_path / "X.npy", X)
    data = np.load(tmp_path / "X.npy", mmap_mode="r")
    assert_array_equal(quick().fit(data, y).transform(data), expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    "labels",
    [
        np.array(["a", "b", "c"])[y],
        y > 0,
        pd.Series(y).map(str).astype("category"),
        pl.Series(y),
        torch.tensor(y),
    ],
    ids=["strings", "booleans", "categories", "polars", "tensor"],
)
def test_labels_come_back_as_they_were_given(labels):
    model = quick().fit(X, labels)
    assert np.mean(model.predict(X) == np.asarray(labels)) == model.score(X, labels) > 0.9


def assert_copes(model, data, labels):
    model.fit(data, labels)
    far = data.mean(axis=0) + 1e6 * (data[:2] - data.mean(axis=0) + 1)
    assert_on_simplex(model.transform(np.r_[data, far]))
    assert np.isfinite(model.score_samples(data)).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:X has only .* distinct rows")
@pytest.mark.filterwarnings("ignore:The columns are on")
@pytest.mark.parametrize("quirk", QUIRKS)
@pytest.mark.parametrize(
    ("recipe", "labels"),
    [("auto", y), ("auto", None), ("paper", y)],
    ids=["labelled", "unlabelled", "paper"],
)
def test_awkward_data_give_weights_on_the_simplex(quirk, recipe, labels):
    assert_copes(quick(recipe=recipe, weights="iso"), QUIRKS[quirk](X), labels)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:X has only .* distinct rows")
@given(
    n_rows=st.integers(4, 40),
    quirks=st.lists(st.sampled_from(list(QUIRKS)), max_size=3),
    count=st.integers(1, 4),
    hull=st.sampled_from(["flat", "curved", "arms", "star"]),
    weights=st.sampled_from(["ram", "iso", "relaxed"]),
    labelled=st.booleans(),
)
def test_quirks_combine(n_rows, quirks, count, hull, weights, labelled):
    data = X[:n_rows]
    for quirk in quirks:
        data = QUIRKS[quirk](data)
    model = quick(count, hull=hull, weights=weights, use_labels=labelled and hull != "arms")
    assert_copes(model, data, y[:n_rows])


def test_a_class_of_one_row_gets_that_row():
    model = quick().fit(X, np.r_[7, y[1:]])
    assert model.archetype_classes_.tolist().count(7) == 1
    assert_allclose(model.archetypes_[-1], X[0])
    assert model.set_params(weights="ram").predict(X[:1]) == 7


@pytest.mark.parametrize("labels", [y, None], ids=["labelled", "unlabelled"])
def test_unit_and_offset_change_nothing(labels):
    model, moved = (quick(hull="curved").fit(data, labels) for data in (X, X * 1e-3 - 40))
    assert_allclose(moved.transform(X * 1e-3 - 40), model.transform(X), atol=1e-6)


def test_chunks_change_nothing(expected):
    with config_context(working_memory=0.02):
        assert_allclose(quick().fit(X, y).transform(X), expected, atol=1e-7)


@pytest.mark.slow
def test_sparse_data_are_never_dense_all_at_once():
    data = sparse.random(16_000, 1000, 0.01, "csr", random_state=0)
    tracemalloc.start()
    with config_context(working_memory=8):
        assert_on_simplex(quick(hull="flat").fit(data).transform(data))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 16_000 * 1000 / 3


def test_constant_data_score_one():
    constant = np.ones((10, 2))
    assert explained_variance(quick(1, hull="flat").fit(constant), constant) == 1


def test_constant_features_with_labels_give_valid_probabilities():
    constant = np.ones((40, 301))
    labels = np.arange(40) < 10
    assert_on_simplex(quick(1).fit(constant, labels).predict_proba(constant[:1]))


def test_bfloat16_tensors_are_read_as_float32():
    model = shared_fit(quick(hull="flat"), BLOBS)
    tensor = torch.tensor(BLOBS[:5], dtype=torch.bfloat16)
    assert_array_equal(model.transform(tensor), model.transform(tensor.float()))
