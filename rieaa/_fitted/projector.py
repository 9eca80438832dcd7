"""Apply a fitted model to data of any size: in chunks, on a device, through joblib."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from joblib import effective_n_jobs
from joblib.parallel import get_active_backend
from sklearn.utils.parallel import Parallel, delayed
from torch import Tensor

from rieaa._fitted.model import Model, Solver
from rieaa._inputs.limits import check_result_fits, samples_per_chunk
from rieaa._inputs.table import dense
from rieaa._inputs.validation import check_finite
from rieaa._numerics.arrays import Array, Indices, slices
from rieaa._numerics.devices import repeatably_on
from rieaa._numerics.tensors import as_array, as_tensor, in_batches, without_gradients
from rieaa.geometry import PullbackGeometry
from rieaa.ram import RiemannianArchetypalMapping
from rieaa.ram._mapping import warn_unconverged
from rieaa.ram._ties import Preference

# Given dense rows, their results and whether they converged.
Task = Callable[[Array], tuple[Array, Any]]


@dataclass(frozen=True)
class Projector:
    """A model, ready to work with one kind of weights.

    ``membership`` has a row for each archetype, with a 1 in the column of its class.
    The ``kind`` "auto" is β, whose error includes the class coordinates if there are any. On a
    principal tree it is the weights of the row's projection onto the tree.
    """

    model: Model
    membership: Array
    kind: str
    solver: Solver
    n_jobs: int | None

    @staticmethod
    def of(model: Model, *settings: Any) -> Projector:
        """Make a model ready for use. One of an earlier release brings its own kind."""
        return getattr(model, "projector_type", Projector)(model, *settings)

    def weights(self, X: Any) -> Array:
        """Return each row's weights."""
        # Asked first, so that a request that cannot fit is refused before any work.
        self._chunk_rows(iso=self.kind == "iso")
        weights = self._run(self._weights, X, len(self.membership))
        if self.kind != "iso":
            return weights
        # A pass of its own, as its far smaller chunks would slow the solver down.
        return self._run(self._corrected, weights, len(self.membership), iso=True, out=weights)

    def class_weights(self, X: Any) -> Array:
        """Return the summed weights of each class."""
        return (self.weights(X) @ self.membership).clip(max=1)

    def projections(self, X: Any) -> Array:
        """Return each row's projection."""
        return self._run(self._projections, X, self._width)

    def imputations(self, X: Any) -> Array:
        """Return the rows with their missing values filled."""
        return self._run(self._imputations, X, self._width)

    def squared_errors(self, X: Any) -> Array:
        """Return each row's squared distance to its projection, and to the training mean."""
        return self._run(self._squared_errors, X, 2)

    def points(self, weights: Any) -> Array:
        """Return the points that have these weights."""
        iso = self.kind == "iso"
        return self._run(self._points, weights, self._width, iso, "inverse iso-correction")

    def log_densities(self, X: Any) -> Array:
        """Return each row's log-density."""
        return self._run(self._log_densities, X, 1)[:, 0]

    def journeys(self, X: Any, root: int) -> Array:
        """Return the arc length from an archetype to each projection; then 1 for those ahead."""
        return self._run(partial(self._journeys, root), X, 1 + len(self.membership), iso=True)

    def sample(self, n_samples: int, random: np.random.RandomState) -> Array:
        """Draw rows from the density."""
        check_result_fits(n_samples, self._width)
        drawn = np.empty((n_samples, self._width))
        with without_gradients(), repeatably_on(self.solver.device):
            # A fixed size, so that the draw does not depend on the memory limit.
            for chunk in slices(n_samples, max(2**19 // self._width, 1)):
                drawn[chunk] = self.model.sample(len(drawn[chunk]), random, self.solver.device)
        return drawn

    def geodesic(self, ends: Array, n_points: int, iso: bool) -> Array:
        """Return points along the geodesic between two rows."""
        check_result_fits(n_points, self._width)
        with without_gradients(), repeatably_on(self.solver.device):
            found = _through(self._mapping.geometry, self._stops(ends), n_points, iso)
            return self.model.within_limits(check_finite(self.model.restore(found)), ends)

    def _stops(self, ends: Array) -> Tensor:
        """Return two rows and the forks between them. B and C lead through a lone fork anyway."""
        points, tree = self._standardised(ends), self.model.tree
        if tree is None or tree.n_forks == 1:
            return points
        if not (forks := tree.forks_between(*self._onto_tree(ends)[0])):
            return points
        between = self.model.through_flow(tree.node_weights()[forks], self.solver)
        return torch.cat([points[:1], between, points[1:]])

    @property
    def _width(self) -> int:
        return len(self.model.mean)

    @property
    def _mapping(self) -> RiemannianArchetypalMapping:
        return self.model.mapping(self.solver)

    def _chunk_rows(self, iso: bool) -> int:
        return samples_per_chunk(self._width, len(self.membership), iso, self.solver.device)

    def _n_workers(self) -> int:
        # Each process would open a context of its own on a GPU, only to wait for the others.
        if self.solver.device != "cpu":
            return 1
        # Inside a search, Dask would take None for the whole cluster, which is busy already.
        nested = self.n_jobs is None and get_active_backend()[0].nesting_level
        return 1 if nested else effective_n_jobs(self.n_jobs)

    def _run(
        self,
        task: Task,
        X: Any,
        width: int,
        iso: bool = False,
        name: str = "projection",
        out: Array | None = None,
    ) -> Array:
        n_rows, device = X.shape[0], self.solver.device
        n_jobs = self._n_workers()
        check_result_fits(n_rows, width)
        size = self._chunk_rows(iso)
        n_chunks = n_jobs * math.ceil(n_rows / size / n_jobs)
        chunks = slices(n_rows, math.ceil(n_rows / n_chunks))
        results = np.empty((n_rows, width)) if out is None else out
        converged = np.empty(n_rows, dtype=bool)
        if n_jobs == 1 or len(chunks) == 1:
            for chunk in chunks:
                results[chunk], converged[chunk] = _call(task, X[chunk], device)
        else:
            # A worker gets its chunks in one batch, as it has to set the solver up for each batch.
            size = min(8, math.ceil(len(chunks) / n_jobs))
            with Parallel(n_jobs=n_jobs, batch_size=size, pre_dispatch="all") as parallel:
                # A few chunks at a time, so that finished ones are never all held twice.
                for wave in map(chunks.__getitem__, slices(len(chunks), size * n_jobs)):
                    outputs = parallel(delayed(_call)(task, X[chunk], device) for chunk in wave)
                    for chunk, output in zip(wave, outputs, strict=True):
                        results[chunk], converged[chunk] = output
        warn_unconverged(converged, name)
        return check_finite(results)

    def _observed(self, X: Array) -> Tensor:
        """Return rows in the chart's units and on its device."""
        return self.model.standardise(X).to(self.solver.device)

    def _standardised(self, X: Array) -> Tensor:
        """Do the same, with missing values guessed."""
        return self._observed(self.model.complete(X))

    def _restore(self, points: Tensor) -> Array:
        return self.model.within_limits(self.model.restore(points))

    def _onto_tree(self, X: Array) -> tuple[Indices, Array]:
        rows = as_array(self.model.standardise(self.model.complete(X)))
        if not np.isfinite(np.einsum("nd,nd->n", rows, rows)).all():
            raise ValueError("Some rows are so large that their squared error overflows.")
        return self.model.tree_projection(self.solver)(rows, np.isnan(X))

    def _decoded(self, weights: Array) -> Array:
        if self.kind == "auto" and self.model.tree is not None:
            weights = self._mapping._weights(torch.from_numpy(weights))
            return self._restore(self.model.through_flow(weights, self.solver))
        return self._restore(self._mapping.decode(torch.from_numpy(weights)))

    def _weights(self, X: Array) -> tuple[Array, Any]:
        if self.kind == "auto" and self.model.tree is not None:
            return self.model.tree.weights(*self._onto_tree(X)), True
        if self.model.head is None:
            if self.kind == "relaxed":
                return self._mapping._relaxed_weights(self._standardised(X)), True
            return self._nearest(X)
        labelled, rows = self.model.labelled_mapping(self.solver), self._standardised(X)
        if self.kind in ("ram", "iso"):
            return self._nearest(X, lambda: labelled.preference(self._class_coordinates(X, rows)))
        if self.kind == "relaxed":
            return labelled.relaxed_weights(rows, self._class_coordinates(X, rows)), True
        descent = labelled.descend(rows, self._observed(X), self._class_coordinates(X, rows))
        return descent.weights, descent.converged

    def _nearest(
        self, X: Array, preference: Callable[[], Preference] | None = None
    ) -> tuple[Array, Any]:
        descent = self._mapping._descend(self._standardised(X), self._observed(X), preference)
        return descent.weights, descent.converged

    def _class_coordinates(self, X: Array, standardised: Tensor) -> Tensor:
        """Return each row's class coordinates, averaged over draws of its missing values."""
        assert self.model.factors is not None
        head = self.model.on_device("head", self.solver.device)
        class_coordinates = in_batches(head, standardised)
        for rows, fillings in self.model.factors.draws(X, self.model.mean):
            drawn = in_batches(head, self._standardised(fillings.reshape(-1, self._width)))
            means = drawn.unflatten(0, (len(rows), -1)).mean(dim=1)
            class_coordinates[as_tensor(rows, means)] = means
        return class_coordinates

    def _corrected(self, weights: Array) -> tuple[Array, bool]:
        return as_array(self._mapping.iso_correct(torch.from_numpy(weights))), True

    def _projections(self, X: Array) -> tuple[Array, Any]:
        weights, converged = self._weights(X)
        return self._decoded(weights), converged

    def _imputations(self, X: Array) -> tuple[Array, np.ndarray]:
        incomplete, converged = np.isnan(X).any(axis=1), np.ones(len(X), dtype=bool)
        if incomplete.any():
            projections, converged[incomplete] = self._projections(X[incomplete])
            X[incomplete] = self.model.impute(X[incomplete], projections)
        return X, converged

    def _squared_errors(self, X: Array) -> tuple[Array, np.ndarray]:
        projections, converged = self._projections(X)
        misses = (np.where(np.isnan(X), 0, X - other) for other in (projections, self.model.mean))
        return np.stack([np.square(miss).sum(axis=1) for miss in misses], axis=1), converged

    def _points(self, given: Array) -> tuple[Array, Any]:
        if self.kind != "iso":
            return self._decoded(given), True
        solution = self._mapping.undo_iso_correction(torch.from_numpy(given), warn=False)
        return self._restore(solution.projections), solution.converged.cpu().numpy()

    def _journeys(self, root: int, X: Array) -> tuple[Array, Any]:
        if self.model.tree is not None:
            return np.c_[self.model.tree.seen_from(root, *self._onto_tree(X))], True
        weights, converged = self._weights(X)
        start, ends = self._mapping.archetypes[root], self._standardised(self._decoded(weights))
        lengths = as_array(self._mapping.geometry.iso_distance(start, ends, tol=1e-3))
        weights[:, root] = -1
        return np.c_[lengths, np.eye(weights.shape[1])[weights.argmax(axis=1)]], converged

    def _log_densities(self, X: Array) -> tuple[Array, np.ndarray]:
        # An imputed entry is at its likeliest. A real one lies half a nat below that on average.
        n_hidden = np.isnan(X).sum(axis=1)
        X, converged = self._imputations(X)
        latent = in_batches(self._mapping._hull.flow, self._standardised(X)).cpu()
        return (self.model.log_density(latent) - n_hidden / 2)[:, None], converged


def _through(geometry: PullbackGeometry, stops: Tensor, n_points: int, iso: bool) -> Tensor:
    """Space points evenly along the geodesics from each stop to the next."""
    curve = geometry.iso_geodesic if iso else geometry.geodesic
    times = np.linspace(0, 1, n_points)
    if len(stops) == 2:
        return curve(stops[0], stops[1], torch.from_numpy(times))
    measure = geometry.iso_distance if iso else geometry.distance
    covered = np.r_[0, as_array(measure(stops[:-1], stops[1:])).cumsum()]
    positions = np.r_[0, np.interp(times[1:] * covered[-1], covered, np.arange(len(stops)))]
    legs = np.minimum(positions.astype(np.intp), len(stops) - 2)
    shares = torch.from_numpy(positions - legs)
    return torch.cat([curve(stops[j], stops[j + 1], shares[legs == j]) for j in np.unique(legs)])


def _call(task: Task, rows: Any, device: str) -> tuple[Array, Any]:
    with without_gradients(), repeatably_on(device):
        return task(dense(rows))
