"""Read variables that come with the samples, such as outcomes and annotations."""

from __future__ import annotations

import datetime
from collections.abc import Hashable, Iterator, Mapping
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from rieaa._inputs.containers import as_numpy
from rieaa._inputs.frames import Frame, as_numbers, find_missing, is_in_other_order, series_as_frame
from rieaa._inputs.table import dense
from rieaa._inputs.text import holds_amounts_as_text
from rieaa._numerics.arrays import Array
from rieaa.inspection._table import UserData, as_objects

# A variable with more levels than this is taken for an identifier, and is refused.
_MAX_LEVELS = 200


class Variable(NamedTuple):
    """A number for each sample, with NaN where it is missing."""

    name: str
    values: Array
    origin: Any = None
    """For dates and durations, the one from which the values count the seconds."""


def check_aligned(X: UserData, other: UserData, argument: str) -> None:
    """Refuse a pandas object that has the rows of X in another order."""
    if is_in_other_order(X, other):
        raise ValueError(
            f"{argument} has X's rows in another order. Pass {argument}.loc[X.index], or "
            f"{argument}.to_numpy() if the rows already match by position."
        )


def read_variables(
    variables: UserData, X: UserData, n_samples: int, argument: str
) -> Iterator[Variable]:
    """Yield each variable that the user has passed as ``argument``, a plural noun.

    A categorical variable yields an indicator named "name=level" for each of its levels.
    """
    check_aligned(X, variables, argument)
    for column in _named_columns(variables, argument):
        if isinstance(variables, Mapping):
            check_aligned(X, column.values, f"{argument}[{column.name!r}]")
        yield from _encode_column(column, n_samples)


def as_seconds(values: np.ndarray) -> tuple[Array, Any] | None:
    """Return dates, times or durations as seconds from an origin, with that origin.

    The result is None for any other objects.
    """
    missing = find_missing(values)
    observed = values[~missing]
    if len(observed) == 0:
        return None
    if _are_all(observed, datetime.time):
        observed = np.array([_since_midnight(time) for time in observed])
    if not (_are_all(observed, datetime.date) or _are_all(observed, datetime.timedelta)):
        return None
    origin = _with_time_of_day(observed[0])
    seconds = np.full(len(values), np.nan)
    seconds[~missing] = [(_with_time_of_day(value) - origin).total_seconds() for value in observed]
    return seconds, origin


class _Column(NamedTuple):
    name: Hashable
    values: UserData
    is_declared_categorical: bool

    @classmethod
    def of(cls, name: Hashable, values: UserData) -> _Column:
        frame = series_as_frame(values)
        is_categorical = frame is not None and frame.is_categorical[0]
        # A pandas Categorical that is in no Series is unknown to narwhals.
        return cls(name, values, is_categorical or hasattr(values, "categories"))


def _named_columns(variables: UserData, argument: str) -> list[_Column]:
    if isinstance(variables, Mapping):
        return [_Column.of(name, values) for name, values in variables.items()]
    frame = Frame.of(variables)
    if frame is not None:
        return list(map(_Column, frame.labels, frame.columns(), frame.is_categorical))

    if sparse.issparse(variables):
        variables = dense(variables)
    values = as_numpy(variables)
    if np.ndim(values) == 0:
        raise ValueError(
            f"{argument} must hold a value for each row of X, as a column does; got {variables!r}."
        )
    noun = argument.removesuffix("s")
    if np.ndim(values) == 1:
        return [_Column.of(getattr(variables, "name", None) or noun, variables)]
    return [_Column(f"{noun} {j}", column, False) for j, column in enumerate(np.transpose(values))]


def _encode_column(column: _Column, n_samples: int) -> Iterator[Variable]:
    name = column.name
    values = as_numpy(column.values)
    if not (isinstance(values, np.ndarray) and values.dtype.kind in "biuf"):
        values = as_objects(values)
    if values.shape != (n_samples,):
        raise ValueError(f"X has {n_samples} rows, but {name!r} has the shape {values.shape}.")
    missing = find_missing(values)

    if not column.is_declared_categorical:
        are_numbers = values.dtype != object or _are_all(
            values[~missing], Real | Decimal | np.bool_
        )
        if are_numbers or holds_amounts_as_text(values):
            yield Variable(str(name), as_numbers(values))
            return
        times = as_seconds(values)
        if times is not None:
            yield Variable(str(name), *times)
            return

    texts = values.astype(str)
    levels = np.unique(texts[~missing])
    if len(levels) > _MAX_LEVELS:
        raise ValueError(
            f"{name!r} has {len(levels)} levels, like an identifier. Drop it, group its levels, or "
            "turn it into numbers."
        )
    for level in levels:
        yield Variable(f"{name}={level}", np.where(missing, np.nan, texts == level))


def _are_all(values: np.ndarray, kind: Any) -> bool:
    return all(isinstance(value, kind) for value in values)


def _since_midnight(time: datetime.time) -> datetime.timedelta:
    moment = datetime.datetime.combine(datetime.date.min, time, tzinfo=None)
    return moment - datetime.datetime.min


def _with_time_of_day(value: Any) -> Any:
    """Turn a plain date into its midnight, and pass anything else through."""
    if type(value) is datetime.date:
        return datetime.datetime.combine(value, datetime.time.min)
    return value
