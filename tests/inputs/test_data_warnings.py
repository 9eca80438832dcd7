import anndata
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.datasets import load_digits, load_iris

from tests.helpers import blobs, quick

X, y = blobs()
RANDOM = np.random.default_rng(0)
COUNTS = RANDOM.poisson(RANDOM.lognormal(2, 0.7, (200, 1)) * RANDOM.gamma(0.3, 1, 40))


@pytest.mark.parametrize(
    ("data", "labels", "message"),
    [
        (
            pd.DataFrame(X * [1, 1, 500, 1, 1], columns=list("abcde")),
            None,
            "column 'c'.*StandardScaler",
        ),
        (X, np.arange(90) * 7 % 61 + 20, "regression target.*use_labels=False"),
        (sparse.csr_array(COUNTS), None, "raw counts.*Normalizer"),
        (np.eye(2).repeat(20, axis=0), None, "only 2 distinct rows.*Lower n_archetypes"),
    ],
    ids=["scales", "target", "counts", "few rows"],
)
def test_a_probable_mistake_is_said_once_at_the_callers_line(data, labels, message):
    with pytest.warns(UserWarning, match=message) as caught:
        model = quick(hull="flat").fit(data, labels)
    assert [warning.filename for warning in caught] == [__file__]
    assert len(model.archetypes_) >= 3


@pytest.mark.parametrize("load", [load_iris, load_digits])
def test_ordinary_data_get_no_warning(load):
    assert not len(quick(hull="flat").fit(*load(return_X_y=True)).outliers_)


def test_counts_never_come_back_negative():
    with pytest.warns(UserWarning, match="raw counts"):
        model = quick(hull="curved", refine_steps=40).fit(COUNTS)
    assert min(model.archetypes_.min(), model.project(COUNTS).min()) == 0


def test_anndata_is_told_what_to_pass(tmp_path):
    cells = anndata.AnnData(sparse.csr_matrix(X))
    with pytest.raises(ValueError, match=r"adata\.X"):
        quick().fit(cells)
    cells.write_h5ad(tmp_path / "cells.h5ad")
    with pytest.raises(ValueError, match="to_memory"):
        quick().fit(anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r").X)


def test_a_stack_of_images_is_its_flat_rows():
    flat = blobs(n_features=6)[0]
    stack, model = flat.reshape(-1, 2, 3), quick(image_shape=(2, 3))
    assert_array_equal(model.fit(stack).transform(stack), model.fit(flat).transform(flat))
    assert_array_equal(model.transform(list(stack)), model.transform(flat))
    with pytest.raises(ValueError, match="channels first; or flatten"):
        model.fit(stack.transpose(0, 2, 1))


def test_columns_are_matched_by_their_names():
    frame = pd.DataFrame(X, columns=[400, 550, 700, 850, 900])
    model = quick().set_output(transform="pandas").fit(frame)
    weights = model.transform(frame)
    assert_allclose(
        model.inverse_transform(weights.iloc[:, ::-1]), model.inverse_transform(weights)
    )
    with pytest.raises(ValueError, match="weights' columns"):
        model.inverse_transform(weights.rename(columns={weights.columns[0]: "mine"}))
    with pytest.raises(ValueError, match="same order.*400"):
        model.transform(frame.iloc[:, ::-1])


def test_a_new_fit_forgets_the_column_labels_of_the_last():
    model = quick(hull="flat").fit(pd.DataFrame(X, columns=[400, 550, 700, 850, 900]))
    model.fit(X)
    assert_allclose(model.transform(pd.DataFrame(X)), model.transform(X))
