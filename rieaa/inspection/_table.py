"""The user's own table, whichever container holds it and whatever its cells are.

A column is either numeric or categorical. The distinct values of a categorical one are its levels.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from rieaa._inputs.containers import are_positions, as_numpy
from rieaa._inputs.frames import Frame, as_numbers, index_of, is_missing, labels_of_sample
from rieaa._inputs.table import dense
from rieaa._inputs.text import holds_numbers_as_text
from rieaa._numerics.arrays import Array, Indices
from rieaa.inspection._containers import like_array, like_frame, with_float64

# Whatever the user's Pipeline accepts: an array, a DataFrame, a list of documents, and so on.
UserData: TypeAlias = Any
# Values from the user's table: an array of floats if all are numbers, and otherwise of objects.
Cells: TypeAlias = np.ndarray
Mask: TypeAlias = NDArray[np.bool_]

# The level that stands for None, NaN, NaT and pandas' NA alike.
MISSING = "(missing)"


@dataclass(frozen=True)
class UserTable:
    """A frame, a CSR matrix or an array, with a row for each sample."""

    X: UserData
    frame: Frame | None = None

    @classmethod
    def of(cls, X: UserData) -> UserTable:
        """Wrap a table. Lists, tensors and other arrays become NumPy's."""
        frame = Frame.of(X)
        if frame is not None:
            return cls(X, frame)
        if sparse.issparse(X):
            return cls(X.tocsr())
        values = np.asarray(as_numpy(X))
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
    def has_names(self) -> bool:
        """Whether the columns have labels that do more than count from 0."""
        return self.frame is not None and not are_positions(self.frame.labels)

    @property
    def column_names(self) -> list[Hashable]:
        """The columns' labels, or "x0", "x1" and so on."""
        if self.frame is not None and self.has_names:
            return self.frame.labels
        return default_names(self.n_columns)

    def row_labels(self, rows: Indices) -> list[Hashable]:
        """Return the index labels of some rows, or their positions if there is no index."""
        index = index_of(self.X)
        return (rows if index is None else index[rows]).tolist()

    def cells(self, rows: Indices) -> Cells:
        """Return the rows at some positions, in the shape (n_rows, n_columns)."""
        if self.frame is not None:
            return self.frame.cells(rows)
        selected = self.X[rows]
        if sparse.issparse(selected):
            return dense(selected)
        dtype = object if selected.dtype == object else np.float64
        return selected.reshape(len(rows), -1).astype(dtype)

    def columns(self) -> Iterator[np.ndarray]:
        """Yield each whole column."""
        if self.frame is not None:
            yield from self.frame.columns()
        elif sparse.issparse(self.X):
            by_column = sparse.csr_matrix(self.X.T)
            yield from (column.toarray().ravel() for column in by_column)
        else:
            yield from self.X.reshape(len(self), -1).T

    def select(self, columns: Indices) -> UserData:
        """Return the columns at some positions, in the same kind of container."""
        return self.X[:, columns] if self.frame is None else self.frame.select(columns)

    def in_float64(self, is_numeric: Mask) -> UserTable:
        """Return the same table with float64 as the dtype of its numeric columns."""
        if self.frame is None:
            return UserTable(self.X.astype(np.float64)) if is_numeric.all() else self
        return UserTable.of(with_float64(self.frame, is_numeric))

    def is_categorical(self, cells: Cells) -> Mask:
        """Mark the columns that are declared to be categories, or whose cells are not numbers.

        Numbers that are stored as text count as numbers here.
        """
        is_categorical = np.zeros(cells.shape[1], dtype=bool)
        if cells.dtype != object:
            return is_categorical
        for column, values in enumerate(cells.T):
            are_numbers = all(map(_is_number_or_missing, values)) or holds_numbers_as_text(values)
            is_categorical[column] = not are_numbers
        return is_categorical if self.frame is None else is_categorical | self.frame.is_categorical

    def as_container(self, cells: Cells) -> UserData:
        """Put cells in a container like X. Each column keeps its dtype, if its cells allow that."""
        return like_array(cells, self.X) if self.frame is None else like_frame(cells, self.frame)

    def cells_of_sample(self, x: UserData, argument: str = "x") -> Cells:
        """Return one sample as objects, in the order of this table's columns.

        It may be given as a sequence, by column name, or as a table of one row. The error
        messages call it ``argument``.
        """
        names = self.column_names
        labels = list(x) if isinstance(x, Mapping) else labels_of_sample(x)
        row = _only_row(x, len(names), argument)
        if labels and self.has_names:
            position_of = {label: position for position, label in enumerate(labels)}
            absent = [name for name in names if name not in position_of]
            if absent:
                raise ValueError(f"{argument} lacks the columns {absent} of X.")
            return row[[position_of[name] for name in names]]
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
    if Frame.of(X) is not None:
        return True
    if sparse.issparse(X) or hasattr(X, "__array__"):
        return np.ndim(X) > 1
    return np.ndim(X[:1]) > 1


def n_rows(X: UserData) -> int:
    """Return the number of samples in a table, a sparse matrix or a list."""
    frame = Frame.of(X)
    if frame is not None:
        return len(frame)
    return X.shape[0] if sparse.issparse(X) else len(X)


def as_batch_of_one(x: UserData) -> UserData:
    """Return a single sample in the form that a transformer accepts."""
    if Frame.of(x) is not None:
        return x
    if index_of(x) is not None:
        return x.to_frame().T.apply(_with_own_dtype)
    if isinstance(x, str):
        return [x]
    x = as_numpy(x)
    if getattr(x, "dtype", None) == np.dtype(object):
        return x.reshape(1, -1)
    return dense(x).reshape(1, -1)


def _with_own_dtype(cell: UserData) -> UserData:
    """Infer the dtype of one cell. A missing value stays an object, as it may be a category."""
    if not cell.hasnans:
        return cell.infer_objects()
    # scikit-learn cannot convert pandas' NA among objects, and its encoders tell None from NaN.
    return cell if cell.iloc[0] is None else cell.astype(object).mask(cell.isna(), np.nan)


def numeric_part(cells: Cells, is_categorical: Mask) -> Array:
    """Return cells as floats, with NaN where they are missing and in the categorical columns."""
    return as_numbers(np.where(is_categorical, np.nan, cells))


def as_objects(column: UserData) -> np.ndarray:
    """Return a column as an array of objects, in which dates and durations are Python's own."""
    values = as_numpy(column)
    # NumPy would turn nanoseconds into integers.
    if isinstance(values, np.ndarray) and values.dtype.kind in "mM":
        values = values.astype(f"{values.dtype.kind}8[us]")
    return np.asarray(values, dtype=object)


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


def _is_number_or_missing(cell: object) -> bool:
    return isinstance(cell, Real | Decimal | np.bool_) or is_missing(cell)


def _only_row(x: UserData, n_columns: int, argument: str) -> Cells:
    """Return the cells of one sample as objects, in their own order."""
    if isinstance(x, Mapping):
        return np.fromiter(x.values(), object)
    if isinstance(x, list) and len(x) == n_columns:
        # A cell may itself hold a list, which np.array would unpack.
        return np.fromiter(x, object)
    if sparse.issparse(x) and x.ndim == 1:
        x = x.toarray()
    if Frame.of(x) is not None or sparse.issparse(x):
        if x.shape[0] != 1:
            raise ValueError(f"{argument} must be one row; got {x.shape[0]}.")
        x = UserTable.of(x).cells(np.arange(1))
    return as_objects(x).ravel()
