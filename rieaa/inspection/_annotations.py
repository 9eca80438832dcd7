"""Read variables that come with the samples, such as outcomes and annotations."""

from __future__ import annotations

import datetime
from collections.abc import Hashable, Iterator, Mapping
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from rieaa._inputs.containers import tensor_to_numpy
from rieaa._inputs.table import dense
from rieaa._numerics.arrays import Array
from rieaa.inspection._table import UserData, as_objects, find_missing, is_pandas

# A variable with more levels than this is taken for an identifier, and is refused.
_MAX_LEVELS = 200


class Variable(NamedTuple):
    """A number for each sample, with NaN where it is missing."""

    name: str
    values: Array
    origin: Any = None
    """For dates and durations, the one from which the values count the seconds."""


def is_in_other_order(X: UserData, other: UserData) -> bool:
    """Tell whether two pandas objects have the same index labels in different orders."""
    if not (is_pandas(X) and is_pandas(other)) or len(X) != len(other):
        return False
    return not X.index.equals(other.index) and set(X.index) == set(other.index)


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
    for name, column in _named_columns(variables, argument):
        if isinstance(variables, Mapping):
            check_aligned(X, column, f"{argument}[{name!r}]")
        yield from _encode_column(name, column, n_samples)


def _named_columns(variables: UserData, argument: str) -> list[tuple[Hashable, UserData]]:
    if isinstance(variables, Mapping) or (is_pandas(variables) and variables.ndim == 2):
        return list(variables.items())
    if hasattr(variables, "columns"):
        return [(name, variables[name]) for name in variables.columns]

    if sparse.issparse(variables):
        variables = dense(variables)
    variables = tensor_to_numpy(variables)
    if np.ndim(variables) == 0:
        raise ValueError(
            f"{argument} must hold a value for each row of X, as a column does; got {variables!r}."
        )
    noun = argument.removesuffix("s")
    if np.ndim(variables) == 1:
        return [(getattr(variables, "name", None) or noun, variables)]
    return [(f"{noun} {j}", column) for j, column in enumerate(np.transpose(variables))]


def _encode_column(name: Hashable, column: UserData, n_samples: int) -> Iterator[Variable]:
    values = as_objects(column)
    if values.shape != (n_samples,):
        raise ValueError(f"X has {n_samples} rows, but {name!r} has the shape {values.shape}.")
    missing = find_missing(values)
    observed = values[~missing]

    if not _has_categorical_dtype(column):
        numbers = np.full(n_samples, np.nan)
        if _are_all(observed, Real | Decimal | np.bool_):
            numbers[~missing] = observed
            yield Variable(str(name), numbers)
            return
        if _are_all(observed, datetime.time):
            observed = np.array([_since_midnight(time) for time in observed])
        if _are_all(observed, datetime.date) or _are_all(observed, datetime.timedelta):
            origin = _with_time_of_day(observed[0])
            numbers[~missing] = [
                (_with_time_of_day(value) - origin).total_seconds() for value in observed
            ]
            yield Variable(str(name), numbers, origin)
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


def _has_categorical_dtype(column: UserData) -> bool:
    """Recognise the dtype "category" of pandas, and Categorical and Enum of polars."""
    dtype_name = str(getattr(column, "dtype", "")).lower()
    return dtype_name.startswith(("categor", "enum"))
