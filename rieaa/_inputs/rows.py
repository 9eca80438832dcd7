"""The training set, read a batch at a time so that it is never copied or densified whole."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor, nn

from rieaa._numerics.arrays import Array, Indices, slices
from rieaa._numerics.mixtures import Mixtures
from rieaa._numerics.tensors import as_array, as_tensor, batch_rows
from rieaa.flows._base import Standardise

_CHUNK_VALUES = 2**17


def dense(X: Any) -> Array:
    """Copy rows of an array or a sparse matrix into C-ordered float64."""
    return np.array(X.toarray() if sparse.issparse(X) else X, dtype=np.float64, order="C")


def chunks_of(X: Any) -> Iterator[Array]:
    """Yield all rows, a small dense block at a time."""
    size = max(_CHUNK_VALUES // X.shape[1], 1)
    return (dense(X[part]) for part in slices(X.shape[0], size))


def mean_and_variances(X: Any) -> tuple[Array, Array]:
    """Return the mean and the variance of each column."""
    # Summing differences from one row keeps constant columns exactly constant.
    first, n_rows = dense(X[:1])[0], X.shape[0]
    with np.errstate(over="ignore", invalid="ignore"):
        mean = first + sum((chunk - first).sum(axis=0) for chunk in chunks_of(X)) / n_rows
        variances = sum(np.square(chunk - mean).sum(axis=0) for chunk in chunks_of(X)) / n_rows
    if not np.isfinite(variances).all():
        raise ValueError("X is so large that its variance overflows. Rescale it.")
    return mean, np.asarray(variances)


@dataclass(frozen=True)
class Rows:
    """Rows with their class numbers, and the form in which a flow sees them."""

    X: Any
    classes: Indices
    mean: Array
    deviation: float
    standardise: bool
    dtype: torch.dtype
    device: str

    def __len__(self) -> int:
        return len(self.classes)

    @property
    def width(self) -> int:
        """The number of features."""
        return len(self.mean)

    @property
    def n_classes(self) -> int:
        """The number of classes; unlabelled rows form one."""
        return int(self.classes.max()) + 1

    @property
    def units(self) -> Standardise:
        """The map from the data to what the flow sees."""
        centre, scale = (self.mean, self.deviation) if self.standardise else (0 * self.mean, 1.0)
        return Standardise(torch.from_numpy(centre), scale)

    @property
    def unit(self) -> float:
        """The data's deviation, as the flow sees it."""
        return 1.0 if self.standardise else self.deviation

    def take(self, indices: Indices) -> Tensor:
        """Return these rows, ready for the flow."""
        return self._ready(dense(self.X[indices]))

    def _ready(self, values: Array) -> Tensor:
        if self.standardise:
            values = (values - self.mean) / self.deviation
        return torch.from_numpy(values).to(self.dtype).to(self.device)

    def take_shifted(
        self, indices: Indices, shape: tuple[int, ...], reach: int, random: np.random.Generator
    ) -> Tensor:
        """Return these images, each moved by up to ``reach`` pixels with its edge repeated."""
        if not reach:
            return self.take(indices)
        height, width = shape[-2:]
        images = dense(self.X[indices]).reshape(len(indices), -1, height, width)
        down, right = random.integers(-reach, reach + 1, (2, len(indices), 1))
        for moves, axis in ((down, 2), (right, 3)):
            side = images.shape[axis]
            sources = np.expand_dims((np.arange(side) + moves).clip(0, side - 1), (1, 5 - axis))
            images = np.take_along_axis(images, sources, axis)
        return self._ready(images.reshape(len(indices), -1))

    def add_noise(self, batch: Tensor, level: float, random: np.random.Generator) -> Tensor:
        """Add Gaussian noise, ``level`` times the data's deviation."""
        if not level:
            return batch
        noise = random.standard_normal(tuple(batch.shape), dtype=np.float32)
        return batch + level * self.unit * as_tensor(noise, batch)

    def classes_of(self, indices: Indices) -> Tensor:
        """Return the class numbers of these rows, on the device."""
        return torch.from_numpy(self.classes[indices]).to(self.device)

    def batches(self, indices: Indices) -> list[Indices]:
        """Cut indices into runs that suit one pass through a flow."""
        size = batch_rows(self.take(indices[:1]))
        return [indices[part] for part in slices(len(indices), size)]

    @torch.no_grad()
    def encode(self, flow: nn.Module, indices: Indices) -> Array:
        """Return these rows in latent space."""
        latent = np.empty((len(indices), self.width))
        done = 0
        for batch in self.batches(indices):
            latent[done : done + len(batch)] = as_array(flow(self.take(batch)))
            done += len(batch)
        return latent

    def encode_mixtures(self, flow: nn.Module, mixtures: Mixtures) -> Array:
        """Return mixtures of rows, formed in latent space."""
        sources, slots = np.unique(mixtures.rows, return_inverse=True)
        within = replace(mixtures, rows=slots.reshape(mixtures.rows.shape))
        return within.of(self.encode(flow, sources))

    def by_class(self, indices: Indices) -> list[Indices]:
        """Split indices by class, keeping their order."""
        return [indices[self.classes[indices] == label] for label in range(self.n_classes)]

    def overview(self) -> Tensor:
        """Return a bounded, evenly spaced selection of rows, standardised and on the CPU."""
        count = min(len(self), max(min(4096, 2**22 // self.width), 256))
        spaced = np.linspace(0, len(self) - 1, count).astype(np.intp)
        # Rounding to float32 hides the last digits, in which changes of unit differ.
        parts = slices(count, max(_CHUNK_VALUES // self.width, 1))
        scaled = ((dense(self.X[spaced[part]]) - self.mean) / self.deviation for part in parts)
        return torch.cat([torch.from_numpy(part).float() for part in scaled])
