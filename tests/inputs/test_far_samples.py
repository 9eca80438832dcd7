"""New samples that lie far outside the training data are named, and others are left in peace."""

import warnings

import numpy as np
import pytest
from scipy import sparse
from sklearn.preprocessing import scale

from rieaa import DataWarning
from rieaa._inputs.far_samples import farthest_feature
from tests.helpers import quick, shared_fit, simplex, with_missing

X, CORNERS = simplex(200)
RANGES = np.stack([X.min(axis=0), X.max(axis=0)])


@pytest.fixture
def model():
    return shared_fit(quick(hull="flat"), X)


@pytest.mark.parametrize("method", ["transform", "predict", "project", "score"])
@pytest.mark.parametrize("n_samples", [1, 200])
def test_samples_in_another_unit_are_named_once_at_the_callers_line(model, method, n_samples):
    given = X[:n_samples] * np.where(np.arange(8) == 3, 100, 1)
    with pytest.warns(DataWarning, match="far outside the training data.*column 3,") as caught:
        getattr(model, method)(given)
    assert [warning.filename for warning in caught] == [__file__]


def test_a_loop_of_far_samples_warns_once(model):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        for factor in (100, 200):
            model.predict(factor * X[:1])
    assert len(caught) == 1


@pytest.mark.parametrize(
    "given",
    [
        X + 273,
        -X,
        scale(X),
        with_missing(10 * X),
        sparse.csr_array(10 * X),
        np.uint8(40 * X.clip(0)),
    ],
    ids=["offset", "sign", "scaled twice", "missing values", "sparse", "integers"],
)
def test_far_batches_of_any_form_are_found(given):
    assert farthest_feature(given, RANGES) is not None


@pytest.mark.parametrize(
    "given",
    [X, 1.2 * X, np.r_[X[:5], 1e6 * X[:1]], np.full((1, 8), np.nan)],
    ids=["training", "a little beyond", "one outlier", "nothing observed"],
)
def test_other_batches_are_not_far(given):
    assert farthest_feature(given, RANGES) is None


def test_score_samples_ranks_far_samples_without_a_warning(model):
    assert model.score_samples(100 * X[:2]).max() < model.score_samples(X).min()
