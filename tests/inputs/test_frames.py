"""Every library's frame gives the same results, and a refusal names its true cause."""

import datetime
import io
import pickle
import textwrap
from decimal import Decimal

import anndata
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import compose, pipeline, preprocessing
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler, OneHotEncoder, StandardScaler

import rieaa
from rieaa import DataWarning
from rieaa.inspection import archetype_table, enrichment, explain, pseudotime, segment_table
from tests.helpers import quick, shared_fit, simplex

X = simplex(90)[0][:, :4]
ROWS = np.arange(len(X))
GAP = ROWS == 5
NUMBERS = pa.table(
    {
        "float": pa.array(X[:, 0], mask=GAP),
        "whole": pa.array((3 * X[:, 1]).astype(int), mask=GAP),
        "price": pa.array([Decimal(f"{value:.2f}") for value in X[:, 2]], mask=GAP),
        "flag": pa.array(X[:, 3] > X[:, 3].mean(), mask=GAP),
    }
)
PLAIN = np.column_stack([X[:, 0], (3 * X[:, 1]) // 1, X[:, 2].round(2), X[:, 3] > X[:, 3].mean()])
PLAIN[GAP] = np.nan
DAYS = [datetime.date(2024, 1, 1) + datetime.timedelta(int(9 * value)) for value in X[:, 0]]
MIXED = pa.table(
    {
        "pay": pa.array(X[:, 0], mask=GAP),
        "age": (10 * X[:, 1]).astype(int),
        "billed": [f"{value:.2f}" for value in X[:, 2]],
        "home": np.where(X[:, 3] > X[:, 3].mean(), "owner", "tenant"),
        "town": pa.array(np.where(ROWS % 3, "Cork", "Bray"), mask=ROWS < 9).dictionary_encode(),
        "zip": np.where(ROWS % 4, "01067", "80331"),
        "joined": DAYS,
    }
)
LIBRARIES = {
    "pyarrow": lambda table: table,
    "polars": pl.from_arrow,
    "pandas": pa.Table.to_pandas,
    "pandas on Arrow": lambda table: table.to_pandas(types_mapper=pd.ArrowDtype),
}
in_each_library = pytest.mark.parametrize("convert", LIBRARIES.values(), ids=LIBRARIES)
SAMPLES, CORNERS = simplex(200)


def flat(n_archetypes=3, **params):
    return quick(n_archetypes, hull="flat", **params)


@in_each_library
def test_a_frame_is_fitted_as_its_numbers_are(convert):
    frame = convert(NUMBERS)
    model = flat().fit(frame)
    expected = shared_fit(flat(), PLAIN)
    assert model.feature_names_in_.tolist() == NUMBERS.column_names
    assert_allclose(model.archetypes_, expected.archetypes_)
    assert_allclose(model.impute(convert(NUMBERS[:10])), expected.impute(PLAIN[:10]))
    assert_allclose(model.geodesic(frame[:1], frame[1:2], 2), PLAIN[:2])
    with pytest.raises(ValueError, match="same order"):
        model.transform(convert(NUMBERS.select([1, 0, 2, 3])))


def test_a_saved_model_holds_no_value_of_an_arrow_table():
    model = flat().fit(NUMBERS)
    assert f"{X[0, 0]:.8f}"[:8].encode() not in pickle.dumps(model)


def answers(frame):
    parts = (StandardScaler(), ["pay", "age", "billed"]), (OneHotEncoder(), ["home"])
    model = make_pipeline(make_column_transformer(*parts), flat()).fit(frame)
    return {
        "archetypes": archetype_table(model, frame).to_string(),
        "segments": segment_table(model, frame, {"town": frame["town"]}).to_string(),
        "enrichment": enrichment(model, frame, frame).to_frame().to_string(),
        "explanation": str(explain(model, frame[:1], frame)),
    }


@pytest.fixture(scope="module")
def answers_in_pandas():
    return answers(MIXED.to_pandas())


@pytest.mark.parametrize("library", ["pyarrow", "polars", "pandas on Arrow"])
def test_the_tools_answer_alike_in_every_library(library, answers_in_pandas):
    assert answers(LIBRARIES[library](MIXED)) == answers_in_pandas


def test_amounts_in_text_are_numbers_but_a_postcode_stays_text(answers_in_pandas):
    as_floats = MIXED.to_pandas().astype({"billed": float})
    assert answers(as_floats)["segments"] == answers_in_pandas["segments"]
    assert answers(as_floats)["archetypes"] == answers_in_pandas["archetypes"]
    assert "01067 (" in answers_in_pandas["segments"]


@pytest.mark.parametrize("step", [StandardScaler(), OneHotEncoder(handle_unknown="ignore")])
def test_digits_in_text_are_whatever_the_steps_make_of_them(step):
    frame = pd.DataFrame({"a": X[:, 0], "b": (3 * X[:, 1]).astype(int).astype(str)})
    encode = make_column_transformer((step, ["b"]), remainder="passthrough", sparse_threshold=0)
    table = archetype_table(make_pipeline(encode, flat()).fit(frame), frame)
    assert ("b" in table.attrs["level_shares"]) == isinstance(step, OneHotEncoder)


@pytest.mark.parametrize("series", [pa.chunked_array, lambda parts: pl.Series(parts[0])])
def test_labels_and_weights_may_be_any_series(series):
    labels = MIXED["home"].to_pylist()
    weights = (1.0 + ROWS % 2).tolist()
    model = flat(1).fit(X, series([labels]), series([weights]))
    assert_array_equal(model.archetypes_, flat(1).fit(X, labels, weights).archetypes_)


def test_a_missing_category_of_arrow_is_no_label():
    with pytest.raises(ValueError, match="missing labels"):
        flat(1).fit(X, MIXED["town"])


def test_any_other_array_is_read_as_its_values():
    values = X.reshape(-1, 2, 2)
    model = flat(series_shape=(2, 2)).fit(xr.DataArray(values))
    assert_array_equal(model.archetypes_, flat(series_shape=(2, 2)).fit(values).archetypes_)
    assert archetype_table(model, xr.DataArray(values)).equals(archetype_table(model, values))


@pytest.mark.parametrize("container", [sparse.csr_matrix, np.array])
def test_a_view_of_an_anndata_object_gives_its_own_rows(container):
    view = anndata.AnnData(container(X))[ROWS[::-1]]
    model = make_pipeline(MaxAbsScaler(), flat(2)).fit(view.X)
    assert pseudotime(model, view.X, 0).equals(pseudotime(model, view.copy().X, 0))
    assert archetype_table(model, view.X).equals(archetype_table(model, view.copy().X))


def test_a_lazy_frame_is_told_to_collect():
    with pytest.raises(ValueError, match="collect"):
        flat().fit(pl.from_arrow(NUMBERS).lazy())


@pytest.mark.parametrize("read", [pd.read_csv, pl.read_csv, lambda f: pd.read_csv(f).to_numpy()])
@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (["1.5", "2.5", " ", "4"], r"has blank cells in 1 of its rows.*na_values=\[' '\]"),
        (["1.5", "2.5", "?", "4"], r"has the text '\?' in 1 of its rows"),
        (['"1,5"', '"2,5"', "3", " "], "with commas, such as '1,5'.*decimal=','"),
        (["$1.50", "$2", "$3", "$4"], r"with a unit, such as '\$1.50'"),
        (["red", "blue", "3", "red"], "OneHotEncoder"),
    ],
)
def test_a_refusal_of_text_names_its_cause(read, cells, cause):
    lines = [f"{row},{cell}" for row, cell in enumerate(cells)]
    with pytest.raises(ValueError, match=cause):
        flat().fit(read(io.StringIO("\n".join(["fee,billed", *lines]))))


def test_series_with_their_channels_last_are_noticed():
    with pytest.warns(DataWarning, match=r"swapaxes\(1, 2\), and set series_shape=\(2, 4\)"):
        flat(series_shape=(4, 2)).fit(simplex(40)[0].reshape(-1, 4, 2))


@pytest.fixture
def model():
    return shared_fit(quick(hull="flat"), SAMPLES)


@pytest.mark.parametrize("fill_value", [np.nan, 1.0])
def test_a_sparse_frame_keeps_the_value_that_it_omits(model, fill_value):
    given = np.where(np.eye(3, 8) > 0, fill_value, SAMPLES[:3])
    frame = pd.DataFrame(given).astype(pd.SparseDtype(float, fill_value))
    assert_array_equal(model.transform(frame), model.transform(given))


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame({"a": SAMPLES[:, 0], "shop": pd.Categorical(np.arange(200) % 5)}),
        pd.DataFrame({"a": SAMPLES[:, 0], "shop": (np.arange(200) % 5).astype(str)}),
        pl.DataFrame({"a": SAMPLES[:, 0], "shop": (np.arange(200) % 5).astype(str)}),
    ],
    ids=["category", "digits as text", "polars"],
)
def test_categories_that_look_like_numbers_are_named(frame):
    with pytest.warns(DataWarning, match="'shop' holds categories.*OneHotEncoder"):
        flat().fit(frame)


def test_ordered_and_two_level_categories_are_quantities():
    grades, flags = pd.Categorical(np.arange(200) % 5, ordered=True), np.arange(200) % 2
    frame = pd.DataFrame({"grade": grades, "flag": pd.Categorical(flags)})
    assert flat().fit(frame).archetypes_[:, 0].max() == pytest.approx(4, abs=0.1)


def test_the_lines_in_the_error_about_text_mend_it():
    frame, model = pd.DataFrame({"a": SAMPLES[:, 0], "town": ["Ayr", "Cork"] * 100}), flat()
    with pytest.raises(ValueError, match="text in the columns") as caught:
        model.fit(frame)
    space = vars(compose) | vars(pipeline) | vars(preprocessing) | {"model": model}
    exec(textwrap.dedent(str(caught.value).split("\n\n")[1]), space)
    assert space["model"].fit(frame).transform(frame).shape == (200, 3)


@pytest.mark.parametrize(
    ("known", "given"),
    [
        (np.arange(400.0, 408), np.arange(700.0, 708)),
        (
            pd.MultiIndex.from_product([list("ab"), [1, 2, 3, 4]]),
            pd.MultiIndex.from_product([list("ba"), [1, 2, 3, 4]]),
        ),
        (pd.date_range("2020", periods=8), pd.date_range("2021", periods=8)),
        (range(8), range(7, -1, -1)),
    ],
    ids=["numbers", "tuples", "dates", "positions"],
)
def test_other_column_labels_are_named(known, given, tmp_path):
    flat().fit(same := pd.DataFrame(SAMPLES, columns=known)).save(tmp_path / "model")
    model, other = rieaa.load(tmp_path / "model"), pd.DataFrame(SAMPLES, columns=given)
    assert_allclose(model.transform(same), model.transform(SAMPLES))
    with pytest.warns(DataWarning, match="has the columns .* where the fit had"):
        model.transform(other)
