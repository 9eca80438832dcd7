"""The training set, read a batch at a time so that it is never copied or densified whole."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rieaa._inputs.table import Summary, Table
from rieaa._numerics.arrays import Array, Indices, slices, systematic_resample
from rieaa._numerics.lazy import lazy
from rieaa._numerics.principal import principal_components
from rieaa._numerics.tensors import as_array, samples_per_batch
from rieaa.flows._base import Standardise

_N_DIRECTIONS = 32


@dataclass(frozen=True)
class Samples:
    """A table, and the form in which a flow sees it."""

    table: Table
    summary: Summary
    standardise: bool
    dtype: torch.dtype
    device: str

    def __len__(self) -> int:
        return len(self.table)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what is only remembered, so that it cannot change a cache's key."""
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @property
    def n_features(self) -> int:
        """The number of features."""
        return len(self.summary.mean)

    @property
    def classes(self) -> Indices:
        """Each row's class number."""
        return self.table.classes

    @lazy
    def sample_weight(self) -> Array:
        """Each row's weight; their mean is 1."""
        return self.table.sample_weight / self.table.sample_weight.mean()

    @lazy
    def n_classes(self) -> int:
        """The number of classes; unlabelled rows form one."""
        return int(self.classes.max()) + 1

    @lazy
    def std(self) -> float:
        """The root of the features' mean variance."""
        return float(self.summary.variances.mean()) ** 0.5 or 1.0

    @property
    def units(self) -> Standardise:
        """The map from the data to what the flow sees."""
        mean = self.summary.mean
        centre, scale = (mean, self.std) if self.standardise else (0 * mean, 1.0)
        return Standardise(torch.from_numpy(centre), scale)

    @property
    def std_in_flow_units(self) -> float:
        """The data's deviation, as the flow sees it."""
        return 1.0 if self.standardise else self.std

    @lazy
    def ranges(self) -> Array:
        """Each column's least and greatest value, in the flow's units."""
        ends = np.stack([self.summary.low, self.summary.high])
        return as_array(self.units(torch.from_numpy(ends)))

    def values(self, indices: Indices) -> Array:
        """Return these rows in the flow's units, on the host."""
        values = self.table.read(indices)
        if self.standardise:
            values -= self.summary.mean
            values /= self.std
        return values

    def take(self, indices: Indices) -> Tensor:
        """Return these rows, ready for the flow."""
        taken = torch.empty((len(indices), self.n_features), dtype=self.dtype)
        for part in slices(len(indices), self.table.chunk_size):
            taken[part] = torch.from_numpy(self.values(indices[part]))
        return taken.to(self.device)

    def batches(self, indices: Indices) -> list[Indices]:
        """Cut indices into runs that suit one pass through a flow."""
        size = samples_per_batch(self.n_features, self.device)
        return [indices[part] for part in slices(len(indices), size)]

    @torch.no_grad()
    def encode(self, flow: nn.Module, indices: Indices) -> Array:
        """Return these rows in latent space."""
        latent = np.empty((len(indices), self.n_features))
        done = 0
        for batch in self.batches(indices):
            latent[done : done + len(batch)] = as_array(flow(self.take(batch)))
            done += len(batch)
        return latent

    def by_class(self, indices: Indices) -> list[Indices]:
        """Split indices by class, keeping their order."""
        return [indices[self.classes[indices] == label] for label in range(self.n_classes)]

    def stratified_subsample(self, indices: Indices, count: int, least: int) -> list[Indices]:
        """Take the first rows of each class, about ``count`` in all. Small classes stay whole."""
        least, share = max(least, count // (4 * self.n_classes)), count / len(indices)
        groups = self.by_class(indices)
        return [np.sort(group[: max(round(share * len(group)), least)]) for group in groups]

    def draw_by_weight(self, indices: Indices, count: int) -> Indices:
        """Pick at most ``count`` of these rows, each in proportion to its weight."""
        return indices[systematic_resample(self.sample_weight[indices], min(count, len(indices)))]

    def repeat_by_weight(self, indices: Indices, count: int) -> Indices:
        """Pick as ``typical`` does, but more often than there are rows, to reach light ones too."""
        sample_weight = self.sample_weight[indices]
        return indices[
            systematic_resample(
                sample_weight, round(min(count, sample_weight.sum() / sample_weight.min()))
            )
        ]

    def subsample_with_weights(self, indices: Indices, count: int) -> tuple[Indices, Array]:
        """Pick at most ``count`` distinct rows, with weights that stand for all of them."""
        sample_weight = self.sample_weight[indices]
        if len(indices) <= count:
            return indices, sample_weight
        # Half of the picks go by mass and half evenly, so that neither kind of row is missed.
        chances = sample_weight + sample_weight.mean()
        picks, times = np.unique(systematic_resample(chances, count), return_counts=True)
        return indices[picks], times * (sample_weight / chances)[picks]

    @lazy
    def subsample(self) -> Tensor:
        """A bounded selection of rows, standardised and on the CPU."""
        chosen = self.repeat_by_weight(
            np.arange(len(self)), max(min(4096, 2**22 // self.n_features), 256)
        )
        # Rounding to float32 hides the last digits, in which changes of unit differ.
        return replace(self, standardise=True, dtype=torch.float32, device="cpu").take(chosen)

    @lazy
    def components(self) -> Array:
        """The leading principal directions, as rows."""
        return principal_components(self.subsample.numpy(), _N_DIRECTIONS, n_iter=1).components

    @lazy
    def leading_std(self) -> float:
        """The deviation along the first principal direction, over the features' typical one."""
        return max(float((self.subsample.numpy() @ self.components[0]).std()), 1.0)
