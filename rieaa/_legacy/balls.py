"""A model of version 0.3.0, whose class head is an ensemble that maps each row into balls."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor, nn

from rieaa._fitted.class_head import Convolutions, Ensemble, SoftClip, features
from rieaa._fitted.model import Model
from rieaa._fitted.projector import Projector
from rieaa._numerics.arrays import Array, normalise
from rieaa._numerics.lazy import lazy
from rieaa._numerics.principal import principal_components
from rieaa._numerics.tensors import as_tensor, in_batches

# Fillings of a row with missing values, over which its weights are averaged.
_N_COMPLETIONS = 32


class Balls(nn.Module):
    """The map g, whose networks' balls have the ``radii``."""

    radii: Tensor

    def __init__(
        self, clip: SoftClip, stem: Convolutions | None, ensemble: Ensemble, radii: Tensor
    ) -> None:
        super().__init__()
        self.clip, self.stem, self.ensemble = clip, stem, ensemble
        self.register_buffer("radii", radii)

    def forward(self, rows: Tensor) -> Tensor:
        """Return the coordinates of rows, with those of all networks side by side."""
        outputs = self.ensemble(features(self.clip(rows), self.stem))
        points = outputs * (outputs.square().sum(dim=2, keepdim=True) + 1).rsqrt() * self.radii
        return points.transpose(0, 1).flatten(1)


@dataclass(frozen=True)
class BallsModel(Model):
    """Its head is not linear in the probabilities, so it cannot be averaged over imputations."""

    head: Any = None

    @property
    def projector_type(self) -> type[Projector]:
        """What applies this model to rows."""
        return _BallsProjector

    def completions(self, X: Array) -> Iterator[Array]:
        """Yield several plausible fillings of the missing values, which do not depend on the batch.

        Each starts from one of the density's draws that lie nearest on the observed entries.
        """
        assert self.factors is not None
        donors, seen = self._donors - self.mean, ~np.isnan(X)
        distances = seen @ np.square(donors).T - 2 * np.where(seen, X - self.mean, 0) @ donors.T
        for nearest in distances.argsort(axis=1, kind="stable")[:, :_N_COMPLETIONS].T:
            yield self.factors.complete(X, self._donors[nearest])

    def sums_with(self, probabilities: Array) -> Array:
        """Undo the calibration."""
        floor, power = self.calibration.floor, self.calibration.power
        total = 1 + floor * probabilities.shape[1]
        return (total * normalise(np.power(probabilities, 1 / power)) - floor).clip(min=0)

    @lazy
    def _donors(self) -> Array:
        """Draw rows. The first few, which an empty row gets, are spread evenly over the rest."""
        rows = self.sample(16 * _N_COMPLETIONS, np.random.RandomState(0))
        order = np.argsort(
            rows
            @ principal_components((rows - self.mean) / self.units.scale, 1, n_iter=1).components[0]
        )
        return rows[order.reshape(_N_COMPLETIONS, -1).T.ravel()]


@dataclass(frozen=True)
class _BallsProjector(Projector):
    model: BallsModel

    def _class_coordinates(self, X: Array, standardised: Tensor) -> Tensor:
        """Return each row's class coordinates; if it is incomplete, those of its mean weights."""
        head, incomplete = self.model.on_device("head", self.solver.device), np.isnan(X).any(axis=1)
        class_coordinates = in_batches(head, standardised)
        if incomplete.any():
            labelled = self.model.labelled_mapping(self.solver)
            expected = as_tensor(self._expected_weights(X[incomplete]), class_coordinates)
            mean = expected @ labelled.class_coordinates
            class_coordinates[as_tensor(np.flatnonzero(incomplete), class_coordinates)] = mean
        return class_coordinates

    def _expected_weights(self, X: Array) -> Array:
        """Average the weights over imputations, with sums that give their mean probabilities.

        The plain mean would be calibrated as if its doubt were the model's, and come out too sure.
        """
        labelled, calibration = self.model.labelled_mapping(self.solver), self.model.calibration
        head = self.model.on_device("head", self.solver.device)
        membership = self.membership[:, self.membership.any(axis=0)]
        weights, chances = np.zeros((len(X), len(membership))), 0 * membership[0]
        for rows in map(self._standardised, self.model.completions(X)):
            found = labelled.relaxed_weights(rows, in_batches(head, rows))
            weights, chances = weights + found, chances + calibration(found @ membership)
        gains = self.model.sums_with(chances) / np.maximum(weights @ membership, 1e-12)
        return normalise(weights * (gains @ membership.T))
