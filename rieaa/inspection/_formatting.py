"""Write values and shares for people to read."""

from __future__ import annotations

from decimal import Decimal
from numbers import Real

import numpy as np

from rieaa._inputs.frames import is_missing
from rieaa._numerics.arrays import Array
from rieaa.inspection._table import MISSING

# Longer text is cut off.
_MAX_TEXT_LENGTH = 24
_SIGNIFICANT_DIGITS = 3
# From here on a number has too many digits before the point to be rounded to those three.
_FIRST_WITH_FOUR_DIGITS = 999.5
# Numbers of four digits get no comma, as they may be years.
_FIRST_WITH_COMMA = 1e4
# A number below this share of its scale is written as 0.
_NEGLIGIBLE_SHARE = 5e-4
_SHARE_DECIMALS = 3
# A rate that is closer than this to 0 or to 1 would be written as exactly that.
_SMALLEST_RATE = 5e-4

# The note on a value that rests mostly on imputed cells.
IMPUTED = "imputed"
# The note on a value that the steps of a Pipeline do not turn into its archetype's features.
APPROXIMATE = "approximate"


def format_value(value: object, scale: float = 0.0) -> str:
    """Write a cell with about three digits, or as 0 if it is negligible beside ``scale``."""
    if is_missing(value):
        return MISSING
    if isinstance(value, bool | np.bool_) or not isinstance(value, Real | Decimal):
        return _shorten(str(value))

    number = float(value)
    if abs(number) <= _NEGLIGIBLE_SHARE * scale:
        return "0"
    if abs(number) >= 1e6:
        return f"{format_value(number / 1e6)} million"
    if abs(number) >= _FIRST_WITH_COMMA:
        return f"{number:,.0f}"
    if abs(number) >= _FIRST_WITH_FOUR_DIGITS:
        return f"{number:.0f}"
    return np.format_float_positional(number, _SIGNIFICANT_DIGITS, fractional=False, trim="-")


def format_in_column(number: float, largest: float) -> str:
    """Write a number as ``format_value`` does, but with a comma if its column's largest has one."""
    if largest >= _FIRST_WITH_COMMA > abs(number) >= _FIRST_WITH_FOUR_DIGITS:
        return f"{number:,.0f}"
    return format_value(number)


def format_level(level: object, share: float) -> str:
    """Write a level with its share, as in "owner (82%)". An archetype mixes several levels."""
    return f"{_shorten(str(level))} ({share:.0%})"


def format_rate(rate: float) -> str:
    """Write a rate as a percentage, which is only 0% or 100% if the rate is exactly that."""
    if 0 < rate < _SMALLEST_RATE:
        return "<0.1%"
    if 0 < 1 - rate < _SMALLEST_RATE:
        return ">99.9%"
    return f"{rate:.1%}"


def with_note(text: str, note: str | None) -> str:
    """Add a note to a value, as in "386 (imputed)", if there is one."""
    return f"{text} ({note})" if note else text


def round_shares(shares: Array) -> Array:
    """Round shares so that they still sum to 1, by rounding their running total."""
    running_total = shares.cumsum().round(_SHARE_DECIMALS)
    return np.diff(running_total, prepend=0).round(_SHARE_DECIMALS)


def _shorten(text: str) -> str:
    if len(text) <= _MAX_TEXT_LENGTH:
        return text
    return f"{text[: _MAX_TEXT_LENGTH - 1]}…"
