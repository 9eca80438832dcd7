"""A selection of the samples of X, which is read in chunks and never copied whole."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from rieaa._numerics.arrays import Array, Indices, Mask, slices

# X after validation: a dense or a CSR matrix of any numeric dtype.
Matrix: TypeAlias = np.ndarray | sparse.csr_array | sparse.csr_matrix

# The values in one chunk, which is 1 MiB in float64.
_CHUNK_VALUES = 2**17
# A feature's spread is at least this share of its range, so that its rare values are not magnified.
_MIN_SHARE_OF_RANGE = 0.1
# Even a constant feature has this share of the typical spread.
_MIN_RELATIVE_SPREAD = 1e-4


def dense(X: ArrayLike | Matrix) -> Array:
    """Return a dense, C-ordered copy in float64."""
    if isinstance(X, sparse.sparray | sparse.spmatrix):
        return np.asarray(X.toarray(), dtype=np.float64, order="C")
    return np.array(X, dtype=np.float64, order="C")


def samples_per_read(n_features: int) -> int:
    """Return the number of samples to make dense at once."""
    return max(_CHUNK_VALUES // n_features, 1)


@dataclass(frozen=True)
class Summary:
    """Each feature's weighted mean and variance, minimum and maximum, over its observed values."""

    mean: Array
    variances: Array
    low: Array
    high: Array
    has_missing: bool

    @property
    def std(self) -> float:
        """The square root of the features' mean variance, or 1 if all are constant."""
        return float(self.variances.mean()) ** 0.5 or 1.0

    @property
    def relative_spreads(self) -> Array:
        """Roughly each feature's standard deviation, divided by ``std``. It is never 0."""
        spreads = np.maximum(np.sqrt(self.variances), _MIN_SHARE_OF_RANGE * (self.high - self.low))
        return (spreads / self.std).clip(min=_MIN_RELATIVE_SPREAD)


@dataclass(frozen=True)
class Table:
    """Some samples of X, with their weights and classes.

    Attributes
    ----------
    X : ndarray or CSR matrix of shape (n_given, n_features)
        The user's data, which are never changed.
    positions : ndarray of shape (n_samples,)
        The row of X that holds each sample. The methods take indices into this array.
    sample_weight : ndarray of shape (n_samples,)
    classes : ndarray of shape (n_samples,)
        The index of each sample's class. Without labels it is 0.
    masked : CSR matrix of shape (n_given, n_features) or None
        Marks the cells of X that are read as missing values.
    imputed : CSR matrix of shape (n_given, n_features) or None
        The imputed values, which are read in place of the missing ones.
    """

    X: Matrix
    positions: Indices
    sample_weight: Array
    classes: Indices
    masked: sparse.csr_array | None = None
    imputed: sparse.csr_array | None = None

    @classmethod
    def whole(cls, X: Matrix) -> Table:
        """Take every sample of X once, in the given order."""
        n_samples = X.shape[0]
        return cls(X, np.arange(n_samples), np.ones(n_samples), np.zeros(n_samples, dtype=np.intp))

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, chosen: Indices | Mask) -> Table:
        return replace(
            self,
            positions=self.positions[chosen],
            sample_weight=self.sample_weight[chosen],
            classes=self.classes[chosen],
        )

    @property
    def n_features(self) -> int:
        """The number of features."""
        return self.X.shape[1]

    @property
    def chunk_size(self) -> int:
        """The number of samples to read at once."""
        return samples_per_read(self.n_features)

    def without(self, cells: sparse.csr_array) -> Table:
        """Return the table in which exactly these cells of X are masked."""
        return replace(self, masked=cells)

    def read(self, indices: Indices | slice) -> Array:
        """Return a dense copy of these samples, in float64."""
        positions = self.positions[indices]
        # Indexing by an array has already made a copy.
        rows = self.X[positions]
        values = dense(rows) if sparse.issparse(rows) else np.asarray(rows, np.float64, order="C")
        if self.masked is not None:
            values[self.masked[positions].nonzero()] = np.nan
        if self.imputed is not None:
            np.copyto(values, self.imputed[positions].toarray(), where=np.isnan(values))
        return values

    def chunks(self) -> Iterator[tuple[slice, Array]]:
        """Read all samples, a chunk at a time. Yield each chunk's slice and its values."""
        for part in slices(len(self), self.chunk_size):
            yield part, self.read(part)

    def column(self, feature: int) -> Array:
        """Return one feature of all samples, with NaN for its missing values."""
        values = dense(self.X[:, feature : feature + 1])[:, 0]
        if self.masked is not None:
            masked_rows, _ = self.masked[:, [feature]].nonzero()
            values[masked_rows] = np.nan
        return values[self.positions]

    def columns(self, features: Indices) -> Array:
        """Return some features of all samples as X holds them, whether they are masked or not."""
        return dense(self.X[np.ix_(self.positions, features)])

    def masked_cells(self) -> tuple[Indices, Indices]:
        """Return the rows of X and the features of the samples' masked cells."""
        if self.masked is None:
            return np.empty(0, dtype=np.intp), np.empty(0, dtype=np.intp)
        samples, features = self.masked[self.positions].nonzero()
        return self.positions[samples], features

    def cells(self, rows: Indices, features: Indices) -> Array:
        """Return single cells of X, given by its own rows, whether they are masked or not."""
        return dense(self.X[rows, features]).ravel() if len(rows) else np.empty(0)

    def has_observed_values(self) -> Mask:
        """Mark the samples in which at least one feature is observed."""
        return np.concatenate([~np.isnan(chunk).all(axis=1) for _, chunk in self.chunks()])

    def ranges(self) -> Array:
        """Return each feature's observed minimum and maximum, in the shape (2, n_features)."""
        ranges = np.full((2, self.n_features), np.nan)
        for _, chunk in self.chunks():
            _widen(ranges, chunk)
        return ranges

    def summary(self) -> Summary:
        """Describe the features in one pass. One without observed values has a mean of NaN."""
        ranges = np.full((2, self.n_features), np.nan)
        moments = _Moments(origin=self._typical_values())
        sample_weight = self.sample_weight / self.sample_weight.mean()
        with np.errstate(over="ignore", invalid="ignore"):
            for part, chunk in self.chunks():
                _widen(ranges, chunk)
                moments.add(chunk, sample_weight[part])
            return moments.summary(ranges)

    def _typical_values(self) -> Array:
        """Return a value that each feature takes, or 0 if it is missing in two chosen samples."""
        two_samples = self.read(np.array([len(self) // 2, len(self) // 3]))
        return np.nan_to_num(np.fmin.reduce(two_samples))


def _widen(ranges: Array, X: Array) -> None:
    """Widen the features' ranges in place, to take in the observed values of X."""
    low, high = ranges
    np.fmin(low, np.fmin.reduce(X), out=low)
    np.fmax(high, np.fmax.reduce(X), out=high)


class _Moments:
    """Running weighted sums over the observed values of each feature.

    They are sums of differences from ``origin``. If that is one of a feature's own values, a large
    offset costs no digits, and a constant feature stays exactly constant.
    """

    def __init__(self, origin: Array) -> None:
        self.origin = origin
        self.total_weights = np.zeros(len(origin))
        self.sums = np.zeros(len(origin))
        self.sums_of_squares = np.zeros(len(origin))
        self.has_missing = False

    def add(self, X: Array, sample_weight: Array) -> None:
        """Add some samples to the sums. X is overwritten."""
        X -= self.origin
        self.total_weights += sample_weight.sum()
        missing = np.isnan(X)
        if missing.any():
            self.has_missing = True
            X[missing] = 0
            self.total_weights -= sample_weight @ missing
        self.sums += sample_weight @ X
        self.sums_of_squares += sample_weight @ np.square(X, out=X)

    def summary(self, ranges: Array) -> Summary:
        """Turn the sums into the summary of features that have these ranges."""
        if not np.isfinite(self.sums_of_squares).all():
            raise ValueError("X is so large that its variance overflows. Rescale it.")
        low, high = ranges
        total_weights = np.where(np.isnan(low), np.nan, self.total_weights)
        offsets = self.sums / total_weights
        variances = self.sums_of_squares / total_weights - offsets**2
        variances = np.where(high > low, variances, 0).clip(min=0)
        return Summary(self.origin + offsets, variances, low, high, self.has_missing)
