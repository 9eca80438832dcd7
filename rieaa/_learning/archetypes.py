"""The archetypes during a fit: which samples they are mixed from, and the search for those."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from scipy.linalg import block_diag
from torch import Tensor, nn

from rieaa._inputs.samples import Samples
from rieaa._learning.classical import WeightedSamples, find_archetypes, find_denoised_archetypes
from rieaa._learning.problem import Problem
from rieaa._numerics.arrays import Array, Indices
from rieaa._numerics.principal import principal_components
from rieaa._numerics.tensors import as_array, as_tensor, in_batches
from rieaa._parts.mixtures import Mixtures

# The test for noise looks at this many principal components beyond the span of the simplex. They
# are noise if the validation samples have less than this fraction of their training variance.
_N_TESTED_COMPONENTS = 5
_NOISE_VARIANCE_RATIO = 2 / 3
# It uses one validation sample for this many training samples.
_TRAINING_SAMPLES_PER_VALIDATION_SAMPLE = 4


@dataclass(frozen=True)
class Archetypes:
    """Archetypes as convex mixtures of their *sources*, with the class of each.

    The user's ``known`` archetypes come first, and each is its own source. ``mixtures`` describes
    the others, whose sources are training samples. A mixture of samples obeys every linear rule
    that they all obey. Images stay sharper if they are mixed ``in_latent_space``, as in the paper.
    """

    known: Array
    mixtures: Mixtures
    classes: Indices
    in_latent_space: bool

    @property
    def source_indices(self) -> Indices:
        """The training samples that are sources, one archetype after the other."""
        return self.mixtures.indices[self.mixtures.coefficients > 0]

    def sources(self, samples: Samples) -> Tensor:
        """Return the sources of all archetypes, one archetype after the other."""
        taken = samples.take(self.source_indices)
        return torch.cat([as_tensor(self.known, taken), taken])

    @property
    def mixing_matrix(self) -> Array:
        """The coefficients of the sources, of shape (n_archetypes, n_sources)."""
        coefficients = self.mixtures.coefficients
        is_used = coefficients > 0
        archetype_of_source, _ = np.nonzero(is_used)
        belongs = np.arange(len(coefficients))[:, None] == archetype_of_source
        return block_diag(np.eye(len(self.known)), belongs * coefficients[is_used])

    def mix(self, sources: Tensor) -> Tensor:
        """Mix the sources, before or after a flow."""
        return as_tensor(self.mixing_matrix, sources) @ sources

    @torch.no_grad()
    def encode(self, flow: nn.Module, samples: Samples) -> Array:
        """Return the latent archetypes (Section 5.1, Eq. 40)."""
        sources = self.sources(samples)
        if self.in_latent_space:
            return as_array(self.mix(in_batches(flow, sources)))
        return as_array(in_batches(flow, self.mix(sources)))


def search_archetypes(
    problem: Problem, flow: nn.Module, subsample: list[Indices], n_init: int
) -> Archetypes:
    """Run classical archetypal analysis on each class (Section 5.1, step 2; Eq. 39).

    It runs in the space where the archetypes will be mixed: after the flow, or on the data.
    """
    settings = problem.settings
    if len(settings.known_archetypes) == problem.n_archetypes:
        nothing_learned = Mixtures.of_single(np.empty(0, dtype=np.intp))
        classes = np.zeros(problem.n_archetypes, dtype=np.intp)
        return Archetypes(settings.known_archetypes, nothing_learned, classes, False)

    search = partial(_search, problem, flow, subsample, n_init)
    if settings.mixes_in_latent_space:
        return search()
    # The result does not depend on the flow, so the candidate fits of all hulls can share it.
    return problem.cached(("archetypes", np.concatenate(subsample).tobytes(), n_init), search)


def _search(problem: Problem, flow: nn.Module, subsample: list[Indices], n_init: int) -> Archetypes:
    samples = problem.samples
    settings = problem.settings
    in_latent_space = settings.mixes_in_latent_space
    known = settings.known_archetypes
    known_vertices = _encoded(known, flow, samples) if in_latent_space else known
    by_class = []
    for members in subsample:
        X = samples.encode(flow, members) if in_latent_space else samples.values(members)
        by_class.append(WeightedSamples(X, samples.sample_weight[members], known_vertices))

    n_jobs = problem.workspace.n_jobs
    sizes = [size - len(known) for size in problem.n_archetypes_per_class]
    if not in_latent_space and problem.cached("noisy", lambda: _would_fit_noise(problem)):
        found = [find_denoised_archetypes(by_class[0], sizes[0], n_init, settings.seed, n_jobs)]
    else:
        found = find_archetypes(by_class, sizes, n_init, settings.seed, n_jobs)

    mixtures = [own.renumbered(members) for own, members in zip(found, subsample, strict=True)]
    if not settings.labelled:
        # With too few distinct samples, archetypes repeat until there are as many as asked for.
        n_found = len(mixtures[0].indices)
        mixtures = [mixtures[0][np.arange(sizes[0]) % n_found]]
    class_sizes = [len(known) + len(own.indices) for own in mixtures]
    classes = np.repeat(np.arange(len(mixtures)), class_sizes)
    return Archetypes(known, Mixtures.stack(mixtures), classes, in_latent_space)


@torch.no_grad()
def _encoded(points: Array, flow: nn.Module, samples: Samples) -> Array:
    if len(points) == 0:
        return points
    tensor = torch.from_numpy(points).to(samples.dtype).to(samples.device)
    return as_array(in_batches(flow, tensor))


def _would_fit_noise(problem: Problem) -> bool:
    """Tell whether the principal components beyond the span of a simplex are mostly noise.

    A free search could then split a large group along them, and lose a small group.
    """
    samples = problem.samples
    split = problem.fold.split
    is_wide = 1 < problem.n_archetypes < len(samples.components) < samples.n_features
    if problem.settings.labelled or not is_wide or not problem.fold.can_validate:
        return False

    n_train = min(len(samples.subsample), problem.settings.max_samples)
    X_train = samples.values(split.train[:n_train])
    n_validation = len(X_train) // _TRAINING_SAMPLES_PER_VALIDATION_SAMPLE + 1
    X_validation = samples.values(split.validation[:n_validation])

    n_spanned = problem.n_archetypes - 1
    centred = X_train - X_train.mean(axis=0)
    components, _ = principal_components(centred, n_spanned + _N_TESTED_COMPONENTS, n_iter=1)
    tested = components[n_spanned:].T
    training_variance = (X_train @ tested).var(axis=0).sum()
    validation_variance = (X_validation @ tested).var(axis=0).sum()
    return bool(validation_variance < _NOISE_VARIANCE_RATIO * training_variance)
