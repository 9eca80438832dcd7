"""The user's own table, whichever container holds it and whatever its cells are.

A column is either numeric or categorical. The distinct values of a categorical one are its levels.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from itertools import chain, compress
from numbers import Real
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from rieaa._inputs.containers import column_labels, is_missing, tensor_to_numpy
from rieaa._inputs.table import dense
from rieaa._numerics.arrays import Array, Indices

if TYPE_CHECKING:
    import pandas

# Whatever the user's Pipeline accepts: an array, a DataFrame, a list of documents, and so on.
UserData: TypeAlias = Any
# Values from the user's table: an array of floats if all are numbers, and otherwise of objects.
Cells: TypeAlias = np.ndarray
Mask: TypeAlias = NDArray[np.bool_]

# The level that stands for None, NaN, NaT and pandas' NA alike.
MISSING = "(missing)"


@dataclass(frozen=True)
class UserTable:
    """A pandas or polars DataFrame, a CSR matrix or an array, with a row for each sample."""

    X: UserData

    @classmethod
    def of(cls, X: UserData) -> UserTable:
        """Wrap a table. Lists and tensors become arrays."""
        if _is_frame(X):
            return cls(X)
        if sparse.issparse(X):
            return cls(X.tocsr())
        values = np.asarray(tensor_to_numpy(X))
        if values.dtype.kind in "US":
            # NumPy has turned the numbers of a mixed list into text.
            return cls(np.array(X, dtype=object))
        return cls(values)

    def __len__(self) -> int:
        return self.X.shape[0]

    @property
    def n_columns(self) -> int:
        """The number of columns. A stack of images has one for each pixel."""
        return int(np.prod(self.X.shape[1:]))

    @property
    def column_names(self) -> list[Hashable]:
        """The columns' labels, or "x0", "x1" and so on."""
        return column_labels(self.X) or default_names(self.n_columns)

    def row_labels(self, rows: Indices) -> list[Hashable]:
        """Return the index labels of some rows, or their positions if there is no index."""
        if is_pandas(self.X):
            return self.X.index[rows].tolist()
        return rows.tolist()

    def cells(self, rows: Indices) -> Cells:
        """Return the rows at some positions, in the shape (n_rows, n_columns)."""
        if is_pandas(self.X):
            return _pandas_cells(self.X.iloc[rows])
        selected = self.X[rows]
        if sparse.issparse(selected):
            return selected.toarray().astype(np.float64)
        if _is_frame(selected):
            return np.fromiter(chain.from_iterable(selected.rows()), object).reshape(selected.shape)
        dtype = object if selected.dtype == object else np.float64
        return selected.reshape(len(rows), -1).astype(dtype)

    def columns(self) -> Iterator[UserData]:
        """Yield each whole column, as a pandas Series, a list or an array."""
        if is_pandas(self.X):
            yield from (column for _, column in self.X.items())
        elif _is_frame(self.X):
            yield from (column.to_list() for column in self.X.get_columns())
        elif sparse.issparse(self.X):
            by_column = sparse.csr_matrix(self.X.T)
            yield from (column.toarray().ravel() for column in by_column)
        else:
            yield from self.X.reshape(len(self), -1).T

    def select(self, columns: Indices) -> UserTable:
        """Return the table of the columns at some positions."""
        if is_pandas(self.X):
            return UserTable(self.X.iloc[:, columns])
        return UserTable(self.X[:, columns.tolist()])

    def in_float64(self, is_numeric: Mask) -> UserTable:
        """Return the same table with float64 as the dtype of its numeric columns."""
        if not _is_frame(self.X):
            return UserTable(self.X.astype(np.float64)) if is_numeric.all() else self
        if not is_pandas(self.X):
            names = compress(self.X.columns, is_numeric)
            return UserTable(self.X.cast(dict.fromkeys(names, float)))
        cells = self.cells(np.arange(len(self)))
        if is_numeric.all():
            return UserTable(type(self.X)(as_numbers(cells), columns=self.X.columns))
        frame = self.X.copy()
        for position in np.flatnonzero(is_numeric):
            frame.isetitem(position, as_numbers(cells[:, position]))
        return UserTable(frame)

    def is_categorical(self, cells: Cells) -> Mask:
        """Mark the categorical columns, going by their dtypes and by some of their cells."""
        is_categorical = np.zeros(cells.shape[1], dtype=bool)
        if cells.dtype != object:
            return is_categorical
        for column, values in enumerate(cells.T):
            is_categorical[column] = not all(map(_is_number_or_missing, values))
        for column, dtype in enumerate(getattr(self.X, "dtypes", ())):
            if str(dtype) == "category":
                is_categorical[column] = True
        return is_categorical

    def as_container(self, cells: Cells) -> UserData:
        """Put cells in a container like X. Each column keeps its dtype, if its cells allow that."""
        if is_pandas(self.X):
            return _like_pandas(cells, self.X)
        if _is_frame(self.X):
            return _like_polars(cells, self.X)
        return _like_array(cells, self.X)

    def cells_of_sample(self, x: UserData, argument: str = "x") -> Cells:
        """Return one sample as objects, in the order of this table's columns.

        It may be given as a sequence, by column name, or as a table of one row. The error
        messages call it ``argument``.
        """
        names = self.column_names
        if sparse.issparse(x) and x.ndim == 1:
            x = x.toarray()
        if _is_frame(x) or sparse.issparse(x):
            x = _only_row(x, argument)

        if hasattr(x, "keys") and column_labels(self.X):
            absent = [name for name in names if name not in x]
            if absent:
                raise ValueError(f"{argument} lacks the columns {absent} of X.")
            x = [x[name] for name in names]
        elif isinstance(x, dict):
            x = list(x.values())

        if isinstance(x, list) and len(x) == len(names):
            # A cell may itself hold a list, which np.array would unpack.
            return np.fromiter(x, object)
        row = np.array(tensor_to_numpy(x), dtype=object).ravel()
        if row.size != len(names):
            raise ValueError(
                f"{argument} must be one row of {len(names)} columns; got {row.size} values."
            )
        return row


def default_names(n_columns: int) -> list[Hashable]:
    """Name columns that have no names, as scikit-learn does."""
    return [f"x{column}" for column in range(n_columns)]


def is_table(X: UserData) -> bool:
    """Return True for a table or a stack of images, and False for a list of documents or dicts."""
    if hasattr(X, "shape"):
        return len(X.shape) > 1
    return np.ndim(X[:1]) > 1


def is_pandas(X: UserData) -> bool:
    """Recognise a pandas DataFrame or Series, without importing pandas."""
    return hasattr(X, "iloc")


def as_batch_of_one(x: UserData) -> UserData:
    """Return a single sample in the form that a transformer accepts."""
    if hasattr(x, "to_frame"):
        return x.to_frame().T.apply(_infer_dtype_unless_missing)
    if isinstance(x, str):
        return [x]
    if _is_frame(x):
        return x
    if getattr(x, "dtype", None) == np.dtype(object):
        return x.reshape(1, -1)
    return dense(x).reshape(1, -1)


def as_numbers(cells: Cells) -> Array:
    """Return numeric cells as floats, with NaN where they are missing."""
    if cells.dtype != object:
        return cells
    return np.where(find_missing(cells), np.nan, cells).astype(np.float64)


def numeric_part(cells: Cells, is_categorical: Mask) -> Array:
    """Return cells as floats, with NaN where they are missing and in the categorical columns."""
    return as_numbers(np.where(is_categorical, np.nan, cells))


def as_objects(column: UserData) -> np.ndarray:
    """Return a column as an array of objects, in which dates and durations are Python's own."""
    column = tensor_to_numpy(column)
    if not is_pandas(column):
        values = np.asarray(column)
        # NumPy would turn nanoseconds into integers.
        if values.dtype.kind in "mM":
            return values.astype(f"{values.dtype.kind}8[us]").astype(object)
    return np.asarray(column, dtype=object)


def find_missing(cells: Cells) -> Mask:
    """Mark the cells that are missing, in any of the ways that containers have for that."""
    if cells.dtype != object:
        return np.isnan(cells)
    return np.vectorize(is_missing, otypes=[bool])(cells)


def unused_name(name: str, column_names: list[Hashable]) -> str:
    """Return the name for an added column, with a prefix if the user has such a column."""
    return f"archetype's {name}" if name in column_names else name


def as_level(cell: object) -> Hashable:
    """Return the level that a cell of a categorical column stands for."""
    if is_missing(cell):
        return MISSING
    if not isinstance(cell, Hashable):
        return str(cell)
    if isinstance(cell, float) and cell.is_integer():
        return int(cell)
    return cell


def _is_frame(X: UserData) -> bool:
    """Recognise a DataFrame of pandas or of polars."""
    return hasattr(X, "columns")


def _is_number_or_missing(cell: object) -> bool:
    return isinstance(cell, Real | Decimal | np.bool_) or is_missing(cell)


def _infer_dtype_unless_missing(column: pandas.Series) -> pandas.Series:
    # A missing value stays an object, as its column may be categorical.
    return column if column.hasnans else column.infer_objects()


def _only_row(x: UserData, argument: str) -> dict[Hashable, object] | Cells:
    """Return the cells of a table of one row, by column name if it has names."""
    if x.shape[0] != 1:
        raise ValueError(f"{argument} must be one row; got {x.shape[0]}.")
    (cells,) = UserTable.of(x).cells(np.arange(1))
    if _is_frame(x):
        return dict(zip(x.columns, cells, strict=True))
    return cells


def _pandas_cells(frame: pandas.DataFrame) -> Cells:
    if all(isinstance(dtype, np.dtype) and dtype.kind in "fiub" for dtype in frame.dtypes):
        return frame.to_numpy(np.float64)
    return frame.astype(object).to_numpy()


def _like_pandas(cells: Cells, template: pandas.DataFrame) -> pandas.DataFrame:
    """Build a pandas DataFrame with the template's dtypes, wherever that changes no cell."""
    dtypes = template.dtypes.to_numpy()
    stays_float = np.zeros(len(dtypes), dtype=bool)
    # Converting a wide table of numbers column by column would take seconds.
    if cells.dtype != object and len(set(dtypes)) == 1:
        with np.errstate(invalid="ignore"):
            converted = cells.astype(dtypes[0])
        stays_float = (converted != cells).any(axis=0)
        if dtypes[0].kind == "f" or not stays_float.any():
            return type(template)(converted, columns=template.columns)

    frame = type(template)(cells, columns=template.columns, copy=True)
    for position in np.flatnonzero(~stays_float & (frame.dtypes.to_numpy() != dtypes)):
        column = frame.iloc[:, position].infer_objects()
        dtype = template.dtypes.iloc[position]
        with suppress(TypeError, ValueError):
            converted = column.astype(dtype)
            if dtype.kind == "f" or _has_same_values(converted, column):
                column = converted
        frame.isetitem(position, column)
    return frame


def _has_same_values(first: pandas.Series, second: pandas.Series) -> bool:
    both_missing = first.isna() & second.isna()
    return ((first == second) | both_missing).all()


def _like_polars(cells: Cells, template: UserData) -> UserData:
    """Build a polars DataFrame with the template's dtypes, except where those would round."""
    schema = {}
    for (name, dtype), column in zip(template.schema.items(), cells.T, strict=True):
        is_exact_dtype = dtype.is_integer() or dtype.is_decimal() or str(dtype) == "Boolean"
        schema[name] = float if is_exact_dtype and _has_fractions(column) else dtype
    return type(template)(cells.tolist(), schema, orient="row", strict=False)


def _has_fractions(cells: Cells) -> bool:
    return any(isinstance(cell, float) and not cell.is_integer() for cell in cells)


def _like_array(cells: Cells, template: UserData) -> UserData:
    """Build an array or a sparse matrix of the template's dtype, unless that would truncate."""
    dtype = template.dtype
    fits_integers = dtype.kind in "iub" and (cells == np.nan_to_num(cells).astype(dtype)).all()
    if dtype.kind == "f" or fits_integers:
        cells = cells.astype(dtype)
    cells = cells.reshape(-1, *template.shape[1:])
    return type(template)(cells) if sparse.issparse(template) else cells
