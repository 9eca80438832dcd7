"""Recognise numbers that are stored as text, and say why other text cannot be read."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from rieaa._inputs.data_warnings import listed
from rieaa._inputs.frames import find_missing

# Such as "1,5", "1.234,5" and "1,234.5".
_WITH_COMMA = re.compile(r"\s*[-+]?[\d.]*(,\d+)+(\.\d+)?\s*")
# Such as "$1,200", "12%" and "3.5 kg".
_WITH_UNIT = re.compile(r"\s*[-+]?([$€£¥]\s*[\d.,]+|[\d.,]+(\s*[%$€£¥]|\s+[a-zA-Z]{1,3}))\s*")

_ENCODING_EXAMPLE = """\
    levels = OneHotEncoder(handle_unknown="ignore", sparse_output=False)
    encode = make_column_transformer((levels, {}), remainder=StandardScaler())
    model = make_pipeline(encode, model)"""


def holds_numbers_as_text(cells: np.ndarray) -> bool:
    """Tell whether a column has text, and all of that spells numbers."""
    texts = _texts(cells)
    return len(texts) > 0 and all(map(_spells_number, texts))


def holds_amounts_as_text(cells: np.ndarray) -> bool:
    """Tell whether such a column cannot hold codes, such as postcodes, which are only digits."""
    return holds_numbers_as_text(cells) and not all(text.isdigit() for text in _texts(cells))


def message_about_text(columns: Iterable[tuple[Any, np.ndarray]]) -> str | None:
    """Given each column with its label, name the cause and the remedy of any unreadable text."""
    text_labels = []
    for label, cells in columns:
        texts = _texts(cells)
        unreadable = [text for text in texts if not _spells_number(text)]
        if not unreadable:
            continue
        about_numbers = _message_about_numbers(label, unreadable, (~find_missing(cells)).sum())
        if about_numbers is not None:
            return about_numbers
        text_labels.append(label)
    if not text_labels:
        return None
    return (
        f"X contains text in the columns {text_labels}, which could not be converted to numbers. "
        "Drop such columns, or encode them as numbers with OneHotEncoder:\n\n"
        f"{_ENCODING_EXAMPLE.format(text_labels)}"
    )


def _message_about_numbers(label: Any, unreadable: list[str], n_observed: int) -> str | None:
    """Return a message if the column holds numbers after all."""
    written = [text for text in unreadable if text.strip()]
    with_comma = [text for text in written if _WITH_COMMA.fullmatch(text)]
    with_unit = [text for text in written if _WITH_UNIT.fullmatch(text)]
    if len(with_comma) > len(written) / 2:
        return (
            f"Column {label!r} of X holds numbers with commas, such as {with_comma[0]!r}. Read the "
            "file with read_csv(..., decimal=',') if those are decimal commas, or with "
            "thousands=',' if they separate thousands."
        )
    if len(with_unit) > len(written) / 2:
        return (
            f"Column {label!r} of X holds numbers with a unit, such as {with_unit[0]!r}. Remove "
            "the unit, and convert the column with astype(float)."
        )
    if len(written) >= n_observed - len(unreadable):
        return None
    marks = sorted(set(unreadable))
    what = f"the text {listed(marks)}" if written else "blank cells"
    return (
        f"Column {label!r} of X holds numbers, but has {what} in {len(unreadable)} of its rows. If "
        f"those values are missing, read the file with read_csv(..., na_values=[{listed(marks)}]), "
        "or convert the column with pandas.to_numeric(..., errors='coerce')."
    )


def _texts(cells: np.ndarray) -> list[str]:
    if cells.dtype.kind not in "OU":
        return []
    return [str(cell) for cell in cells if isinstance(cell, str)]


def _spells_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True
