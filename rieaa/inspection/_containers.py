"""Put made-up rows in a container like the user's, which is what a Pipeline's steps expect."""

from __future__ import annotations

import copy
from contextlib import suppress
from itertools import compress
from typing import TYPE_CHECKING, Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse

from rieaa._inputs.frames import Frame, as_numbers, find_missing, is_missing

if TYPE_CHECKING:
    import pandas


def copy_of(X: Any) -> Any:
    """Return a copy that a step may change in place.

    ``deepcopy`` alone would not do: of a view of an AnnData object, it copies the parent.
    """
    frame = Frame.of(X)
    if frame is not None:
        return frame.copy()
    if isinstance(X, np.ndarray):
        return np.array(X)
    return X.copy() if sparse.issparse(X) else copy.deepcopy(X)


def like_frame(cells: np.ndarray, template: Frame) -> Any:
    """Build a frame with the template's dtypes, wherever that changes no cell."""
    if template.is_pandas:
        return _like_pandas(cells, template)
    backend = template.wrapped.implementation
    columns = zip(template.labels, cells.T, template.dtypes, strict=True)
    series = {label: _as_series(column, dtype, backend) for label, column, dtype in columns}
    return nw.from_dict(series).to_native()


def with_float64(frame: Frame, is_numeric: np.ndarray) -> Any:
    """Return the native frame with float64 as the dtype of the marked columns."""
    if not frame.is_pandas:
        labels = compress(frame.labels, is_numeric)
        return frame.wrapped.with_columns(nw.col(*labels).cast(nw.Float64)).to_native()
    cells = frame.cells(np.arange(len(frame)))
    if is_numeric.all():
        new_frame = nw.get_native_namespace(frame.wrapped).DataFrame
        return new_frame(as_numbers(cells), columns=frame.native.columns)
    converted = frame.copy()
    for position in np.flatnonzero(is_numeric):
        converted.isetitem(position, as_numbers(cells[:, position]))
    return converted


def like_array(cells: np.ndarray, template: Any) -> Any:
    """Build an array or a sparse matrix of the template's dtype, unless that would truncate."""
    dtype = template.dtype
    fits_integers = dtype.kind in "iub" and (cells == np.nan_to_num(cells).astype(dtype)).all()
    if dtype.kind == "f" or fits_integers:
        cells = cells.astype(dtype)
    if not sparse.issparse(template):
        return cells.reshape(-1, *template.shape[1:])
    return sparse.csr_matrix(cells) if sparse.isspmatrix(template) else sparse.csr_array(cells)


def _as_series(cells: np.ndarray, dtype: nw.dtypes.DType, backend: Any) -> nw.Series[Any]:
    observed = cells[~find_missing(cells)]
    if not dtype.is_numeric() and not any(isinstance(cell, float) for cell in observed):
        values = [None if is_missing(cell) else cell for cell in cells]
        return nw.new_series("", values, None if dtype == nw.Unknown else dtype, backend=backend)

    numbers = as_numbers(cells)
    series = nw.new_series("", numbers, nw.Float64, backend=backend).fill_nan(None)
    is_whole = (as_numbers(observed) % 1 == 0).all()
    return series.cast(dtype) if dtype.is_float() or (dtype.is_integer() and is_whole) else series


def _like_pandas(cells: np.ndarray, template: Frame) -> pandas.DataFrame:
    """Use pandas itself, because narwhals has no name for some of its dtypes, or for its labels."""
    new_frame = nw.get_native_namespace(template.wrapped).DataFrame
    labels = template.native.columns
    dtypes = template.native.dtypes.to_numpy()
    stays_float = np.zeros(len(dtypes), dtype=bool)
    # Converting a wide table of numbers column by column would take seconds.
    if cells.dtype != object and len(set(dtypes)) == 1 and isinstance(dtypes[0], np.dtype):
        with np.errstate(invalid="ignore"):
            converted = cells.astype(dtypes[0])
        stays_float = (converted != cells).any(axis=0)
        if dtypes[0].kind == "f" or not stays_float.any():
            return new_frame(converted, columns=labels)

    frame = new_frame(cells, columns=labels, dtype=cells.dtype, copy=True)
    for position in np.flatnonzero(~stays_float & (frame.dtypes.to_numpy() != dtypes)):
        column = frame.iloc[:, position].infer_objects()
        dtype = dtypes[position]
        with suppress(TypeError, ValueError):
            converted = column.astype(dtype)
            if dtype.kind == "f" or _has_same_values(converted, column):
                column = converted
        frame.isetitem(position, column)
    return frame


def _has_same_values(first: pandas.Series, second: pandas.Series) -> bool:
    # Comparing objects raises an error at pandas' NA, so only the observed cells are compared.
    return first.isna().equals(second.isna()) and (first.dropna() == second.dropna()).all()
