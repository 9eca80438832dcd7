"""A column that only numbers the rows is named."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats
from sklearn.datasets import load_iris
from sklearn.preprocessing import minmax_scale, scale

from rieaa import DataWarning
from rieaa._inputs.row_numbers import find_row_numbers
from rieaa._inputs.table import Table
from tests.helpers import quick, simplex

X, CORNERS = simplex(200)
IRIS = load_iris().data
COUNT = np.arange(200)
SOME = np.random.default_rng(0).permutation(200)[:120]
TIMES = np.linspace(0, 3, 200)
NUMBERED = {
    "from 1": np.c_[COUNT + 1, X],
    "identifiers": np.c_[10 * COUNT + 70_000, X],
    "split": np.c_[COUNT, X][SOME],
    "standardised": scale(np.c_[COUNT, X][SOME]).astype(np.float32),
    "from 0 to 1": minmax_scale(np.c_[COUNT, X]),
    "sparse": sparse.csr_array(np.c_[COUNT, X]),
    "sorted by class": scale(np.c_[COUNT[:150], IRIS]),
    "along a curve": np.c_[COUNT, np.sin(TIMES)],
}
MEASURED = {
    "uniform": np.random.default_rng(0).random((200, 50)),
    "distinct whole numbers": np.c_[np.random.default_rng(0).choice(10**4, 200, replace=False), X],
    "few rows": np.c_[COUNT, X][:12],
    "levels": np.c_[COUNT % 50, X],
    "ranks": stats.rankdata(X, axis=0),
    "time along a curve": np.c_[TIMES, np.sin(TIMES), np.cos(TIMES)],
    "years with a trend": np.c_[COUNT + 1800, TIMES**2],
}


def test_row_numbers_are_named_in_place_of_their_scale():
    frame = pd.DataFrame(X / 10).add_prefix("band ").assign(index=COUNT)
    with pytest.warns(DataWarning, match="'index' seems only to number the rows") as caught:
        quick(hull="flat").fit(frame)
    assert len(caught) == 1


def row_numbers_in(values):
    table = Table.whole(values)
    return find_row_numbers(table, table.summary()).tolist()


@pytest.mark.parametrize("name", NUMBERED)
def test_row_numbers_are_found_in_any_disguise(name):
    assert row_numbers_in(NUMBERED[name]) == [0]


@pytest.mark.parametrize("name", MEASURED)
def test_measurements_are_no_row_numbers(name):
    assert row_numbers_in(MEASURED[name]) == []
