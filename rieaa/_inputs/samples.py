"""The training samples in the form that a flow sees, and ways to draw subsamples of them."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rieaa._inputs.limits import subsample_size
from rieaa._inputs.table import Summary, Table
from rieaa._numerics.arrays import Array, Indices, slices, systematic_resample
from rieaa._numerics.principal import principal_components
from rieaa._numerics.tensors import as_array, samples_per_batch
from rieaa._runtime.lazy import lazy
from rieaa.flows._base import Standardise

# The number of principal components that are kept, and the most samples that they are found from.
N_COMPONENTS = 32
_MAX_SUBSAMPLE_SIZE = 4096
# In a stratified subsample, a class gets at least an equal share divided by this.
_MAX_UNDER_REPRESENTATION = 4


@dataclass(frozen=True)
class Samples:
    """The training samples, which are read in batches so that X is never copied or made dense.

    The methods take and return indices into the table.

    Attributes
    ----------
    table : Table
    summary : Summary
    standardise : bool
        Whether the flow sees the samples centred and divided by ``std``, or as they are. Either
        is called *the flow's units*.
    dtype : torch.dtype
    device : str
        The dtype and the device of the tensors that the flow is given.
    """

    table: Table
    summary: Summary
    standardise: bool
    dtype: torch.dtype
    device: str

    def __len__(self) -> int:
        return len(self.table)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the lazy attributes, so that computing one cannot change a cache's key."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def n_features(self) -> int:
        """The number of features."""
        return len(self.summary.mean)

    @property
    def classes(self) -> Indices:
        """The index of each sample's class."""
        return self.table.classes

    @lazy
    def n_classes(self) -> int:
        """The number of classes, which is 1 without labels."""
        return int(self.classes.max()) + 1

    @lazy
    def sample_weight(self) -> Array:
        """The sample weights, scaled to a mean of 1."""
        return self.table.sample_weight / self.table.sample_weight.mean()

    @lazy
    def std(self) -> float:
        """The typical standard deviation of a feature."""
        return self.summary.std

    @property
    def std_in_flow_units(self) -> float:
        """What ``std`` is for the samples that the flow sees."""
        return 1.0 if self.standardise else self.std

    @property
    def units(self) -> Standardise:
        """The map from the data to the flow's units."""
        if self.standardise:
            return Standardise(torch.from_numpy(self.summary.mean), self.std)
        return Standardise(torch.from_numpy(np.zeros(self.n_features)), 1.0)

    @lazy
    def subsample(self) -> Tensor:
        """A subsample of bounded size, standardised, in float32 and on the CPU."""
        size = subsample_size(self.n_features, _MAX_SUBSAMPLE_SIZE)
        chosen = self.repeat_by_weight(np.arange(len(self)), size)
        # Rounding to float32 hides the last digits, which depend on the unit of the data.
        return replace(self, standardise=True, dtype=torch.float32, device="cpu").take(chosen)

    @lazy
    def components(self) -> Array:
        """The leading principal components, of shape (n_components, n_features)."""
        return principal_components(self.subsample.numpy(), N_COMPONENTS, n_iter=1).components

    @lazy
    def leading_std(self) -> float:
        """The standard deviation along the first principal component, as a multiple of ``std``."""
        scores = self.subsample.numpy() @ self.components[0]
        return max(float(scores.std()), 1.0)

    def values(self, indices: Indices) -> Array:
        """Return these samples in the flow's units, as a NumPy array."""
        values = self.table.read(indices)
        if self.standardise:
            values -= self.summary.mean
            values /= self.std
        return values

    def take(self, indices: Indices) -> Tensor:
        """Return these samples in the flow's units, as a tensor that the flow can take."""
        taken = torch.empty((len(indices), self.n_features), dtype=self.dtype)
        for part in slices(len(indices), self.table.chunk_size):
            taken[part] = torch.from_numpy(self.values(indices[part]))
        return taken.to(self.device)

    def batches(self, indices: Indices) -> list[Indices]:
        """Cut indices into batches that each suit one pass through a flow."""
        batch_size = samples_per_batch(self.n_features, self.device)
        return [indices[part] for part in slices(len(indices), batch_size)]

    @torch.no_grad()
    def encode(self, flow: nn.Module, indices: Indices) -> Array:
        """Return these samples in the flow's latent space."""
        latent = np.empty((len(indices), self.n_features))
        for part in slices(len(indices), samples_per_batch(self.n_features, self.device)):
            latent[part] = as_array(flow(self.take(indices[part])))
        return latent

    def by_class(self, indices: Indices) -> list[Indices]:
        """Split indices by class, and keep their order."""
        classes = self.classes[indices]
        return [indices[classes == label] for label in range(self.n_classes)]

    def stratified_subsample(self, indices: Indices, count: int, least: int) -> list[Indices]:
        """Take the first samples of each class, about ``count`` in all. Return them by class.

        Classes keep their proportions, except that small ones are not thinned. Each keeps at
        least ``least`` samples, if it has that many.
        """
        share = count / len(indices)
        min_size = max(least, count // (_MAX_UNDER_REPRESENTATION * self.n_classes))
        subsamples = []
        for members in self.by_class(indices):
            size = max(round(share * len(members)), min_size)
            subsamples.append(np.sort(members[:size]))
        return subsamples

    def draw_by_weight(self, indices: Indices, count: int) -> Indices:
        """Draw in proportion to weight, ``count`` times or as often as there are samples."""
        n_draws = min(count, len(indices))
        return indices[systematic_resample(self.sample_weight[indices], n_draws)]

    def repeat_by_weight(self, indices: Indices, count: int) -> Indices:
        """Draw in proportion to weight, up to ``count`` times, to reach the lightest sample too."""
        sample_weight = self.sample_weight[indices]
        draws_to_reach_all = sample_weight.sum() / sample_weight.min()
        n_draws = round(min(count, draws_to_reach_all))
        return indices[systematic_resample(sample_weight, n_draws)]

    def subsample_with_weights(self, indices: Indices, count: int) -> tuple[Indices, Array]:
        """Draw at most ``count`` distinct samples, with importance weights that stand for all."""
        sample_weight = self.sample_weight[indices]
        if len(indices) <= count:
            return indices, sample_weight
        # Half of the draws go by weight and half evenly, which misses neither heavy nor light ones.
        proposal = sample_weight + sample_weight.mean()
        drawn, n_times = np.unique(systematic_resample(proposal, count), return_counts=True)
        return indices[drawn], n_times * (sample_weight / proposal)[drawn]
