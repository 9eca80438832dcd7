"""Classical archetypal analysis: minimise ‖X − W B X‖² with the rows of W and B on simplices.

Nothing here is of size n×n. Each archetype is held as a few rows with their shares, and a
sweep offers it a few more.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh
from sklearn.utils.parallel import Parallel, delayed

from rieaa._numerics.arrays import Array, Indices, normalise
from rieaa._numerics.mixtures import Mixtures
from rieaa._numerics.principal import principal_components
from rieaa._numerics.simplex import convex_weights, minimise_quadratic

# Rows offered to an archetype in a sweep; and archetypes that a restart has too many at first.
_N_CANDIDATES, _N_SPARE = 3, 2
# The sketch halves the time on images. A narrower one ranks close optima wrongly.
_SKETCH_ROWS, _SKETCH_COLUMNS = 2000, 192
# A bound on the cost: rows from which a given point may be mixed.
_MOST_SOURCES = 200


class WeightedSamples:
    """Weighted rows, centred and scaled so that the products with them can be in float32."""

    def __init__(self, X: np.ndarray, sample_weight: Array) -> None:
        centred = X - (sample_weight / sample_weight.sum()).astype(X.dtype) @ X
        centred /= max(centred.max(), -centred.min()) or 1.0
        self.rows, self.sample_weight = (
            centred.astype(np.float32, copy=False),
            sample_weight / sample_weight.mean(),
        )
        self.sizes = np.einsum("nd,nd->n", self.rows, self.rows).astype(np.float64)

    def __len__(self) -> int:
        return len(self.rows)

    def products(self, vectors: Array) -> np.ndarray:
        """Return the inner product of each row with each vector."""
        return self.rows @ vectors.astype(np.float32).T

    def sketch(self, random: np.random.Generator) -> tuple[Indices, WeightedSamples]:
        """Keep a bounded number of rows, and of leading directions."""
        chosen = np.sort(random.permutation(len(self))[:_SKETCH_ROWS])
        X = self.rows[chosen]
        if X.shape[1] > 1.5 * _SKETCH_COLUMNS:
            probes = random.standard_normal((len(X), _SKETCH_COLUMNS), dtype=np.float32)
            spanning = (X.T @ probes if len(X) > _SKETCH_COLUMNS else X.T).astype(np.float64)
            sizes, turn = eigh(spanning.T @ spanning, driver="evd")
            kept = sizes >= 1e-12 * sizes[-1]
            X = X @ (spanning @ (turn[:, kept] / np.sqrt(sizes[kept] + 1e-300))).astype(np.float32)
        return chosen, WeightedSamples(X, self.sample_weight[chosen])


@dataclass(frozen=True)
class Solution:
    """Archetypes, with each row's weights and its part of the squared error."""

    mixtures: Mixtures
    weights: Array
    errors: Array


def find_archetypes(
    groups: list[WeightedSamples],
    counts: Sequence[int],
    n_init: int,
    seed: int,
    n_jobs: int | None = None,
) -> list[Mixtures]:
    """Find each group's count of archetypes; a group with fewer rows has one per row.

    This solves the problem of Section 5.1, Eq. 39. Restarts and swaps compete on a small sketch of
    the group, and the winner is polished on the group itself.
    """
    # Threads share the caller's BLAS settings, so n_jobs cannot change the rounding. A mere
    # preference for them would give way to a back end such as Dask.
    parallel = Parallel(n_jobs=n_jobs, require="sharedmem")
    sketches = [data.sketch(np.random.default_rng(seed)) for data in groups]
    starts = parallel(
        delayed(_restart)(sketch, min(count, len(sketch)), np.random.default_rng([seed, restart]))
        for (_, sketch), count in zip(sketches, counts, strict=True)
        for restart in range(n_init)
    )
    return parallel(
        delayed(_finish)(data, *sketches[i], starts[i * n_init : (i + 1) * n_init])
        for i, data in enumerate(groups)
    )


def find_denoised(
    data: WeightedSamples, count: int, n_init: int, seed: int, n_jobs: int | None
) -> Mixtures:
    """Find archetypes along as few principal directions as a simplex spans, ignoring the rest."""
    weighted = data.rows * np.sqrt(data.sample_weight, dtype=np.float32)[:, None]
    leading = principal_components(weighted, count - 1, n_iter=7).components.astype(np.float32)
    scores = data.rows @ leading.T
    (found,) = find_archetypes(
        [WeightedSamples(scores, data.sample_weight)], [count], n_init, seed, n_jobs
    )
    return as_mixtures(found.apply(scores) @ leading, data.rows)


def as_mixtures(points: Array, X: np.ndarray) -> Mixtures:
    """Return the mixtures of nearby rows that come closest to some points."""
    mixtures = []
    for point in points:
        near = np.square(X - point).sum(axis=1).argsort(kind="stable")[:_MOST_SOURCES]
        shares = convex_weights(point[None], X[near].astype(np.float64))[0]
        mixtures.append(Mixtures(near[shares > 0][None], shares[shares > 0][None]))
    return Mixtures.stack(mixtures)


def _descend(
    data: WeightedSamples,
    mixtures: Mixtures,
    n_sweeps: int,
    tol: float,
    weights: Array | None = None,
) -> Solution:
    """Improve mixtures by accelerated projected gradient steps."""
    total = float(data.sample_weight @ data.sizes)
    vertices = ahead = mixtures.apply(data.rows)
    errors, momentum = [np.inf] * 2, 0
    for _ in range(n_sweeps):
        weights = minimise_quadratic(ahead @ ahead.T, data.products(ahead), weights)
        heavy = (weights * data.sample_weight[:, None]).T
        overlap, pulled = heavy @ weights, heavy.astype(np.float32) @ data.rows
        pull = pulled - overlap @ ahead
        errors.append(total - float(np.vdot(pulled + pull, ahead)))
        # The row sums of WᵀW bound it from above, so all archetypes can step at once. A step
        # still descends if it is less than twice as long as that bound allows.
        inertia = np.maximum((overlap.sum(axis=1) + overlap.diagonal()) / 2, 1e-12)[:, None]
        previous = vertices
        mixtures, vertices = _towards(data, mixtures, vertices, ahead + pull / inertia)
        if max(errors[-3:]) - min(errors[-3:]) <= tol * errors[-1] + 2e-7 * total:
            break
        overshot = np.vdot(inertia * (ahead - vertices), vertices - previous) > 0
        momentum = 0 if overshot else momentum + 1
        ahead = vertices + momentum / (momentum + 3) * (vertices - previous)
    gram, linear = vertices @ vertices.T, data.products(vertices)
    weights = minimise_quadratic(gram, linear, weights)
    gains = np.einsum("nk,nk->n", weights, 2 * linear - weights @ gram)
    return Solution(mixtures, weights, data.sample_weight * np.maximum(data.sizes - gains, 0))


def _towards(
    data: WeightedSamples, mixtures: Mixtures, vertices: Array, targets: Array
) -> tuple[Mixtures, Array]:
    """Move each mixture towards its target, within the hull of its rows and a few more."""
    each = np.arange(len(targets))
    promise = data.products(targets - vertices).T.copy()
    promise[each[:, None], mixtures.indices] = -np.inf
    offered = np.empty((len(each), _N_CANDIDATES), dtype=np.intp)
    for column in offered.T:
        column[:] = promise.argmax(axis=1)
        promise[each, column] = -np.inf
    rows = np.concatenate([mixtures.indices, offered], axis=1)
    start = np.concatenate([mixtures.coefficients, np.zeros(offered.shape)], axis=1)
    spokes = data.rows[rows] - targets[:, None, :]
    shares = minimise_quadratic(spokes @ spokes.transpose(0, 2, 1), np.zeros(start.shape), start)
    moved = targets + (shares[:, None, :] @ spokes)[:, 0]
    order = np.argsort(-shares, axis=1, kind="stable")[:, : (shares > 0).sum(axis=1).max()]
    rows, shares = rows[each[:, None], order], shares[each[:, None], order]
    # An empty slot repeats a used row, so that it bars no row from being offered.
    return Mixtures(np.where(shares > 0, rows, rows[:, :1]), shares), moved


def _restart(data: WeightedSamples, count: int, random: np.random.Generator) -> Solution:
    """Start from a few rows too many, spread as greedy k-means++ spreads them."""
    chosen, nearest = [], data.sizes + 1e-30
    for _ in range(count + _N_SPARE):
        offered = random.choice(len(data), size=4, p=normalise(data.sample_weight * nearest))
        products = data.products(data.rows[offered]).T
        distances = (data.sizes + data.sizes[offered, None] - 2 * products).clip(1e-30, nearest)
        best = (distances @ data.sample_weight).argmin()
        chosen.append(offered[best])
        nearest = distances[best]
    return _prune(data, Mixtures.of_single(np.array(chosen)), count)


def _swap(data: WeightedSamples, solution: Solution) -> Solution:
    """Move the weakest archetype to the row that is fitted worst, which may be a rare extreme."""
    newcomer = Mixtures.of_single(np.array([solution.errors.argmax()]))
    rest, weights = _without_weakest(data, solution)
    return _trial(data, Mixtures.stack([rest, newcomer]), np.pad(weights, ((0, 0), (0, 1))))


def _prune(data: WeightedSamples, mixtures: Mixtures, count: int) -> Solution:
    """Descend while dropping spare archetypes, which finds good optima far more often."""
    n_sweeps, weights = 8, None
    while len(mixtures.indices) > count:
        solution = _descend(data, mixtures, n_sweeps, 1e-3, weights)
        (mixtures, weights), n_sweeps = _without_weakest(data, solution), 4
    return _trial(data, mixtures, weights)


def _trial(data: WeightedSamples, mixtures: Mixtures, weights: Array | None) -> Solution:
    # In many directions, local optima lie close together and take longer to tell apart.
    n_sweeps, tol = (36, 2e-4) if data.rows.shape[1] >= 96 else (12, 1e-3)
    return _descend(data, mixtures, n_sweeps, tol, weights)


def _without_weakest(data: WeightedSamples, solution: Solution) -> tuple[Mixtures, Array]:
    """Drop the archetype that the others can best stand in for, and hand them its weights."""
    vertices = solution.mixtures.apply(data.rows)
    slots = np.arange(len(vertices) - 1)
    others = slots + (slots >= np.arange(len(vertices))[:, None])
    gram = vertices @ vertices.T
    hessians = gram[others[:, :, None], others[:, None, :]]
    stand_ins = minimise_quadratic(hessians, np.take_along_axis(gram, others, axis=1))
    residuals = vertices - (stand_ins[:, None, :] @ vertices[others])[:, 0]
    weakest = ((residuals**2).sum(axis=1) * (data.sample_weight @ solution.weights**2)).argmin()
    kept, handed_on = others[weakest], solution.weights[:, [weakest]] * stand_ins[weakest]
    return solution.mixtures[kept], solution.weights[:, kept] + handed_on


def _finish(
    data: WeightedSamples, sketch_rows: Indices, sketch: WeightedSamples, starts: list[Solution]
) -> Mixtures:
    best = min(starts, key=lambda solution: solution.errors.sum())
    count = len(best.mixtures.indices)
    if count >= len(data):
        return Mixtures.of_single(np.arange(len(data)))
    while count > 1 and (swapped := _swap(sketch, best)).errors.sum() < 0.999 * best.errors.sum():
        best = swapped
    best = _descend(sketch, best.mixtures, 150, 3e-5, best.weights)
    if sketch.rows.shape == data.rows.shape:
        return best.mixtures
    weights = best.weights if len(sketch) == len(data) else None
    return _descend(data, best.mixtures.renumbered(sketch_rows), 200, 1e-4, weights).mixtures
