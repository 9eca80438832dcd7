"""A model of version 0.3.0, in whose lift each member of an ensemble places a row in a ball."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from torch import Tensor, nn

from rieaa._fitted.lift import Convolutions, Ensemble, SoftClip, features, n_features
from rieaa._fitted.model import Model
from rieaa._fitted.projector import Projector
from rieaa._numerics.arrays import Array, normalise
from rieaa._numerics.lazy import lazy
from rieaa._numerics.principal import leading_subspace
from rieaa._numerics.requirements import floats
from rieaa._numerics.tensors import as_tensor, in_batches

# Fillings of a row with gaps, over which its weights are averaged.
_N_COMPLETIONS = 32


class Balls(nn.Module):
    """The map g, whose members' balls have the ``radii``."""

    radii: Tensor

    def __init__(
        self, clip: SoftClip, stem: Convolutions | None, ensemble: Ensemble, radii: Tensor
    ) -> None:
        super().__init__()
        self.clip, self.stem, self.ensemble = clip, stem, ensemble
        self.register_buffer("radii", radii)

    def check(self, width: int) -> None:
        """Raise a ValueError unless the parts suit rows of this width."""
        floats(self.radii, (None, 1, 1), "the lift's radii")
        self.ensemble.n_outputs(len(self.radii), n_features(self, width))

    def forward(self, rows: Tensor) -> Tensor:
        """Return the coordinates of rows, with those of all members side by side."""
        outputs = self.ensemble(features(self.clip(rows), self.stem))
        places = outputs * (outputs.square().sum(dim=2, keepdim=True) + 1).rsqrt() * self.radii
        return places.transpose(0, 1).flatten(1)


@dataclass(frozen=True)
class BallsModel(Model):
    """Its lift is not linear in the chances, so a row with gaps cannot take the mean lift."""

    lift: Any = None

    lift_type: ClassVar[type] = Balls

    @property
    def projector_type(self) -> type[Projector]:
        """What applies this model to rows."""
        return _BallsProjector

    def completions(self, X: Array) -> Iterator[Array]:
        """Yield several plausible fillings of the gaps, which do not depend on the batch.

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
        order = np.argsort(rows @ leading_subspace((rows - self.mean) / self.units.scale, 1)[0])
        return rows[order.reshape(_N_COMPLETIONS, -1).T.ravel()]


@dataclass(frozen=True)
class _BallsProjector(Projector):
    model: BallsModel

    def _lifts(self, X: Array, placed: Tensor) -> Tensor:
        """Return each row's lift. With gaps, it is that of the weights expected of the row."""
        lift, gappy = self.model.placed("lift", self.solver.device), np.isnan(X).any(axis=1)
        lifts = in_batches(lift, placed)
        if gappy.any():
            lifted = self.model.lifted_mapping(self.solver)
            mean = as_tensor(self._expected_weights(X[gappy]), lifts) @ lifted.lifts + lifted.centre
            lifts[as_tensor(np.flatnonzero(gappy), lifts)] = mean
        return lifts

    def _expected_weights(self, X: Array) -> Array:
        """Average the weights over fillings of the gaps, with sums that give their mean chances.

        The plain mean would be calibrated as if its doubt were the model's, and come out too sure.
        """
        lifted, calibration = self.model.lifted_mapping(self.solver), self.model.calibration
        lift = self.model.placed("lift", self.solver.device)
        membership = self.membership[:, self.membership.any(axis=0)]
        weights, chances = np.zeros((len(X), len(membership))), 0 * membership[0]
        for rows in map(self._placed, self.model.completions(X)):
            found = lifted.relaxed_weights(rows, in_batches(lift, rows))
            weights, chances = weights + found, chances + calibration(found @ membership)
        gains = self.model.sums_with(chances) / np.maximum(weights @ membership, 1e-12)
        return normalise(weights * (gains @ membership.T))
