"""Classical archetypal analysis (Cutler and Breiman 1994).

It minimises ‖X − W B X‖², where each row of W and of B is non-negative and sums to one. The
archetypes are B X, and W holds the samples' weights.

No matrix has the shape (n_samples, n_samples). Each archetype is held as a mixture of a few
samples, and each iteration offers it a few more.

Any *known* archetypes come first in W, and never move. The mixtures describe only the others.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh
from sklearn.utils.parallel import Parallel, delayed

from rieaa._numerics.arrays import Array, Indices, normalise
from rieaa._numerics.principal import principal_components
from rieaa._numerics.simplex import convex_weights, minimise_quadratic
from rieaa._parts.mixtures import Mixtures
from rieaa._runtime.computing import as_in_this_thread


class _Stopping(NamedTuple):
    """A descent ends after ``max_iter`` iterations, or once its error changes by under ``tol``."""

    max_iter: int
    tol: float


# Dropping a spare archetype needs only a rough solution, and the later ones start warm.
_BEFORE_FIRST_DROP = _Stopping(max_iter=8, tol=1e-3)
_BEFORE_LATER_DROPS = _Stopping(max_iter=4, tol=1e-3)
# Candidate solutions are improved just far enough to rank them. With many features, local optima
# lie close together and take longer to tell apart.
_RANKING = _Stopping(max_iter=12, tol=1e-3)
_RANKING_IF_WIDE = _Stopping(max_iter=36, tol=2e-4)
_MIN_WIDE_FEATURES = 96
# Only the winner converges: first on the sketch, which is cheap, and then on all the data.
_POLISHING_ON_SKETCH = _Stopping(max_iter=150, tol=3e-5)
_POLISHING_ON_ALL = _Stopping(max_iter=200, tol=1e-4)
# The change of the error is its range over this many iterations, since momentum makes it swing.
_N_COMPARED_ERRORS = 3
# A change below this fraction of the total sum of squares is the rounding of float32.
_ROUNDING = 2e-7

# The samples offered to an archetype in one iteration. More need fewer, but slower, iterations.
_N_OFFERED_SAMPLES = 3
# A restart begins with this many archetypes too many. More find better optima, and take longer.
_N_SPARE_ARCHETYPES = 2
# Each starting archetype is the best of this many random samples.
_N_LOCAL_TRIALS = 4
# A swap is kept if it multiplies the error by less than this. Smaller gains are not worth the time.
_MAX_SWAP_ERROR_RATIO = 0.999

# The size of the sketch. It halves the time on images. A narrower one ranks close optima wrongly.
_SKETCH_SAMPLES = 2000
_SKETCH_FEATURES = 192
# Projecting only repays its own cost if it divides the number of features by more than this.
_MIN_SKETCH_REDUCTION = 1.5
# A direction whose eigenvalue is below this fraction of the largest is rounding error.
_RANK_TOLERANCE = 1e-12

# Rounds of subspace iteration for denoising. The archetypes are confined to the directions found,
# so those must be accurate, and one round is not enough.
_N_DENOISING_ITERATIONS = 7
# A given point is mixed from at most this many of its nearest samples, which bounds the cost.
_MAX_SOURCES = 200

# These keep an unused archetype's step finite, and a repeated sample's probability positive.
_MIN_CURVATURE = 1e-12
_MIN_SQUARED_DISTANCE = 1e-30


class WeightedSamples:
    """Samples and their weights, centred and scaled so that products with them fit float32.

    Any ``known`` archetypes are brought to the same units.
    """

    def __init__(self, X: np.ndarray, sample_weight: Array, known: Array | None = None) -> None:
        mean = (sample_weight / sample_weight.sum()).astype(X.dtype) @ X
        centred = X - mean
        largest_magnitude = max(centred.max(), -centred.min()) or 1.0
        centred /= largest_magnitude
        known = np.empty((0, X.shape[1])) if known is None else known
        self.known = (known - mean) / largest_magnitude
        self.X = centred.astype(np.float32, copy=False)
        self.sample_weight = sample_weight / sample_weight.mean()
        self.squared_norms = np.einsum("nd,nd->n", self.X, self.X).astype(np.float64)

    def __len__(self) -> int:
        return len(self.X)

    def archetypes(self, mixtures: Mixtures) -> Array:
        """Return the known archetypes, followed by these mixtures of the samples."""
        return np.vstack([self.known, mixtures.apply(self.X)])

    def has_one_optimum(self, n_learned: int) -> bool:
        """Tell whether there is a single archetype in all, which belongs at the mean."""
        return len(self.known) + n_learned == 1

    def products(self, vectors: Array) -> np.ndarray:
        """Return the inner product of each sample with each vector."""
        return self.X @ vectors.astype(np.float32).T

    def sketch(self, rng: np.random.Generator) -> tuple[Indices, WeightedSamples]:
        """Return the indices of a random subset, and that subset in fewer dimensions."""
        indices = np.sort(rng.permutation(len(self))[:_SKETCH_SAMPLES])
        X = self.X[indices]
        known = self.known
        if X.shape[1] > _MIN_SKETCH_REDUCTION * _SKETCH_FEATURES:
            basis = _sketch_basis(X, rng)
            X = X @ basis
            known = known @ basis
        return indices, WeightedSamples(X, self.sample_weight[indices], known)


@dataclass(frozen=True)
class Solution:
    """Archetypes, with each sample's weights and its part of the weighted squared error."""

    mixtures: Mixtures
    weights: Array
    errors: Array

    @property
    def total_error(self) -> float:
        """The value of the objective."""
        return float(self.errors.sum())


def find_archetypes(
    groups: list[WeightedSamples],
    n_archetypes: Sequence[int],
    n_init: int,
    seed: int,
    n_jobs: int | None = None,
) -> list[Mixtures]:
    """Learn ``n_archetypes[i]`` archetypes of group i, or one for each sample if it has fewer.

    This solves the problem of Section 5.1, Eq. 39. Restarts and swaps compete on a small sketch of
    the group, and the winner is polished on the group itself.
    """
    # Threads share the caller's BLAS settings, so n_jobs cannot change the rounding. A mere
    # preference for them would give way to a back end such as Dask. It is stated too,
    # because joblib refuses to combine the requirement with a user's preference for processes.
    parallel = Parallel(n_jobs=n_jobs, prefer="threads", require="sharedmem")
    sketches = [samples.sketch(np.random.default_rng(seed)) for samples in groups]

    n_restarts = [
        1 if samples.has_one_optimum(n_wanted) else n_init
        for samples, n_wanted in zip(groups, n_archetypes, strict=True)
    ]
    restarts = []
    for (_, sketch), n_wanted, n_own in zip(sketches, n_archetypes, n_restarts, strict=True):
        for restart in range(n_own):
            rng = np.random.default_rng([seed, restart])
            restarts.append(
                delayed(as_in_this_thread(_restart))(sketch, min(n_wanted, len(sketch)), rng)
            )
    solutions = iter(parallel(restarts))

    finishes = []
    for group, (sketch_indices, sketch) in enumerate(sketches):
        candidates = list(islice(solutions, n_restarts[group]))
        finishes.append(
            delayed(as_in_this_thread(_finish))(groups[group], sketch_indices, sketch, candidates)
        )
    return parallel(finishes)


def find_denoised_archetypes(
    samples: WeightedSamples, n_archetypes: int, n_init: int, seed: int, n_jobs: int | None
) -> Mixtures:
    """Find archetypes along as few principal components as a simplex spans, ignoring the rest."""
    weighted = samples.X * np.sqrt(samples.sample_weight, dtype=np.float32)[:, None]
    n_spanned = len(samples.known) + n_archetypes - 1
    components, _ = principal_components(weighted, n_spanned, n_iter=_N_DENOISING_ITERATIONS)
    basis = components.astype(np.float32)
    scores = samples.X @ basis.T
    reduced = WeightedSamples(scores, samples.sample_weight, samples.known @ basis.T)
    (mixtures,) = find_archetypes([reduced], [n_archetypes], n_init, seed, n_jobs)
    return as_mixtures(mixtures.apply(scores) @ basis, samples.X)


def as_mixtures(points: Array, X: np.ndarray) -> Mixtures:
    """Return, for each point, the mixture of nearby samples that comes closest to it."""
    mixtures = []
    for point in points:
        squared_distances = np.square(X - point).sum(axis=1)
        nearest = squared_distances.argsort(kind="stable")[:_MAX_SOURCES]
        (coefficients,) = convex_weights(point[None], X[nearest].astype(np.float64))
        used = coefficients > 0
        mixtures.append(Mixtures(nearest[used][None], coefficients[used][None]))
    return Mixtures.stack(mixtures)


def _sketch_basis(X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return orthonormal columns that span random combinations of the samples.

    Unlike scikit-learn's ``randomized_range_finder``, this leaves out the directions in which the
    samples do not vary, so data of low rank get a narrower sketch.
    """
    if len(X) > _SKETCH_FEATURES:
        combinations = rng.standard_normal((len(X), _SKETCH_FEATURES), dtype=np.float32)
        spanning = (X.T @ combinations).astype(np.float64)
    else:
        spanning = X.T.astype(np.float64)
    eigenvalues, eigenvectors = eigh(spanning.T @ spanning, driver="evd")
    kept = eigenvalues >= _RANK_TOLERANCE * eigenvalues[-1]
    whitening = eigenvectors[:, kept] / np.sqrt(eigenvalues[kept] + 1e-300)
    return (spanning @ whitening).astype(np.float32)


def _restart(samples: WeightedSamples, n_archetypes: int, rng: np.random.Generator) -> Solution:
    """Start with spare archetypes and drop them one by one, which finds good optima more often."""
    n_spare = 0 if samples.has_one_optimum(n_archetypes) else _N_SPARE_ARCHETYPES
    starts = _spread_samples(samples, n_archetypes + n_spare, rng)
    mixtures = Mixtures.of_single(starts)
    weights = None
    stopping = _BEFORE_FIRST_DROP
    for _ in range(n_spare):
        solution = _descend(samples, mixtures, weights, stopping)
        mixtures, weights = _drop_weakest(samples, solution)
        stopping = _BEFORE_LATER_DROPS
    return _descend_to_rank(samples, mixtures, weights)


def _spread_samples(samples: WeightedSamples, n_chosen: int, rng: np.random.Generator) -> Indices:
    """Choose samples that lie far apart, by greedy k-means++.

    Unlike in scikit-learn's ``kmeans_plusplus``, the mean counts as already chosen. So even the
    first sample tends to be an extreme one, as an archetype should be. Known archetypes count too.
    """
    norms = samples.squared_norms
    chosen = []
    to_known = norms[:, None] + np.square(samples.known).sum(axis=1)
    to_known -= 2 * samples.products(samples.known)
    to_nearest = np.column_stack([norms, to_known.clip(min=0)]).min(axis=1) + _MIN_SQUARED_DISTANCE
    for _ in range(n_chosen):
        probabilities = normalise(samples.sample_weight * to_nearest)
        candidates = rng.choice(len(samples), size=_N_LOCAL_TRIALS, p=probabilities)
        products = samples.products(samples.X[candidates]).T
        to_candidates = norms + norms[candidates, None] - 2 * products
        to_nearest_if_chosen = to_candidates.clip(_MIN_SQUARED_DISTANCE, to_nearest)
        best = (to_nearest_if_chosen @ samples.sample_weight).argmin()
        chosen.append(candidates[best])
        to_nearest = to_nearest_if_chosen[best]
    return np.array(chosen)


def _finish(
    samples: WeightedSamples,
    sketch_indices: Indices,
    sketch: WeightedSamples,
    candidates: list[Solution],
) -> Mixtures:
    """Take the best of the solutions on the sketch, improve it by swaps, and polish it."""
    best = min(candidates, key=lambda solution: solution.total_error)
    n_archetypes = len(best.mixtures.indices)
    if n_archetypes >= len(samples):
        return Mixtures.of_single(np.arange(len(samples)))
    if not samples.has_one_optimum(n_archetypes):
        best = _swap_while_better(sketch, best)

    best = _descend(sketch, best.mixtures, best.weights, _POLISHING_ON_SKETCH)
    if sketch.X.shape == samples.X.shape:
        return best.mixtures
    mixtures = best.mixtures.renumbered(sketch_indices)
    weights = best.weights if len(sketch) == len(samples) else None
    return _descend(samples, mixtures, weights, _POLISHING_ON_ALL).mixtures


def _swap_while_better(samples: WeightedSamples, solution: Solution) -> Solution:
    """Move the weakest archetype to the sample that is fitted worst, as long as that helps.

    That sample may be a rare extreme, which no small step would reach.
    """
    while True:
        worst_fitted = Mixtures.of_single(np.array([solution.errors.argmax()]))
        others, weights = _drop_weakest(samples, solution)
        mixtures = Mixtures.stack([others, worst_fitted])
        weights = np.pad(weights, ((0, 0), (0, 1)))
        swapped = _descend_to_rank(samples, mixtures, weights)
        if not swapped.total_error < _MAX_SWAP_ERROR_RATIO * solution.total_error:
            return solution
        solution = swapped


def _drop_weakest(samples: WeightedSamples, solution: Solution) -> tuple[Mixtures, Array]:
    """Drop the learned archetype that the others can best replace, and hand them its weights."""
    n_known = len(samples.known)
    archetypes = samples.archetypes(solution.mixtures)
    gram = archetypes @ archetypes.T
    # No two slopes of the error differ by this much, so no archetype can replace itself.
    ban = 5 * (gram.max() or 1.0) * np.eye(len(gram))
    replacements = minimise_quadratic(gram, gram - ban)
    residuals = archetypes - replacements @ archetypes
    usage = samples.sample_weight @ solution.weights**2
    losses = (residuals**2).sum(axis=1) * usage
    weakest = n_known + losses[n_known:].argmin()

    kept = np.delete(np.arange(len(gram)), weakest)
    handed_on = solution.weights[:, [weakest]] * replacements[weakest, kept]
    return solution.mixtures[kept[n_known:] - n_known], solution.weights[:, kept] + handed_on


def _descend_to_rank(
    samples: WeightedSamples, mixtures: Mixtures, weights: Array | None
) -> Solution:
    """Descend just far enough to compare the result with other candidates."""
    is_wide = samples.X.shape[1] >= _MIN_WIDE_FEATURES
    return _descend(samples, mixtures, weights, _RANKING_IF_WIDE if is_wide else _RANKING)


def _descend(
    samples: WeightedSamples, mixtures: Mixtures, weights: Array | None, stopping: _Stopping
) -> Solution:
    """Improve archetypes by projected gradient steps with Nesterov's momentum.

    Each iteration solves for the weights exactly, starting from the last ``weights``.
    """
    sum_of_squares = float(samples.sample_weight @ samples.squared_norms)
    learned = slice(len(samples.known), None)
    archetypes = samples.archetypes(mixtures)
    extrapolated = archetypes
    errors: list[float] = []
    n_downhill = 0
    for _ in range(stopping.max_iter):
        gram = extrapolated @ extrapolated.T
        weights = minimise_quadratic(gram, samples.products(extrapolated), weights)
        # As in scikit-learn's NMF, Wt is the transpose of W. It includes the sample weights.
        Wt = (weights * samples.sample_weight[:, None]).T
        WtW = Wt @ weights
        WtX = Wt.astype(np.float32) @ samples.X
        downhill = WtX - WtW @ extrapolated
        errors.append(sum_of_squares - float(np.vdot(WtX + downhill, extrapolated)))

        curvatures = _curvatures(WtW[learned, learned])
        targets = extrapolated[learned] + downhill[learned] / curvatures
        previous = archetypes
        mixtures, moved = _move_towards(samples, mixtures, archetypes[learned], targets)
        archetypes = np.vstack([samples.known, moved])
        if _has_converged(errors, stopping.tol, sum_of_squares):
            break

        # The momentum starts again from zero whenever it has led uphill.
        step = archetypes - previous
        if np.vdot(curvatures * (extrapolated[learned] - moved), step[learned]) > 0:
            n_downhill = 0
        else:
            n_downhill += 1
        momentum = n_downhill / (n_downhill + 3)
        extrapolated = archetypes + momentum * step

    gram = archetypes @ archetypes.T
    products = samples.products(archetypes)
    weights = minimise_quadratic(gram, products, weights)
    explained = np.einsum("nk,nk->n", weights, 2 * products - weights @ gram)
    squared_errors = np.maximum(samples.squared_norms - explained, 0)
    return Solution(mixtures, weights, samples.sample_weight * squared_errors)


def _curvatures(WtW: Array) -> Array:
    """Return one over each archetype's step size, as a column.

    The diagonal matrix of the row sums of WᵀW bounds it from above, so all archetypes can step at
    once. A step still descends if it is less than twice as long as that bound allows.
    """
    curvatures = (WtW.sum(axis=1) + WtW.diagonal()) / 2
    return np.maximum(curvatures, _MIN_CURVATURE)[:, None]


def _has_converged(errors: list[float], tol: float, sum_of_squares: float) -> bool:
    if len(errors) < _N_COMPARED_ERRORS:
        return False
    recent = errors[-_N_COMPARED_ERRORS:]
    return max(recent) - min(recent) <= tol * errors[-1] + _ROUNDING * sum_of_squares


def _move_towards(
    samples: WeightedSamples, mixtures: Mixtures, archetypes: Array, targets: Array
) -> tuple[Mixtures, Array]:
    """Project each archetype's target onto the convex hull of its samples and of a few more.

    Return the new archetypes, both as mixtures and as points.
    """
    offered = _farthest_unused(samples, mixtures, directions=targets - archetypes)
    indices = np.concatenate([mixtures.indices, offered], axis=1)
    start = np.concatenate([mixtures.coefficients, np.zeros(offered.shape)], axis=1)
    offsets = samples.X[indices] - targets[:, None, :]
    grams = offsets @ offsets.transpose(0, 2, 1)
    coefficients = minimise_quadratic(grams, np.zeros(start.shape), start)
    moved = targets + (coefficients[:, None, :] @ offsets)[:, 0]
    return _compact_mixtures(indices, coefficients), moved


def _farthest_unused(samples: WeightedSamples, mixtures: Mixtures, directions: Array) -> Indices:
    """Return, for each mixture, the samples outside it that lie farthest in its direction."""
    each = np.arange(len(directions))
    extents = samples.products(directions).T.copy()
    extents[each[:, None], mixtures.indices] = -np.inf
    farthest = np.empty((len(directions), _N_OFFERED_SAMPLES), dtype=np.intp)
    for slot in range(_N_OFFERED_SAMPLES):
        best = extents.argmax(axis=1)
        farthest[:, slot] = best
        extents[each, best] = -np.inf
    return farthest


def _compact_mixtures(indices: Indices, coefficients: Array) -> Mixtures:
    """Sort each mixture by falling coefficient, and drop the slots that no mixture uses."""
    n_slots = (coefficients > 0).sum(axis=1).max()
    each = np.arange(len(indices))[:, None]
    order = np.argsort(-coefficients, axis=1, kind="stable")[:, :n_slots]
    indices = indices[each, order]
    coefficients = coefficients[each, order]
    # An empty slot repeats a used sample, so that it bars no sample from being offered.
    return Mixtures(np.where(coefficients > 0, indices, indices[:, :1]), coefficients)
