"""The distinct rows of X with their weights, in an order that does not depend on X's."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from rieaa._numerics.arrays import Array, Indices, slices

_CHUNK_VALUES = 2**17
# While rows are sorted, NaN stands at this share of its column's range, which real entries
# are unlikely to equal.
_MISSING_AT = 0.7390851332151607


def dense(X: Any) -> Array:
    """Copy rows of an array or a sparse matrix into C-ordered float64."""
    if sparse.issparse(X):
        return np.asarray(X.toarray(), dtype=np.float64, order="C")
    return np.array(X, dtype=np.float64, order="C")


@dataclass(frozen=True)
class Summary:
    """Each column's weighted mean and variance, and its range, over the observed entries."""

    mean: Array
    variances: Array
    low: Array
    high: Array
    has_missing: bool


@dataclass(frozen=True)
class Table:
    """Some rows of X, which is not copied.

    ``blanks`` marks cells of X that count as missing, and ``fills`` holds the imputed values.
    """

    X: Any
    positions: Indices
    sample_weight: Array
    classes: Indices
    blanks: sparse.csr_array | None = None
    fills: sparse.csr_array | None = None

    @classmethod
    def whole(cls, X: Any) -> Table:
        """Take every row once, in the given order."""
        n_rows = X.shape[0]
        return cls(X, np.arange(n_rows), np.ones(n_rows), np.zeros(n_rows, dtype=np.intp))

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, chosen: np.ndarray) -> Table:
        parts = {
            name: getattr(self, name)[chosen] for name in ("positions", "sample_weight", "classes")
        }
        return replace(self, **parts)

    @property
    def chunk_size(self) -> int:
        """How many rows to read at once."""
        return max(_CHUNK_VALUES // self.X.shape[1], 1)

    def read(self, indices: Indices | slice) -> Array:
        """Return a dense copy of these rows."""
        positions = self.positions[indices]
        values = self.X[positions]
        values = dense(values) if sparse.issparse(values) else np.asarray(values, np.float64, "C")
        if self.blanks is not None:
            values[self.blanks[positions].nonzero()] = np.nan
        if self.fills is not None:
            np.copyto(values, self.fills[positions].toarray(), where=np.isnan(values))
        return values

    def column(self, number: int) -> Array:
        """Return one column of X, missing values included."""
        values = dense(self.X[:, number : number + 1])[:, 0]
        if self.blanks is not None:
            values[self.blanks[:, [number]].nonzero()[0]] = np.nan
        return values[self.positions]

    def without(self, cells: sparse.csr_array) -> Table:
        """Treat these cells of X as missing values."""
        return replace(self, blanks=cells)

    def missing_counts(self) -> Indices:
        """Return the number of missing values in each row."""
        return np.concatenate([np.isnan(chunk).sum(axis=1) for _, chunk in self.chunks()])

    def chunks(self) -> Iterator[tuple[slice, Array]]:
        """Yield all rows, a small dense block at a time."""
        return ((part, self.read(part)) for part in slices(len(self), self.chunk_size))

    def ranges(self) -> Array:
        """Return each column's least and greatest observed value, as two rows."""
        low, high = ranges = np.full((2, self.X.shape[1]), np.nan)
        for _, chunk in self.chunks():
            np.fmin(low, np.fmin.reduce(chunk), out=low)
            np.fmax(high, np.fmax.reduce(chunk), out=high)
        return ranges

    def summary(self) -> Summary:
        """Describe the columns in one pass. One with nothing observed has a mean of NaN."""
        # Summing differences from a central value keeps constant columns exactly constant.
        two_rows = self.read(np.array([len(self) // 2, len(self) // 3]))
        centre = np.nan_to_num(np.fmin.reduce(two_rows))
        low, high = np.full((2, len(centre)), np.nan)
        total, first, second = np.zeros((3, len(centre)))
        sample_weight, has_missing = self.sample_weight / self.sample_weight.mean(), False
        with np.errstate(over="ignore", invalid="ignore"):
            for part, chunk in self.chunks():
                low = np.fmin(low, np.fmin.reduce(chunk))
                high = np.fmax(high, np.fmax.reduce(chunk))
                chunk -= centre
                total += sample_weight[part].sum()
                if (missing := np.isnan(chunk)).any():
                    chunk[missing], has_missing = 0, True
                    total -= sample_weight[part] @ missing
                first += sample_weight[part] @ chunk
                second += sample_weight[part] @ np.square(chunk, out=chunk)
            if not np.isfinite(second).all():
                raise ValueError("X is so large that its variance overflows. Rescale it.")
            total[np.isnan(low)] = np.nan
            variances = np.where(high > low, second / total - (first / total) ** 2, 0).clip(min=0)
        return Summary(centre + first / total, variances, low, high, has_missing)


def merge_duplicates(table: Table) -> tuple[Table, Indices]:
    """Sort rows along a fixed direction, and add up the weights of equal ones.

    Also return the new number of each row. A change of unit or offset keeps the order.
    """
    keys = _keys(table)
    _, groups, sizes = np.unique(keys, return_inverse=True, return_counts=True)
    tied, digests = np.flatnonzero(sizes[groups] > 1), np.zeros(len(table), dtype=np.uint64)
    for part, chunk in table[tied].chunks():
        # Adding zero turns −0 into 0.
        plain = np.where(np.isnan(chunk), np.inf, chunk) + 0.0
        found = b"".join(hashlib.blake2b(row.tobytes(), digest_size=8).digest() for row in plain)
        digests[tied[part]] = np.frombuffer(found, dtype="<u8")
    order = np.lexsort((table.classes, digests, groups))
    changes = [np.diff(column[order]) != 0 for column in (groups, digests, table.classes)]
    starts = np.r_[True, np.any(changes, axis=0)]
    numbers = np.empty(len(table), dtype=np.intp)
    numbers[order] = starts.cumsum() - 1
    sample_weight = np.asarray(np.bincount(numbers, table.sample_weight), dtype=np.float64)
    return replace(table[order[starts]], sample_weight=sample_weight), numbers


def _keys(table: Table) -> Array:
    width = table.X.shape[1]
    direction, keys, stand_ins = np.random.default_rng(0).standard_normal(width) / width, [], None
    for _, chunk in table.chunks():
        if (missing := np.isnan(chunk)).any():
            if stand_ins is None:
                low, high = table.ranges()
                stand_ins = np.nan_to_num((1 - _MISSING_AT) * low + _MISSING_AT * high)
            np.copyto(chunk, stand_ins, where=missing)
        # A matrix product could round two equal rows differently.
        keys.append(np.multiply(chunk, direction, out=chunk).sum(axis=1))
    return np.concatenate(keys)
