"""Apply a fitted model to data of any size: in chunks, on a device, through joblib."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from joblib import effective_n_jobs
from sklearn.utils.parallel import Parallel, delayed

from rieaa._fitted.model import Model
from rieaa._inputs.limits import check_result_fits, chunk_rows
from rieaa._inputs.rows import dense
from rieaa._inputs.validation import finite
from rieaa._numerics.arrays import Array, slices
from rieaa._numerics.tensors import as_array, in_batches, without_gradients
from rieaa.ram import RiemannianArchetypalMapping, Solution
from rieaa.ram._mapping import warn_unconverged

# Given dense rows, their results and whether each converged.
Task = Callable[[Array], tuple[Array, np.ndarray]]


class Projector:
    """A model, ready to work with one kind of weights."""

    def __init__(
        self, model: Model, mapping: RiemannianArchetypalMapping, kind: str, n_jobs: int | None
    ) -> None:
        self.model, self.mapping, self.kind, self.n_jobs = model, mapping, kind, n_jobs
        self.n_archetypes, self.n_features = model.archetypes.shape

    def weights(self, X: Any) -> Array:
        """Return each row's weights."""
        # Asked first, so that a request that cannot fit is refused before any work.
        chunk_rows(self.n_features, self.n_archetypes, iso=self.kind == "iso")
        weights = self._run(self._weights, X, self.n_archetypes)
        if self.kind != "iso":
            return weights
        # A pass of its own, as its far smaller chunks would slow the solver down.
        return self._run(self._corrected, weights, self.n_archetypes, iso=True, out=weights)

    def projections(self, X: Any) -> Array:
        """Return each row's projection."""
        return self._run(self._projections, X, self.n_features)

    def squared_errors(self, X: Any) -> Array:
        """Return each row's squared distance to its projection, and to the training mean."""
        return self._run(self._squared_errors, X, 2)

    def points(self, weights: Any) -> Array:
        """Return the points that have these weights."""
        iso = self.kind == "iso"
        return self._run(self._points, weights, self.n_features, iso, "inverse iso-correction")

    def log_densities(self, X: Any) -> Array:
        """Return each row's log-density."""
        return self._run(self._log_densities, X, 1)[:, 0]

    @without_gradients()
    def sample(self, n_samples: int, random: np.random.RandomState) -> Array:
        """Draw rows from the density."""
        check_result_fits(n_samples, self.n_features)
        drawn = np.empty((n_samples, self.n_features))
        # A fixed size, so that the draw does not depend on the memory limit.
        for chunk in slices(n_samples, max(2**19 // self.n_features, 1)):
            latent = self.model.density.sample(len(drawn[chunk]), random)
            latent = latent.to(self.mapping.archetypes)
            drawn[chunk] = self.model.restore(in_batches(self._flow.inverse, latent))
        return drawn

    @property
    def _flow(self) -> Any:
        return self.mapping.geometry.diffeomorphism.flow

    def _run(
        self,
        task: Task,
        X: Any,
        width: int,
        iso: bool = False,
        name: str = "projection",
        out: Array | None = None,
    ) -> Array:
        n_rows, n_jobs = X.shape[0], effective_n_jobs(self.n_jobs)
        check_result_fits(n_rows, width)
        size = chunk_rows(self.n_features, self.n_archetypes, iso)
        chunks = slices(n_rows, math.ceil(min(size, n_rows) / n_jobs))
        results = np.empty((n_rows, width)) if out is None else out
        converged = np.empty(n_rows, dtype=bool)
        with Parallel(n_jobs=n_jobs if len(chunks) > 1 else 1) as parallel:
            # A few chunks at a time, so that finished ones are never all held twice.
            for wave in slices(len(chunks), 4 * n_jobs):
                outputs = parallel(delayed(_call)(task, X[chunk]) for chunk in chunks[wave])
                for chunk, output in zip(chunks[wave], outputs, strict=True):
                    results[chunk], converged[chunk] = output
        warn_unconverged(converged, name)
        return finite(results)

    def _solve(self, X: Array) -> Solution:
        rows = self.model.standardise(X)
        if self.kind == "relaxed":
            return self.mapping.solve_relaxed(rows)
        return self.mapping.solve(rows, warn=False)

    def _weights(self, X: Array) -> tuple[Array, np.ndarray]:
        weights, _, _, converged = self._solve(X)
        return as_array(weights), converged.cpu().numpy()

    def _corrected(self, weights: Array) -> tuple[Array, np.ndarray]:
        corrected = self.mapping.iso_correct(torch.from_numpy(weights))
        return as_array(corrected), np.ones(len(weights), dtype=bool)

    def _projections(self, X: Array) -> tuple[Array, np.ndarray]:
        solution = self._solve(X)
        return self.model.restore(solution.projections), solution.converged.cpu().numpy()

    def _squared_errors(self, X: Array) -> tuple[Array, np.ndarray]:
        projections, converged = self._projections(X)
        errors = [np.square(X - other).sum(axis=1) for other in (projections, self.model.mean)]
        return np.stack(errors, axis=1), converged

    def _points(self, given: Array) -> tuple[Array, np.ndarray]:
        weights = torch.from_numpy(given)
        if self.kind != "iso":
            return self.model.restore(self.mapping.decode(weights)), np.ones(len(given), dtype=bool)
        solution = self.mapping.undo_iso_correction(weights, warn=False)
        return self.model.restore(solution.projections), solution.converged.cpu().numpy()

    def _log_densities(self, X: Array) -> tuple[Array, np.ndarray]:
        rows = self.model.standardise(X).to(self.mapping.archetypes)
        scores = self.model.log_density(in_batches(self._flow, rows).cpu())
        return scores[:, None], np.ones(len(X), dtype=bool)


@without_gradients()
def _call(task: Task, rows: Any) -> tuple[Array, np.ndarray]:
    return task(dense(rows))
