"""The DataFrames that the tools return. Importing this module needs pandas.

Their cells hold plain values to compute with. What a reader must know besides is kept in ``attrs``,
by column and then by row, and is added when the table is printed.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import pandas

from rieaa._inputs.frames import is_missing
from rieaa.inspection._formatting import (
    format_in_column,
    format_level,
    format_rate,
    format_value,
    with_note,
)

# A table of segments prints all its columns, on further lines if need be, up to this many.
_MAX_PRINTED_COLUMNS = 60


class AnnotatedTable(pandas.DataFrame):
    """A DataFrame that prints each level with its share, and any note beside its value."""

    def to_string(self, *args: Any, **options: Any) -> str | None:
        return self._as_printed().to_string(*args, **options)

    def _repr_html_(self) -> str | None:
        return self._as_printed()._repr_html_()

    def _as_printed(self) -> pandas.DataFrame:
        """Return a plain DataFrame in which the columns that need it are written out."""
        printed = pandas.DataFrame(self, copy=True)
        for position, column in enumerate(self.columns):
            if self._is_written_out(column):
                cells = self.iloc[:, position]
                printed.isetitem(position, [self._write(cells, *cell) for cell in cells.items()])
        return printed

    def _is_written_out(self, column: Hashable) -> bool:
        return any(column in self.attrs.get(kind, ()) for kind in ("level_shares", "notes"))

    def _write(self, cells: pandas.Series, row: Hashable, value: Any) -> str:
        # The user may have renamed the rows since.
        share = self.attrs.get("level_shares", {}).get(cells.name, {}).get(row)
        note = self.attrs.get("notes", {}).get(cells.name, {}).get(row)
        if is_missing(share):
            return with_note(self._write_value(cells, value), note)
        return with_note(format_level(value, share), note)

    def _write_value(self, cells: pandas.Series, value: Any) -> str:
        return str(value)


class ArchetypeTable(AnnotatedTable):
    """The result of ``archetype_table``. Pickles refer to it by this name."""


class SegmentTable(AnnotatedTable):
    """The result of ``segment_table``, which prints rounded numbers, and rates as percentages.

    ``attrs["rates"]`` lists the columns that hold rates, and ``attrs["counts"]`` those with counts.
    """

    def __repr__(self) -> str:
        text = self.to_string(
            max_rows=pandas.get_option("display.max_rows"),
            max_cols=_MAX_PRINTED_COLUMNS,
            line_width=pandas.get_option("display.width"),
        )
        return str(text)

    def _repr_html_(self) -> str | None:
        with pandas.option_context("display.max_columns", _MAX_PRINTED_COLUMNS):
            return super()._repr_html_()

    def _is_written_out(self, column: Hashable) -> bool:
        return True

    def _write_value(self, cells: pandas.Series, value: Any) -> str:
        if is_missing(value):
            return "–"
        if cells.name in self.attrs.get("counts", ()):
            return f"{value:,}"
        if cells.name in self.attrs.get("rates", ()):
            return format_rate(value)
        if isinstance(value, pandas.Timestamp | pandas.Timedelta):
            return str(value.round("s")).removesuffix(" 00:00:00")
        if cells.dtype.kind == "f":
            return format_in_column(value, cells.abs().max())
        return format_value(value)


def frame_by_archetype(
    columns: Sequence[tuple[Hashable, Any]], labels: list[Hashable]
) -> pandas.DataFrame:
    """Build a table with a row for each archetype, from the name and the values of each column."""
    # The names are set afterwards, as those of X may repeat, or be tuples.
    frame = pandas.DataFrame({position: values for position, (_, values) in enumerate(columns)})
    frame.columns = pandas.Index([name for name, _ in columns], tupleize_cols=False)
    frame.index = pandas.Index(labels, name="archetype", tupleize_cols=False)
    return frame


def add_level_shares(table: AnnotatedTable, column: Hashable, shares: Iterable[float]) -> None:
    """Record the share of each row's level in a categorical column."""
    by_row = dict(zip(table.index, map(float, shares), strict=True))
    table.attrs.setdefault("level_shares", {})[column] = by_row


def add_notes(table: AnnotatedTable, column: Hashable, notes: Iterable[str | None]) -> None:
    """Record any note on each row of a column."""
    by_row = {row: str(note) for row, note in zip(table.index, notes, strict=True) if note}
    if by_row:
        table.attrs.setdefault("notes", {})[column] = by_row
