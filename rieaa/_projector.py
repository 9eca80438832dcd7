"""Apply a fitted model to data of any size. The hull and the kind of weights do the work."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, singledispatch
from typing import Any

import numpy as np

from rieaa._fitted import operations
from rieaa._fitted.chunk import Chunk, Result
from rieaa._fitted.model import Model
from rieaa._fitted.runner import ModelRunner
from rieaa._fitted.weights import LabelledWeights, WeightKind
from rieaa._fitted.workers import Task, map_chunks
from rieaa._hulls import HULLS, Hull
from rieaa._inputs.limits import check_result_fits, samples_per_chunk
from rieaa._inputs.validation import check_finite
from rieaa._learning.labels.cross_fitting import CrossFit
from rieaa._numerics.arrays import Array, Indices, batches_within, slices
from rieaa._numerics.simplex import mix
from rieaa.ram._checks import warn_unconverged

# Random samples are drawn in blocks of this many values. It is fixed, so that the draw does not
# depend on the memory limit.
_VALUES_PER_DRAW = 2**19
# At most this many values of X are copied at once, which is 128 MiB in float64.
_VALUES_PER_COPY = 2**24


@dataclass(frozen=True)
class Projector:
    """Cuts samples into chunks, prepares each for the model, and gathers the results.

    Every X has been validated, and may be sparse. ``membership`` has a row for each archetype,
    with a 1 in the column of its class.
    """

    hull: Hull
    kind: WeightKind
    membership: Array
    n_jobs: int | None

    def weights(self, X: Any, score_shifts: Array | None = None) -> Array:
        """Return each sample's weights. Any ``score_shifts`` are added to its class scores."""
        # This is asked first, so that a request that cannot fit is refused before any work.
        correction_chunk_size = self._chunk_size(measures_arcs=self.kind.has_correction)
        weights = self._map_samples(
            self.kind.find, X, self._n_archetypes, score_shifts=score_shifts
        )
        if not self.kind.has_correction:
            return weights
        # The correction gets a pass of its own, as its far smaller chunks would slow the solver.
        return self._map(self.kind.correct, [weights], correction_chunk_size, out=weights)

    def out_of_fold_weights(self, X: Any, cross_fit: CrossFit) -> Array:
        """Return the weights of the training samples X, as if the fit had not seen each."""
        weights = _empty(X.shape[0], self._n_archetypes)
        for fold in np.unique(cross_fit.folds):
            runner = self._runner.with_archetypes(cross_fit.archetypes[fold])
            projector = replace(self, kind=replace(self.kind, runner=runner))
            rows = np.flatnonzero(cross_fit.folds == fold)
            # Indexing copies the rows, so they are taken a part at a time.
            for part in batches_within(_VALUES_PER_COPY, len(rows), self._n_features):
                taken = rows[part]
                weights[taken] = projector.weights(X[taken], cross_fit.score_shifts[taken])
        return weights

    def class_weights(self, X: Any) -> Array:
        """Return the sum of each sample's weights over the archetypes of each class."""
        return mix(self.weights(X), self.membership).clip(max=1)

    def heaviest_classes(self, X: Any) -> Indices:
        """Return the number of the class that has most of each sample's weight."""
        kind = self._kind_with_head_probabilities
        if kind is None:
            return self.class_weights(X).argmax(axis=1)
        present = np.flatnonzero(self.membership.any(axis=0))
        operation = partial(operations.heaviest_class, kind, self.membership[:, present])
        return present[self._map_samples(operation, X, 1)[:, 0].astype(int)]

    def class_probabilities(self, X: Any) -> Array:
        """Return the calibrated sums. A class without archetypes has the probability 0."""
        is_present = self.membership.any(axis=0)
        calibration = self._runner.model.calibration
        probabilities = np.zeros((X.shape[0], self.membership.shape[1]))
        if kind := self._kind_with_head_probabilities:
            membership = self.membership[:, is_present]
            operation = partial(operations.class_probabilities, kind, membership)
            probabilities[:, is_present] = self._map_samples(operation, X, is_present.sum())
        else:
            probabilities[:, is_present] = calibration(self.class_weights(X)[:, is_present])
        return probabilities

    def projections(self, X: Any) -> Array:
        """Return the point of each sample's weights."""
        return self._map_samples(partial(operations.project, self.kind), X, self._n_features)

    def imputations(self, X: Any) -> Array:
        """Return the samples with their missing values filled."""
        return self._map_samples(partial(operations.impute, self.kind), X, self._n_features)

    def squared_errors(self, X: Any) -> Array:
        """Return each sample's squared distance to its projection, and to the training mean."""
        return self._map_samples(partial(operations.squared_errors, self.kind), X, 2)

    def log_densities(self, X: Any) -> Array:
        """Return each sample's log-density."""
        return self._map_samples(partial(operations.log_densities, self.kind), X, 1)[:, 0]

    def distances_from(self, root: int | Array, X: Any) -> tuple[Array, np.ndarray]:
        """Return each sample's distance from a root, and a mask of the archetypes ahead.

        The root is the number of an archetype, or a sample of shape (1, n_features).
        """
        operation = partial(self.hull.distances_from, root, self.kind)
        results = self._map_samples(operation, X, 1 + self._n_archetypes, measures_arcs=True)
        return results[:, 0], results[:, 1:] > 0

    def points(self, weights: Any) -> Array:
        """Return the points that have these weights."""
        out = _empty(weights.shape[0], self._n_features)
        chunk_size = self._chunk_size(measures_arcs=self.kind.has_correction)
        return self._map(
            self.kind.decode_corrected, [weights], chunk_size, out, name="inverse iso-correction"
        )

    def sample(self, n_samples: int, rng: np.random.RandomState) -> Array:
        """Draw samples from the density."""
        model = self._runner.model
        device = self._runner.device
        drawn = _empty(n_samples, self._n_features)
        with self._runner.running(n_samples):
            for block in slices(n_samples, max(_VALUES_PER_DRAW // self._n_features, 1)):
                drawn[block] = model.sample(len(drawn[block]), rng, device)
        return drawn

    def path(self, ends: Array, n_points: int, iso: bool) -> Array:
        """Return points along the hull's path between two samples."""
        runner = self._runner
        check_result_fits(n_points, self._n_features)
        with runner.running(n_points):
            standardised = self.hull.path(runner, runner.chunk(ends), n_points, iso)
            points = check_finite(runner.model.unstandardise(standardised))
        return runner.model.clip(points, widened_to=ends)

    @property
    def _runner(self) -> ModelRunner:
        return self.kind.runner

    @property
    def _kind_with_head_probabilities(self) -> LabelledWeights | None:
        """The kind of weights, if they match class coordinates that are scaled probabilities."""
        if self._runner.model.calibration.head_range and isinstance(self.kind, LabelledWeights):
            return self.kind
        return None

    @property
    def _n_archetypes(self) -> int:
        return len(self.membership)

    @property
    def _n_features(self) -> int:
        return len(self._runner.model.mean)

    def _chunk_size(self, measures_arcs: bool) -> int:
        device = self._runner.device
        return samples_per_chunk(self._n_features, self._n_archetypes, measures_arcs, device)

    def _map_samples(
        self,
        operation: Callable[[Chunk], Result],
        X: Any,
        n_outputs: int,
        measures_arcs: bool = False,
        score_shifts: Array | None = None,
    ) -> Array:
        """Apply an operation to each chunk of samples, once it is prepared for the model."""
        out = _empty(X.shape[0], n_outputs)
        task = partial(_prepare_and_apply, operation, self._runner)
        inputs = [X] if score_shifts is None else [X, score_shifts]
        return self._map(task, inputs, self._chunk_size(measures_arcs), out)

    def _map(
        self, task: Task, inputs: list[Any], chunk_size: int, out: Array, name: str = "projection"
    ) -> Array:
        """Write the result of each chunk to ``out``, and warn once if any did not converge."""
        converged = np.empty(len(out), dtype=bool)
        for chunk, result in map_chunks(task, inputs, chunk_size, self._runner, self.n_jobs):
            out[chunk] = result.values
            converged[chunk] = result.converged
        warn_unconverged(converged, name)
        return check_finite(out)


@singledispatch
def make_projector(
    model: Model,
    runner: ModelRunner,
    hull: str,
    weights: str,
    membership: Array,
    n_jobs: int | None,
) -> Projector:
    """Return the projector for a hull and a kind of weights. Old models register their own."""
    return Projector(HULLS[hull], HULLS[hull].weight_kind(weights, runner), membership, n_jobs)


def _prepare_and_apply(
    operation: Callable[[Chunk], Result],
    runner: ModelRunner,
    X: Array,
    score_shifts: Array | None = None,
) -> Result:
    return operation(runner.chunk(X, score_shifts))


def _empty(n_samples: int, n_outputs: int) -> Array:
    check_result_fits(n_samples, n_outputs)
    return np.empty((n_samples, n_outputs))
