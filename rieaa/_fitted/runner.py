"""A fitted model, set up to project samples on one device."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np
from torch import Tensor

from rieaa._fitted.chunk import Chunk
from rieaa._fitted.model import Model
from rieaa._numerics.arrays import Array
from rieaa._numerics.tensors import as_tensor, in_batches, without_gradients
from rieaa._runtime.computing import computing
from rieaa._runtime.gpu_memory import explaining_full_gpu
from rieaa.geometry import PullbackGeometry
from rieaa.ram._descent import SolverSettings
from rieaa.ram._hull import GeodesicHull
from rieaa.ram._labelled import LabelledProjection
from rieaa.ram._projection import Projection
from rieaa.ram._ties import Preference


@dataclass(frozen=True)
class ModelRunner:
    """A model with the device and the solver that the user has chosen.

    One is made for every call of the estimator. What is slow to set up is cached on the model.
    """

    model: Model
    device: str
    solver: SolverSettings
    # If ``with_archetypes`` has moved the archetypes, their class coordinates come from these.
    original_archetypes: Tensor | None = field(default=None, kw_only=True)

    @contextmanager
    def running(self, n_samples: int) -> Iterator[None]:
        """Set torch and BLAS up for applying the model to this many samples at once."""
        large_work = self.model.is_large_work(n_samples)
        with (
            without_gradients(),
            computing(large_work, self.device),
            explaining_full_gpu("the model and a single sample", "or use device='cpu'"),
        ):
            yield

    def with_archetypes(self, archetypes: Tensor) -> ModelRunner:
        """Move the archetypes, but keep their class coordinates, which training has made pure."""
        model = replace(self.model, archetypes=archetypes)
        return replace(self, model=model, original_archetypes=self.model.archetypes)

    def chunk(self, X: Array, score_shifts: Array | None = None) -> Chunk:
        """Prepare some dense samples."""
        return Chunk(X, self.model, self.device, score_shifts)

    def to_user_units(self, points: Tensor) -> Array:
        """Unstandardise decoded points, and clip them to the features' limits."""
        return self.model.clip(self.model.unstandardise(points))

    @property
    def geometry(self) -> PullbackGeometry:
        """The geometry of standardised samples."""
        return PullbackGeometry(self.model.chart_on(self.device))

    @property
    def projection(self) -> Projection:
        """The projection of standardised samples onto the hull."""
        return self.model.cached(("projection", self.device), self._new_projection)

    @property
    def labelled_projection(self) -> LabelledProjection:
        """The projection that also measures the error in the class coordinates."""
        return self.model.cached(("labelled", self.device), self._new_labelled_projection)

    @property
    def has_class_head(self) -> bool:
        """Whether samples have class coordinates."""
        return self.model.head is not None

    def class_coordinates(self, chunk: Chunk) -> Tensor:
        """Return each sample's class coordinates."""
        coordinates = self._mean_coordinates(chunk)
        if chunk.score_shifts is None:
            return coordinates
        scores = coordinates.log() + as_tensor(chunk.score_shifts, coordinates)
        return self.model.head_on(self.device).radius * scores.softmax(dim=1)

    def class_preference(self, chunk: Chunk) -> Preference:
        """Return the cost by which a sample's class chooses among weights of the same point."""
        return self.labelled_projection.preference(self.class_coordinates(chunk))

    def _mean_coordinates(self, chunk: Chunk) -> Tensor:
        """Return the class head's outputs, averaged over draws of the missing values."""
        model = self.model
        head = model.head_on(self.device)
        if chunk.is_complete:
            return in_batches(head, chunk.completed)

        known = model.interpolate(chunk.X)
        coordinates = chunk.completed.new_empty((len(known), len(head.bias)))
        complete = as_tensor(np.flatnonzero(~np.isnan(known).any(axis=1)), coordinates)
        if len(complete):
            coordinates[complete] = in_batches(head, chunk.completed[complete])
        for incomplete, draws in model.factors.draws(known, model.mean, model.n_draws):
            all_draws = self.chunk(draws.reshape(-1, known.shape[1]))
            of_draws = in_batches(head, all_draws.completed).unflatten(0, draws.shape[:2])
            coordinates[as_tensor(incomplete, coordinates)] = of_draws.mean(dim=1)
        return coordinates

    def _new_projection(self) -> Projection:
        hull = GeodesicHull(self.model.chart_on(self.device), self.model.archetypes.to(self.device))
        limits = self.model.solver_limits
        return Projection(hull, None if limits is None else limits.to(self.device))

    def _new_labelled_projection(self) -> LabelledProjection:
        head = self.model.head_on(self.device)
        original = self.original_archetypes
        points = self.model.archetypes if original is None else original
        archetype_coordinates = in_batches(head, points.to(self.device))
        return LabelledProjection(self.projection, archetype_coordinates)
