"""The table of segments agrees with pandas, and variables of any kind are read correctly."""

import datetime
import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from rieaa import DataWarning
from rieaa.inspection import enrichment, segment_table
from tests.helpers import quick, shared_fit, simplex

RNG = np.random.default_rng(0)
NUMBERS = simplex(120)[0]
X = pd.DataFrame(
    {
        "age": (10 * NUMBERS[:, 0]).round().astype(int),
        "pay": np.where(RNG.random(120) < 0.1, np.nan, 1e4 * NUMBERS[:, 1]),
        "home": np.where(NUMBERS[:, 2] > NUMBERS[:, 2].mean(), "owner", "tenant"),
        "zip": RNG.choice([10115, 80331], 120, p=[0.8, 0.2]),
        "member": RNG.random(120) < 0.8,
    },
    index=RNG.permutation(120),
)
NAMES = ["a", "b", "c"]


@pytest.fixture(scope="module")
def model():
    parts = (OneHotEncoder(), ["home", "zip"]), (StandardScaler(), ["age", "pay"])
    return make_pipeline(make_column_transformer(*parts), quick(hull="flat")).fit(X)


@pytest.fixture
def bare():
    return shared_fit(quick(hull="flat"), NUMBERS)


def test_each_number_is_what_pandas_gives(model):
    outcomes = pd.DataFrame(
        {
            "late": pd.array([True, False, None] * 40, dtype="boolean"),
            "loss": RNG.gamma(2, 100, 120),
            "grade": RNG.choice(["A", "B"], 120),
            "wait": pd.to_timedelta(RNG.integers(100, size=120), "h"),
        },
        index=X.index,
    )
    table = segment_table(model, X, outcomes, names=NAMES)
    segments = np.take(NAMES, model.transform(X).argmax(axis=1))
    members = X.groupby(segments)
    assert list(table) == ["size", "fraction", *X, "late", "loss", "grade=A", "grade=B", "wait"]
    assert table["size"].to_dict() == members.size().to_dict()
    assert_allclose(table.fraction, members.size() / 120)
    assert_allclose(table[["age", "pay"]], members[["age", "pay"]].median())
    levels = ["home", "zip", "member"]
    assert_array_equal(table[levels], members[levels].agg(lambda column: column.mode()[0]))
    means = outcomes.drop(columns="grade").groupby(segments).mean()
    assert_allclose(table[["late", "loss"]], means[["late", "loss"]].astype(float))
    assert (abs(table.wait - means.wait) < pd.Timedelta("1ms")).all()
    assert_allclose(
        table[["grade=A", "grade=B"]], pd.crosstab(segments, outcomes.grade, normalize=0)
    )


def test_it_prints_like_a_slide_and_points_out_what_is_thin(model):
    segments = model.transform(X).argmax(axis=1)
    rows = pd.concat([X[segments == 0], X[segments == 1][:3]])
    late = np.r_[np.arange(len(rows) - 3) < 7, True, np.nan, np.nan]
    table = segment_table(model, rows, {"late": late}, names=NAMES)
    first, second, third = table.to_string().splitlines()[2:]
    own = X[segments == 0]
    share = own.zip.value_counts(normalize=True).max()
    assert first.split()[:3] == ["a", str(len(own)), f"{len(own) / len(rows):.1%}"]
    assert f" {own.pay.median():,.0f} " in first
    assert f"{own.zip.mode()[0]} ({share:.0%})" in first
    assert first.endswith(f" {7 / len(own):.1%}")
    assert "3 (very few)" in second
    assert second.endswith("100.0% (mostly missing)")
    assert third.split() == ["c", "0", "(very", "few)", "0.0%", *"–" * 6]
    assert "..." not in str(table)
    assert "3 (very few)" in table._repr_html_()
    assert str(pickle.loads(pickle.dumps(table))) == str(table)


def test_polars_gives_the_table_of_pandas(model):
    frame = pl.DataFrame(X.to_dict("list"))
    from_polars = segment_table(model, frame, frame["member"].alias("stays"))
    pd.testing.assert_frame_equal(from_polars, segment_table(model, X, X.member.rename("stays")))


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array, np.ndarray.tolist])
def test_arrays_have_numbered_columns(bare, container):
    table = segment_table(bare, container(NUMBERS), NUMBERS[:, 0])
    members = pd.DataFrame(NUMBERS).groupby(bare.predict(NUMBERS))
    assert_allclose(table[[f"x{j}" for j in range(8)]], members.median())
    assert_allclose(table.outcome, members[0].mean())


def test_no_data_codes_are_left_out():
    coded = NUMBERS.copy()
    coded[::20, 2] = -9999
    with pytest.warns(DataWarning, match="no-data code"):
        model = quick(hull="flat").fit(coded)
    expected = pd.Series(coded[:, 2]).replace(-9999, np.nan).groupby(model.predict(coded)).median()
    assert_allclose(segment_table(model, coded).x2, expected)


def test_added_columns_give_way_to_the_users_names():
    frame = pd.DataFrame(NUMBERS[:, :2], columns=["size", "cost"])
    table = segment_table(quick(hull="flat").fit(frame), frame, frame[["cost"]])
    assert list(table) == ["archetype's size", "fraction", "size", "cost", "mean cost"]


@pytest.mark.parametrize("tool", [segment_table, enrichment])
def test_variables_in_another_order_are_refused(model, tool):
    age = X.age.sort_index()
    for variables in (age, age.to_frame(), {"age": age}):
        with pytest.raises(ValueError, match="another order"):
            tool(model, X, variables)
    with pytest.raises(ValueError, match="a value for each row"):
        tool(model, X, "age")


START = datetime.datetime(2020, 1, 1)


@pytest.mark.parametrize(
    "convert",
    [
        lambda n: pd.Series(pd.to_timedelta(n, "h")),
        lambda n: n.astype("m8[h]").astype("m8[ns]"),
        lambda n: pd.Series(START + pd.to_timedelta(n, "D")).dt.tz_localize("UTC"),
        lambda n: pl.Series([START.date() + datetime.timedelta(int(days)) for days in n]),
        lambda n: [datetime.time(*divmod(int(minutes), 60)) for minutes in n],
        lambda n: [Decimal(int(cents)) / 100 for cents in n],
    ],
    ids=["durations", "NumPy", "moments", "dates", "times", "decimals"],
)
def test_times_and_decimals_are_compared_by_their_ranks(bare, convert):
    numbers = (100 * NUMBERS[:, 0]).astype(int)
    found = enrichment(bare, NUMBERS, {"v": convert(numbers)})
    assert found.variables == ["v"]
    assert_allclose(found.effects, enrichment(bare, NUMBERS, numbers).effects)


def test_dates_have_a_median_and_a_mean(model):
    days = pd.Series(START + pd.to_timedelta(X.age, "D")).mask(X.pay.isna())
    table = segment_table(model, X.assign(joined=days), {"left": days})
    # In pandas 2, the median of a group counts NaT as the earliest date.
    members = days.dropna().groupby(model.transform(X).argmax(axis=1)[days.notna()])
    assert table.joined.tolist() == members.median().tolist()
    assert (abs(table.left - members.mean()) < pd.Timedelta("1ms")).all()
