"""A no-data code that the fit found is missing in later calls too."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

import rieaa
from rieaa import DataWarning
from rieaa._inputs.table import dense
from rieaa._inputs.training import TrainingSet
from tests.helpers import quick, simplex

X = simplex(200)[0] + 10
BAD = [5, 60, 130]


def with_value(value, rows=BAD, column=2, table=X):
    changed = table.copy()
    changed[rows, column] = value
    return changed


def outliers_of(table):
    names = list(range(table.shape[1]))
    return TrainingSet.of(
        table, None, np.ones(table.shape[0]), names, quick().get_params()
    ).outliers


@pytest.fixture(scope="module")
def model():
    with pytest.warns(DataWarning, match="In later calls too, -9999.0 will be read as missing"):
        return quick(hull="flat").fit(with_value(-9999))


@pytest.mark.parametrize("method", ["transform", "predict", "impute", "score", "score_samples"])
@pytest.mark.parametrize("column", [2, 4], ids=["where it was found", "elsewhere"])
def test_every_method_reads_the_code_as_nan(model, method, column):
    coded, incomplete = (with_value(value, 0, column)[:3] for value in (-9999, np.nan))
    assert_array_equal(getattr(model, method)(coded), getattr(model, method)(incomplete))
    assert coded[0, column] == -9999


def test_a_geodesic_does_not_end_at_a_code(model):
    with pytest.raises(ValueError, match="no-data code"):
        model.geodesic(X[0], with_value(-9999)[5])


def test_codes_are_stored_and_a_new_fit_forgets_them(model, tmp_path):
    coded = with_value(-9999)[5:6]
    model.save(tmp_path / "model")
    for twin in (rieaa.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert_array_equal(twin.impute(coded), model.impute(with_value(np.nan)[5:6]))
    assert_array_equal(twin.fit(X).impute(coded), coded)


def test_damaged_codes_are_refused(model, tmp_path):
    twin = pickle.loads(pickle.dumps(model))
    twin._no_data_codes["bounds"] = np.zeros((2, 3))
    with pytest.raises(ValueError, match="no-data codes"):
        twin.save(tmp_path / "model")


@pytest.mark.parametrize("form", [np.array, np.float32, sparse.csr_array, sparse.csr_matrix])
@pytest.mark.parametrize(("code", "rows"), [(-999.9, [5]), (-500, BAD), (0, BAD)])
def test_a_code_is_conventional_or_repeated(code, rows, form):
    coded = with_value(code, rows, table=X + 20)
    for fitted, given in ((form(coded), coded), (coded, form(coded))):
        outliers = outliers_of(fitted)
        assert len(outliers.spiked) == 0
        assert_array_equal(np.isnan(dense(outliers.codes.as_missing(given))), coded == code)


def test_a_code_is_a_real_value_in_a_column_that_comes_near_it():
    table = np.c_[X.round(), np.random.default_rng(0).integers(18, 90, len(X))]
    codes = outliers_of(with_value(-99, table=with_value(99, [7, 8], table=table))).codes
    read = codes.as_missing(np.full((1, 9), 99, dtype=np.int16))
    assert np.isnan(read[0, :8]).all()
    assert read[0, 8] == 99


def test_a_one_off_is_used_as_it_is_and_the_warning_says_so():
    spiked = with_value(432.1, 9, table=with_value(-9999))
    with pytest.warns(DataWarning, match=r"later calls will use it as it is: row 9\."):
        model = quick(hull="flat").fit(spiked)
    assert model.outliers_.tolist() == [5, 9, 60, 130]
    assert model.impute(spiked)[9, 2] == 432.1


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("offset", [1e6, 9999, 65535])
def test_an_offset_that_looks_like_a_code_is_none(offset, dtype):
    pixels = np.random.default_rng(0).choice([0, 7, 8], (60, 6), p=[0.8, 0.1, 0.1])
    assert len(outliers_of((pixels + offset).astype(dtype)).mended) == 0
