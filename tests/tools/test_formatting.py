"""Values and summaries as people read them."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from rieaa.inspection import Explanation
from rieaa.inspection._formatting import format_in_column, format_rate, format_value, round_shares


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (0.012345, "0.0123"),
        (Decimal("1.50"), "1.5"),
        (999.6, "1000"),
        (1987, "1987"),
        (12345.6, "12,346"),
        (-2.5e6, "-2.5 million"),
        (True, "True"),
        (pd.NA, "(missing)"),
        ("x" * 30, "x" * 23 + "…"),
    ],
)
def test_a_value_is_written_as_a_person_would_write_it(value, expected):
    assert format_value(value) == expected


def test_a_value_that_is_negligible_beside_its_scale_is_zero():
    assert format_value(0.004, scale=10) == "0"
    assert format_value(0.006, scale=10) == "0.006"


def test_the_numbers_of_a_column_have_commas_alike():
    assert format_in_column(6500, largest=19550) == "6,500"
    assert format_in_column(1987, largest=2020) == "1987"


def test_a_rate_is_only_written_as_none_or_all_if_it_is():
    rates = [0, 1e-4, 0.1234, 0.9999, 1]
    assert list(map(format_rate, rates)) == ["0.0%", "<0.1%", "12.3%", ">99.9%", "100.0%"]


def test_rounded_shares_still_sum_to_one():
    assert round_shares(np.full(3, 1 / 3)).tolist() == [0.333, 0.334, 0.333]


def test_an_explanation_prints_its_class_its_archetypes_and_its_reasons():
    why = Explanation(
        label="bad",
        probability=0.9,
        baseline=0.25,
        weights={1: 0.8, 2: 0.2},
        classes={1: "bad", 2: "good"},
        columns={"debt": 0.7, "town": -0.05},
        values={"debt": 12000.0, "town": "Cork"},
    )
    assert str(why).splitlines() == [
        "bad: 90%, against 25% on average",
        "made of 80% archetype 1 (bad), 20% archetype 2 (good)",
        "  debt = 12,000: +70.0 points",
        "  town = Cork: -5.0 points",
    ]
