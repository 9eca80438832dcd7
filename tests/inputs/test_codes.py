"""Only an unmistakable fill value counts as missing, in the fit and in later calls alike."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from sklearn.preprocessing import scale

import rieaa
from rieaa import DataWarning
from rieaa._inputs.table import dense
from rieaa._inputs.training import TrainingSet
from tests.helpers import blobs, quick, simplex

X = simplex(200)[0] + 10
BAD = [5, 60, 130]
BLOBS, LABELS = blobs()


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
    with pytest.warns(DataWarning, match="-9999.0 in column 2 as a missing value, in 3 of 200"):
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


def test_codes_are_stored(model, tmp_path):
    coded = with_value(-9999)[5:6]
    model.save(tmp_path / "model")
    for twin in (rieaa.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert_array_equal(twin.impute(coded), model.impute(with_value(np.nan)[5:6]))


def test_a_fill_value_need_not_occur_in_the_training_data():
    model = quick(hull="flat").fit(X)
    assert_array_equal(model.impute(with_value(-9999)), model.impute(with_value(np.nan)))
    kept = quick(hull="flat", outliers="keep").fit(X)
    assert_array_equal(kept.impute(with_value(-9999)), with_value(-9999))


def test_damaged_codes_are_refused(model, tmp_path):
    twin = pickle.loads(pickle.dumps(model))
    twin._no_data_codes["bounds"] = np.zeros((2, 3))
    with pytest.raises(ValueError, match="no-data codes"):
        twin.save(tmp_path / "model")


@pytest.mark.parametrize("form", [np.array, np.float32, sparse.csr_array, sparse.csr_matrix])
@pytest.mark.parametrize("code", [-999, 9999, -999999, -32768, 65535, 1e20, -3.4e38])
def test_every_listed_fill_value_is_found_in_every_container(code, form):
    coded = with_value(code)
    for fitted, given in ((form(coded), coded), (coded, form(coded))):
        outliers = outliers_of(fitted)
        assert outliers.with_fill_values.tolist() == BAD
        assert_array_equal(np.isnan(dense(outliers.codes.as_missing(given))), coded == code)


def test_a_fill_value_is_real_in_a_column_that_comes_near_it():
    table = np.c_[X.round(), np.random.default_rng(0).integers(100, 2000, len(X))]
    codes = outliers_of(with_value(9999, table=table)).codes
    read = codes.as_missing(np.full((1, 9), 9999, dtype=np.int16))
    assert np.isnan(read[0, :8]).all()
    assert read[0, 8] == 9999


def test_a_round_number_is_no_run_of_nines():
    assert len(outliers_of(with_value(1e8)).with_fill_values) == 0


@pytest.mark.filterwarnings("ignore::rieaa.DataWarning")
def test_a_price_of_99_stays_a_price():
    prices = np.random.default_rng(0).choice([9, 19, 29, 99], len(X), p=[0.07, 0.07, 0.06, 0.8])
    table = np.c_[prices, X]
    model = quick(hull="flat").fit(table)
    assert len(model.outliers_) == 0
    assert_array_equal(model.impute(table), table)
    assert model.archetypes_[:, 0].max() == pytest.approx(99)


@pytest.mark.filterwarnings("ignore:The columns are on very different scales:rieaa.DataWarning")
@pytest.mark.parametrize("prepare", [np.array, scale])
def test_a_repeated_far_value_is_used_and_named(prepare):
    table = prepare(with_value(-200, np.arange(0, 200, 20)))
    with pytest.warns(DataWarning, match=rf"{table[0, 2]:.7g} in column 2 \(10 rows\)"):
        model = quick(hull="flat").fit(table)
    assert len(model.outliers_) == 0
    assert_array_equal(model.impute(table), table)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("offset", [1e6, 9999, 65535])
def test_an_offset_that_looks_like_a_code_is_none(offset, dtype):
    pixels = np.random.default_rng(0).choice([0, 7, 8], (60, 6), p=[0.8, 0.1, 0.1])
    assert len(outliers_of((pixels + offset).astype(dtype)).with_fill_values) == 0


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
    rows = np.r_[BLOBS, np.full((3, BLOBS.shape[1]), np.finfo(np.float64).min)]
    with pytest.warns(DataWarning, match="Left out 3 of 93"):
        assert np.abs(quick(hull="flat").fit(rows).archetypes_).max() <= np.abs(BLOBS).max()


def flat(count=3, **params):
    return quick(count, hull="flat", **params)


# The large values that are kept do dominate the other columns.
@pytest.mark.filterwarnings("ignore:The columns are on very different", "ignore:Kept repeated")
@pytest.mark.parametrize("values", [[97, 98, 99], [88], [999], [250, 900, 4000]], ids=str)
def test_no_value_that_could_be_real_is_changed(values):
    random = np.random.default_rng(0)
    table = random.normal(20, 5, (300, 5)).round()
    table[::10, 0] = random.choice(values, 30)
    model = flat().fit(table)
    assert not len(model.outliers_)
    assert model.archetypes_[:, 0].max() >= min(values) - 1
