"""What follows from a chunk's weights, of any kind: projections, imputations and scores."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rieaa._fitted.chunk import Chunk, Result
from rieaa._fitted.weights import LabelledWeights, WeightKind
from rieaa._numerics.arrays import Array, normalise
from rieaa._numerics.simplex import mix
from rieaa._numerics.tensors import as_array, as_tensor, in_batches

# An imputed value lies at the mode of a Gaussian. A real one has, on average, a log-density that
# is this much lower.
_LOG_DENSITY_BELOW_MODE = 0.5


def project(kind: WeightKind, chunk: Chunk) -> Result:
    """Return the point of each sample's weights."""
    weights, converged = kind.find(chunk)
    return Result(kind.decode(weights), converged)


def class_probabilities(kind: LabelledWeights, membership: Array, chunk: Chunk) -> Result:
    """Return the calibrated sums of the weights, for a model whose class head resolves them."""
    coordinates = kind.runner.class_coordinates(chunk)
    weights, converged = kind.find_for(chunk, coordinates)
    of_head = normalise(as_array(coordinates))
    return Result(chunk.model.calibration(mix(weights, membership), of_head), converged)


def heaviest_class(kind: LabelledWeights, membership: Array, chunk: Chunk) -> Result:
    """Return the class with the most weight, as one column. Only close calls need the weights."""
    runner = kind.runner
    coordinates = runner.class_coordinates(chunk)
    is_sure = runner.labelled_projection.sure_majorities(chunk.completed, coordinates, membership)
    classes = is_sure.argmax(axis=1)
    converged = np.ones(len(classes), dtype=bool)
    close = np.flatnonzero(~is_sure.any(axis=1))
    if len(close):
        of_close = coordinates[as_tensor(close, coordinates)]
        weights, converged[close] = kind.find_for(runner.chunk(chunk.X[close]), of_close)
        classes[close] = mix(weights, membership).argmax(axis=1)
    return Result(classes[:, None], converged)


def impute(kind: WeightKind, chunk: Chunk) -> Result:
    """Return the samples with their missing values filled. Complete ones need no projection."""
    incomplete = np.isnan(chunk.X).any(axis=1)
    if not incomplete.any():
        return Result(chunk.X)
    with_gaps = kind.runner.chunk(chunk.X[incomplete])
    projections = project(_for_guesses(kind), with_gaps)
    filled = chunk.X.copy()
    filled[incomplete] = chunk.model.impute(with_gaps.X, projections.values)
    converged = np.ones(len(filled), dtype=bool)
    converged[incomplete] = projections.converged
    return Result(filled, converged)


def squared_errors(kind: WeightKind, chunk: Chunk) -> Result:
    """Return each sample's squared distance to its projection, and to the training mean."""
    projections, converged = project(kind, chunk)
    to_projection = _observed_squared_distances(chunk.X, projections)
    to_mean = _observed_squared_distances(chunk.X, chunk.model.mean)
    return Result(np.stack([to_projection, to_mean], axis=1), converged)


def log_densities(kind: WeightKind, chunk: Chunk) -> Result:
    """Return each sample's log-density as one column, with its missing values imputed."""
    filled, converged = impute(kind, chunk)
    flow = chunk.model.chart_on(chunk.device).flow
    latent = in_batches(flow, kind.runner.chunk(filled).completed).cpu()
    n_missing = np.isnan(chunk.X).sum(axis=1)
    scores = chunk.model.log_density(latent) - _LOG_DENSITY_BELOW_MODE * n_missing
    return Result(scores[:, None], converged)


def _for_guesses(kind: WeightKind) -> WeightKind:
    """Return the same kind of weights, for a caller that needs only the projections."""
    solver = replace(kind.runner.solver, points_only=True)
    return replace(kind, runner=replace(kind.runner, solver=solver))


def _observed_squared_distances(X: Array, points: Array) -> Array:
    return np.square(np.where(np.isnan(X), 0, X - points)).sum(axis=1)
