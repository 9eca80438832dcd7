"""Fit the user's own text into a picture."""

from __future__ import annotations

import textwrap
from typing import Any

# Text properties that keep `$` and `_` in the user's names from being read as mathematics.
LITERAL_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}

# A name is wrapped at this many characters, which take about a third of a figure's width.
LINE_WIDTH = 32
# Beyond this many lines, its middle is left out.
MAX_LINES = 4
# A title that holds a name is wrapped here. matplotlib's own wrapping would read it as mathematics.
TITLE_WIDTH = 66


def wrap(name: object, width: int = LINE_WIDTH, max_lines: int = MAX_LINES) -> str:
    """Break a long name into lines. If they are too many, keep its start and its end.

    The end stays because the questions of a survey often differ only there.
    """
    text = str(name)
    lines = []
    for line in text.split("\n"):
        lines += textwrap.wrap(line, width) if len(line) > width else [line]
    if len(lines) <= max_lines:
        return "\n".join(lines)

    text = " ".join(text.split())
    if max_lines > 1:
        # Wrapping the text backwards gives its last whole words.
        end = textwrap.wrap(text[::-1], width - 1)[0][::-1]
        return "\n".join([*lines[: max_lines - 1], f"…{end}"])
    if len(text) <= width:
        return text
    n_at_end = width // 2
    return f"{text[: width - n_at_end - 1]}…{text[-n_at_end:]}"


def most_lines(names: list[Any], width: int = LINE_WIDTH) -> int:
    """Return the number of lines that the longest of some names is wrapped into."""
    return max((wrap(name, width).count("\n") + 1 for name in names), default=1)
