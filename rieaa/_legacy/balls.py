"""A model of version 0.3.0, whose class head has networks that each map a sample into a ball."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor, nn

from rieaa._fitted.chunk import Chunk
from rieaa._fitted.class_head import Convolutions, Ensemble, SoftClip, features
from rieaa._fitted.model import Model
from rieaa._fitted.runner import ModelRunner
from rieaa._numerics.arrays import Array, normalise
from rieaa._numerics.principal import principal_components
from rieaa._numerics.tensors import as_tensor, in_batches
from rieaa._runtime.lazy import lazy

# A sample with missing values is completed in this many ways, and its weights are averaged.
_N_COMPLETIONS = 32
# Each completion starts from a donor: one of this many draws from the density.
_N_DONORS = 512


class Balls(nn.Module):
    """The class head g. The ball of each network has one of the ``radii``."""

    radii: Tensor

    def __init__(
        self, clip: SoftClip, stem: Convolutions | None, ensemble: Ensemble, radii: Tensor
    ) -> None:
        super().__init__()
        self.clip = clip
        self.stem = stem
        self.ensemble = ensemble
        self.register_buffer("radii", radii)

    def forward(self, X: Tensor) -> Tensor:
        """Return the class coordinates of samples, with those of all networks side by side."""
        outputs = self.ensemble(features(self.clip(X), self.stem))
        in_unit_ball = outputs * (outputs.square().sum(dim=2, keepdim=True) + 1).rsqrt()
        return (in_unit_ball * self.radii).transpose(0, 1).flatten(1)


@dataclass(frozen=True)
class BallsModel(Model):
    """Its ``head``, if it has one, is ``Balls``."""

    head: Any = None

    def completions(self, X: Array) -> Iterator[Array]:
        """Yield plausible ways to fill the missing values, which do not depend on the batch.

        Each starts from one of the donors that lie nearest on the observed features.
        """
        donors = self._donors - self.mean
        is_observed = ~np.isnan(X)
        centred = np.where(is_observed, X - self.mean, 0)
        # This is the squared distance on the observed features, less the sample's own squared norm.
        distances = is_observed @ np.square(donors).T - 2 * centred @ donors.T
        for nearest in distances.argsort(axis=1, kind="stable")[:, :_N_COMPLETIONS].T:
            yield self.factors.complete(X, self._donors[nearest])

    def uncalibrate(self, probabilities: Array) -> Array:
        """Return the class sums whose calibration gives these probabilities."""
        floor = self.calibration.floor
        total = 1 + floor * probabilities.shape[1]
        unpowered = normalise(np.power(probabilities, 1 / self.calibration.power))
        return (total * unpowered - floor).clip(min=0)

    @lazy
    def _donors(self) -> Array:
        """The first few, which a sample with nothing observed gets, are spread over the rest."""
        donors = self.sample(_N_DONORS, np.random.RandomState(0))
        components, _ = principal_components((donors - self.mean) / self.units.scale, 1, n_iter=1)
        order = np.argsort(donors @ components[0])
        return donors[order.reshape(_N_COMPLETIONS, -1).T.ravel()]


@dataclass(frozen=True)
class BallsRunner(ModelRunner):
    """These class coordinates are not linear in the probabilities, so they cannot be averaged."""

    model: BallsModel
    membership: Array

    def class_coordinates(self, chunk: Chunk) -> Tensor:
        """Return the class coordinates. An incomplete sample has those of its mean weights."""
        coordinates = in_batches(self.model.head_on(self.device), chunk.completed)
        incomplete = np.flatnonzero(np.isnan(chunk.X).any(axis=1))
        if len(incomplete):
            weights = as_tensor(self._mean_weights(chunk.X[incomplete]), coordinates)
            of_weights = weights @ self.labelled_projection.archetype_coordinates
            coordinates[as_tensor(incomplete, coordinates)] = of_weights
        return coordinates

    def _mean_weights(self, X: Array) -> Array:
        """Average the weights over completions, with class sums that give the mean probabilities.

        The plain mean would be calibrated as if its uncertainty were the model's, and would come
        out too confident.
        """
        head = self.model.head_on(self.device)
        membership = self.membership[:, self.membership.any(axis=0)]
        total_weights = np.zeros((len(X), len(membership)))
        total_probabilities = np.zeros((len(X), membership.shape[1]))
        for completion in self.model.completions(X):
            completed = self.chunk(completion).completed
            coordinates = in_batches(head, completed)
            weights = self.labelled_projection.relaxed_weights(completed, coordinates)
            total_weights += weights
            total_probabilities += self.model.calibration(weights @ membership)
        wanted_sums = self.model.uncalibrate(total_probabilities)
        class_factors = wanted_sums / np.maximum(total_weights @ membership, 1e-12)
        return normalise(total_weights * (class_factors @ membership.T))
