"""The user's own table, column by column, whatever holds it and whatever its cells are."""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from itertools import chain
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from rieaa._inputs.containers import column_labels, is_missing, tensor_to_numpy
from rieaa._numerics.arrays import Indices

MISSING = "(missing)"


def numbered(count: int) -> list[str]:
    """Name columns that have no names."""
    return [f"x{i}" for i in range(count)]


def is_table(X: Any) -> bool:
    """Tell a table or a stack of images from a list of documents or of dictionaries."""
    return len(X.shape) > 1 if hasattr(X, "shape") else np.ndim(X[:1]) > 1


@dataclass(frozen=True)
class Columns:
    """A pandas or polars DataFrame, a CSR matrix or an array, with a row for each sample."""

    X: Any

    @classmethod
    def of(cls, X: Any) -> Columns:
        """Wrap a table."""
        if hasattr(X, "columns"):
            return cls(X)
        if sparse.issparse(X):
            return cls(X.tocsr())
        values = np.asarray(tensor_to_numpy(X))
        # NumPy would turn the numbers of a mixed list into text.
        return cls(np.array(X, dtype=object) if values.dtype.kind in "US" else values)

    def __len__(self) -> int:
        return self.X.shape[0]

    @property
    def names(self) -> list[Any]:
        """The columns' labels."""
        return column_labels(self.X) or numbered(int(np.prod(self.X.shape[1:])))

    def row_labels(self, rows: Indices) -> list[Any]:
        """Return the index labels of some rows; their positions, if there is no index."""
        return (self.X.index[rows] if hasattr(self.X, "iloc") else rows).tolist()

    def cells(self, rows: Indices) -> np.ndarray:
        """Return some rows as an array: of floats if all are numbers, and else of objects."""
        part = self.X.iloc[rows] if hasattr(self.X, "iloc") else self.X[rows]
        if sparse.issparse(part):
            return part.toarray().astype(np.float64)
        if hasattr(part, "iloc"):
            plain = all(isinstance(kind, np.dtype) and kind.kind in "fiub" for kind in part.dtypes)
            return part.to_numpy(np.float64) if plain else part.astype(object).to_numpy()
        if hasattr(part, "columns"):
            return np.fromiter(chain(*part.rows()), object).reshape(part.shape)
        return part.reshape(len(rows), -1).astype(object if part.dtype == object else np.float64)

    def categorical(self, cells: np.ndarray) -> np.ndarray:
        """Mark the columns that hold levels and not quantities, given some of their cells."""
        marks = np.zeros(cells.shape[1], dtype=bool)
        if cells.dtype == object:
            marks[:] = [not all(map(_is_quantity, column)) for column in cells.T]
            for j, kind in enumerate(getattr(self.X, "dtypes", ())):
                marks[j] |= str(kind) == "category"
        return marks

    def holding(self, cells: np.ndarray) -> Any:
        """Put cells in a container like X. Each column keeps its type, if its cells allow that."""
        if hasattr(self.X, "iloc"):
            return _typed(type(self.X)(cells, columns=self.X.columns, copy=True), self.X)
        if hasattr(self.X, "columns"):
            kinds = {
                name: float if _needs_floats(kind, column) else kind
                for (name, kind), column in zip(self.X.schema.items(), cells.T, strict=True)
            }
            return type(self.X)(cells.tolist(), kinds, orient="row", strict=False)
        kind = getattr(self.X, "dtype", cells.dtype)
        if kind.kind == "f" or (
            kind.kind in "iub" and (cells == np.nan_to_num(cells).astype(kind)).all()
        ):
            cells = cells.astype(kind)
        cells = cells.reshape(-1, *self.X.shape[1:])
        return type(self.X)(cells) if sparse.issparse(self.X) else cells

    def one_row(self, x: Any) -> np.ndarray:
        """Return the cells of a row that is given flat, by name, or as a table of one row."""
        names = self.names
        if sparse.issparse(x) and x.ndim == 1:
            x = x.toarray()
        if hasattr(x, "columns") or sparse.issparse(x):
            if x.shape[0] != 1:
                raise ValueError(f"x must be one row; got {x.shape[0]}.")
            cells = Columns.of(x).cells(np.arange(1))[0]
            x = dict(zip(x.columns, cells, strict=True)) if hasattr(x, "columns") else cells
        if hasattr(x, "keys") and column_labels(self.X):
            if lacking := [name for name in names if name not in x]:
                raise ValueError(f"x lacks the columns {lacking} of X.")
            x = [x[name] for name in names]
        x = list(x.values()) if isinstance(x, dict) else tensor_to_numpy(x)
        # A cell may hold a list.
        row = np.fromiter(x, object) if isinstance(x, list) and len(x) == len(names) else x
        if (row := np.array(row, dtype=object).ravel()).size != len(names):
            raise ValueError(f"x must be one row of {len(names)} columns; got {row.size} values.")
        return row


def as_numbers(cells: np.ndarray) -> np.ndarray:
    """Return cells of quantities as floats, with NaN where they are missing."""
    if cells.dtype != object:
        return cells
    return np.where(np.vectorize(is_missing, [bool])(cells), np.nan, cells).astype(np.float64)


def as_level(cell: Any) -> Any:
    """Return a category's level, with one name for every kind of missing value."""
    if is_missing(cell):
        return MISSING
    if not isinstance(cell, Hashable):
        return str(cell)
    return int(cell) if isinstance(cell, float) and cell.is_integer() else cell


def readable_value(value: Any, size: float = 0.0) -> str:
    """Write a cell as a person would: with about three digits, and none far below its ``size``."""
    if is_missing(value):
        return MISSING
    if isinstance(value, bool | np.bool_) or not isinstance(value, Real | Decimal):
        return str(value) if len(str(value)) <= 24 else f"{str(value)[:23]}…"
    if abs(number := float(value)) <= 5e-4 * size:
        return "0"
    if abs(number) >= 1e6:
        return f"{readable_value(number / 1e6)} million"
    if abs(number) >= 999.5:
        # Years take no comma.
        return f"{number:,.0f}" if abs(number) >= 1e4 else f"{number:.0f}"
    return np.format_float_positional(number, 3, fractional=False, trim="-")


def readable_level(level: Any, share: float) -> str:
    """Write a category's level with its share, as it is no fact about a mixture."""
    return f"{readable_value(str(level))} ({share:.0%})"


def _is_quantity(cell: Any) -> bool:
    return isinstance(cell, Real | Decimal | np.bool_) or is_missing(cell)


def _needs_floats(kind: Any, cells: np.ndarray) -> bool:
    """Tell whether a polars type of exact numbers would round some cells."""
    exact = kind.is_integer() or kind.is_decimal() or str(kind) == "Boolean"
    return exact and any(isinstance(cell, float) and not cell.is_integer() for cell in cells)


def _typed(frame: Any, like: Any) -> Any:
    """Give a pandas frame the types of another, in each column where that changes no cell."""
    for j in np.flatnonzero(frame.dtypes.to_numpy() != like.dtypes.to_numpy()):
        column, kind = frame.iloc[:, j].infer_objects(), like.dtypes.iloc[j]
        with suppress(TypeError, ValueError):
            typed = column.astype(kind)
            if kind.kind == "f" or ((typed == column) | (typed.isna() & column.isna())).all():
                column = typed
        frame.isetitem(j, column)
    return frame
