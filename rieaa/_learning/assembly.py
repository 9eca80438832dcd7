"""The last step of every fit: add the density and what imputation needs, and pack the model."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rieaa._fitted.constraints import Constraints, piled_up_ends
from rieaa._fitted.gaussians import Gaussians
from rieaa._fitted.model import HullStructure, Model
from rieaa._fitted.star_density import StarDensity
from rieaa._inputs.samples import N_COMPONENTS
from rieaa._learning.density import fit_gaussians
from rieaa._learning.embedding import Embedding
from rieaa._learning.labels.calibration import calibrate_without_head
from rieaa._learning.labels.cross_fitting import CrossFit
from rieaa._learning.problem import Problem
from rieaa._numerics.arrays import Array, Indices, evenly_spaced
from rieaa._numerics.principal import n_reliable_components, principal_components
from rieaa._numerics.tensors import as_array
from rieaa._parts.factors import Factors
from rieaa._parts.gaps import ShortGaps
from rieaa._parts.mixtures import Mixtures
from rieaa.radial import RadialMaps, StarChart

# The rank of the covariance that imputes pixels. It is higher than a table's, because a sharp
# projection misses more of its image, which leaves more for the covariance to correct.
_IMAGE_COVARIANCE_RANK = 96
# This many samples are enough to tell how many factors are reliable.
_MAX_RANK_SAMPLES = 1280
# The constraints are read off samples of this many values in all, but at least this many samples.
_MAX_CONSTRAINT_VALUES = 2**19
_MIN_CONSTRAINT_SAMPLES = 64


class FitResult(NamedTuple):
    """A model, its archetypes' sources and classes in the model's order, and the loss curve.

    Known archetypes have no sources, so ``mixtures`` skips them.
    ``cross_fit`` describes the distinct samples, and is only for ``fit_transform``.
    """

    model: Model
    mixtures: Mixtures
    classes: Indices
    losses: list[float]
    cross_fit: CrossFit | None = None


def assemble(
    problem: Problem,
    embedding: Embedding,
    radial: RadialMaps,
    structure: HullStructure | None = None,
) -> FitResult:
    """Build the model whose diffeomorphism is the embedding's flow followed by the radial maps."""
    samples = problem.samples
    draft = embedding.draft
    order = _archetype_order(problem, embedding)
    structure = None if structure is None else structure.reordered(order)
    classes = draft.archetypes.classes
    n_known = len(draft.archetypes.known)
    mixtures = draft.archetypes.mixtures[order[order >= n_known] - n_known]

    observed = observed_subsample(problem)
    model = Model(
        units=samples.units,
        chart=StarChart(draft.flow, radial),
        archetypes=embedding.archetypes[order],
        density=_fit_density(problem, embedding),
        mean=samples.summary.mean,
        limits=problem.settings.limits,
        factors=_fit_covariance(problem),
        head=draft.head,
        calibration=draft.calibration,
        constraints=Constraints.of(observed, problem.settings.ranges),
        structure=structure,
        short_gaps=ShortGaps.of(observed, problem.settings.flow.grid),
        open_ends=_open_ends(observed, problem.settings.limits),
    )
    if draft.head is None and samples.n_classes > 1:
        calibration = calibrate_without_head(model, classes, samples)
        model = replace(model, calibration=calibration)
    return FitResult(model, mixtures, classes, draft.losses)


def _archetype_order(problem: Problem, embedding: Embedding) -> Indices:
    """Give known archetypes their places, and sort the learned ones into the rest.

    They are sorted by class, and then along the first principal component, which no seed moves.
    """
    known_positions = problem.settings.known_positions
    n_known = len(known_positions)
    along_first_component = as_array(embedding.archetypes) @ problem.samples.components[0]
    order = np.lexsort((along_first_component, embedding.draft.archetypes.classes))
    n_learned_before = known_positions - np.arange(n_known)
    return np.insert(order[order >= n_known], n_learned_before, np.arange(n_known))


def _fit_density(problem: Problem, embedding: Embedding) -> Gaussians | StarDensity:
    if problem.settings.uses_star_density:
        return StarDensity.fit(embedding.star, embedding.latent)
    return fit_gaussians(embedding.latent, embedding.sample_weight, embedding.branches)


def _fit_covariance(problem: Problem) -> Factors:
    samples = problem.samples
    if problem.settings.flow.learns_from_deformations:
        unit, max_rank = np.ones(samples.n_features), _IMAGE_COVARIANCE_RANK
    else:
        unit, max_rank = samples.summary.relative_spreads, N_COMPONENTS
    # The subsample repeats heavy samples, which would then be tested on themselves.
    distinct = evenly_spaced(len(samples), min(len(samples.subsample), _MAX_RANK_SAMPLES))
    rank = n_reliable_components(samples.values(distinct) / unit, max_rank)
    X = samples.subsample.numpy() / unit.astype(np.float32)
    components, _ = principal_components(X, max_rank, n_iter=1)
    return Factors.of(X, components[:rank], problem.settings.ranges, unit * samples.std)


def _open_ends(X: Array, limits: Array | None) -> Array | None:
    """Mark with 1 each limit at which the samples do not pile up."""
    return None if limits is None else (~piled_up_ends(X, limits)).astype(np.float64)


def observed_subsample(problem: Problem) -> Array:
    """Return some samples as they were given, without the values that were imputed for training."""
    samples = problem.samples
    n_samples = max(_MAX_CONSTRAINT_VALUES // samples.n_features, _MIN_CONSTRAINT_SAMPLES)
    return replace(samples.table, imputed=None).read(evenly_spaced(len(samples), n_samples))
