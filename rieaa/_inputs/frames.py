"""Read a DataFrame or a Series of pandas, polars, pyarrow or any other library that narwhals knows.

Nothing else in the package asks what kind of frame it has been given. Only pandas has an index,
sparse columns, and column labels that repeat or are not text.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from narwhals.stable.v2 import dependencies

from rieaa._numerics.arrays import Array, Indices, Mask
from rieaa._runtime.lazy import lazy


@dataclass(frozen=True)
class Frame:
    """The user's frame, as it was given and as narwhals sees it. Columns are read by position."""

    native: Any
    labels: list[Any]
    wrapped: nw.DataFrame[Any]

    @classmethod
    def of(cls, X: Any) -> Frame | None:
        """Wrap a frame, and return None for anything else."""
        if isinstance(X, np.ndarray):
            return None
        if dependencies.is_pandas_like_dataframe(X):
            # narwhals refuses labels that repeat.
            numbered = X.copy(deep=False)
            numbered.columns = range(X.shape[1])
            return cls(X, X.columns.tolist(), nw.from_native(numbered, eager_only=True))
        wrapped = nw.from_native(X, pass_through=True)
        if isinstance(wrapped, nw.LazyFrame):
            raise ValueError(
                "This is a lazy frame, whose values have not been computed. Call its collect() "
                "first, or compute() for Dask."
            )
        return cls(X, wrapped.columns, wrapped) if isinstance(wrapped, nw.DataFrame) else None

    def __len__(self) -> int:
        return len(self.wrapped)

    @lazy
    def dtypes(self) -> list[nw.dtypes.DType]:
        """The dtype of each column."""
        return self.wrapped.schema.dtypes()

    @property
    def is_pandas(self) -> bool:
        """Whether it is a frame of pandas, or of a library that imitates pandas."""
        return self.wrapped.implementation.is_pandas_like()

    @lazy
    def is_categorical(self) -> Mask:
        """Which columns have a dtype that declares them to be categories."""
        return np.array([_is_categorical(dtype) for dtype in self.dtypes], dtype=bool)

    @lazy
    def is_number(self) -> Mask:
        """Which columns have a dtype of integers or of floats."""
        return np.array([dtype.is_integer() or dtype.is_float() for dtype in self.dtypes], bool)

    @property
    def is_sparse(self) -> bool:
        """Whether all columns are sparse and omit zeros, as those of a sparse matrix do."""
        if not self.is_pandas or self.is_number.any():
            return False
        omitted = [getattr(dtype, "fill_value", None) for dtype in self.native.dtypes]
        return all(not is_missing(value) and value == 0 for value in omitted)

    def is_ordered(self, column: int) -> bool:
        """Tell whether a categorical column's levels have an order."""
        return nw.is_ordered_categorical(self.wrapped[:, column])

    def column(self, position: int) -> np.ndarray:
        """Return a column of numbers as an array of those, and any other as Python's objects."""
        return _values(self.wrapped[:, position])

    def numbers(self, position: int) -> Array:
        """Return a column as floats, with NaN where it is missing."""
        column = self.wrapped[:, position]
        return as_numbers(column.to_numpy() if self.is_number[position] else _values(column))

    def columns(self) -> Iterator[np.ndarray]:
        """Yield each column, as ``column`` gives it."""
        return map(_values, self.wrapped.iter_columns())

    def cells(self, rows: Indices) -> np.ndarray:
        """Return some rows: as floats if all columns are numbers, and otherwise as objects."""
        selected = self.wrapped[rows]
        if self.is_number.all():
            return selected.to_numpy().astype(np.float64)
        cells = np.empty(selected.shape, dtype=object)
        for position, column in enumerate(selected.iter_columns()):
            cells[:, position] = _values(column)
        return cells

    def select(self, columns: Indices) -> Any:
        """Return the native frame of the columns at some positions."""
        if self.is_pandas:
            return self.native.iloc[:, columns]
        return self.wrapped[:, columns.tolist()].to_native()

    def copy(self) -> Any:
        """Return a native copy, which may be changed in place."""
        return self.native.copy() if self.is_pandas else self.wrapped.clone().to_native()


def series_as_frame(values: Any) -> Frame | None:
    """Wrap a Series as a frame of one column, and return None for anything else."""
    if isinstance(values, np.ndarray) or not dependencies.is_into_series(values):
        return None
    series = nw.from_native(values, series_only=True)
    name = "" if series.name is None else series.name
    return Frame.of(series.alias(name).to_frame().to_native())


def column_labels(X: Any) -> list[Any]:
    """Return a frame's column labels, of any type. Anything else has none."""
    frame = Frame.of(X)
    return [] if frame is None else frame.labels


def index_of(X: Any) -> Any:
    """Return the index of a pandas DataFrame or Series, or None for anything else."""
    is_pandas = dependencies.is_pandas_like_dataframe(X) or dependencies.is_pandas_like_series(X)
    return X.index if is_pandas else None


def labels_of_sample(x: Any) -> list[Any]:
    """Return the labels of a frame of one row, or of a row that pandas gives as a Series."""
    return x.index.tolist() if dependencies.is_pandas_like_series(x) else column_labels(x)


def is_in_other_order(X: Any, other: Any) -> bool:
    """Tell whether two pandas objects have the same index labels in different orders."""
    first = index_of(X)
    second = index_of(other)
    if first is None or second is None or len(first) != len(second):
        return False
    return not first.equals(second) and set(first) == set(second)


def is_missing(value: Any) -> bool:
    """Recognise None, NaN, NaT and pandas' NA."""
    if value is None or type(value).__name__ == "NAType":
        return True
    # Only NaN and NaT differ from themselves.
    return not isinstance(value, np.ndarray) and bool(value != value)


def find_missing(cells: np.ndarray) -> Mask:
    """Mark the cells that are missing, in any of the ways that containers have for that."""
    if cells.dtype != object:
        return cells != cells
    return np.vectorize(is_missing, otypes=[bool])(cells)


def as_numbers(cells: np.ndarray) -> Array:
    """Return cells as floats, with NaN where they are missing. They may be numbers in text."""
    if cells.dtype != object:
        return cells.astype(np.float64, copy=False)
    return np.where(find_missing(cells), np.nan, cells).astype(np.float64)


def _is_categorical(dtype: nw.dtypes.DType) -> bool:
    return isinstance(dtype, nw.Categorical | nw.Enum)


def _values(column: Any) -> np.ndarray:
    """Read a Series of narwhals. Integers with gaps become objects, and so stay integers."""
    dtype = column.dtype
    is_exact = dtype.is_integer() or dtype == nw.Boolean
    if dtype.is_float() or (is_exact and column.null_count() == 0):
        return column.to_numpy()
    # For a missing category, pyarrow's own conversion to NumPy gives the first level.
    return np.fromiter(column.to_list(), object, len(column))
