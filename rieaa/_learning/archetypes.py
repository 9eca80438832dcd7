"""Classical archetypal analysis: minimise ‖X − W B X‖² with the rows of W and B on simplices.

Nothing here is of size n×n. Each archetype is held as a few rows with their shares, and a
sweep offers it a few more.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from sklearn.utils.parallel import Parallel, delayed

from rieaa._numerics.arrays import Array, Indices, normalise
from rieaa._numerics.mixtures import Mixtures
from rieaa._numerics.simplex import minimise_quadratic

_N_CANDIDATES = 3
_N_SPARE = 2
_SKETCH_ROWS = 2000
# A narrower sketch ranks close optima wrongly.
_SKETCH_COLUMNS = 192

# Given the points, the vertices and earlier weights, each point's weights on the vertices.
Weigher = Callable[[Array, Array, "Array | None"], Array]


@dataclass(frozen=True)
class Fit:
    """Archetypes, with each row's weights and squared error."""

    mixtures: Mixtures
    weights: Array
    errors: Array


def find_archetypes(
    groups: list[Array], count: int, n_init: int, seed: int, n_jobs: int | None = None
) -> list[Mixtures]:
    """Find ``count`` archetypes in each group of rows; a smaller group has one per row.

    Restarts and swaps compete on a small sketch of the group, and the winner is polished on
    the group itself.
    """
    # Threads share the caller's BLAS settings, so n_jobs cannot change the rounding.
    parallel = Parallel(n_jobs=n_jobs, prefer="threads")
    groups = [X - X.mean(axis=0) for X in groups]
    sketches = [_sketch(X, np.random.default_rng(seed)) for X in groups]
    starts = parallel(
        delayed(_restart)(sketch, min(count, len(sketch)), np.random.default_rng([seed, restart]))
        for _, sketch in sketches
        for restart in range(n_init)
    )
    return parallel(
        delayed(_finish)(X, *sketches[i], starts[i * n_init : (i + 1) * n_init])
        for i, X in enumerate(groups)
    )


def hull_weights(X: Array, vertices: Array, start: Array | None = None) -> Array:
    """Weigh rows that lie near the origin."""
    return minimise_quadratic(vertices @ vertices.T, X @ vertices.T, start)


def descend(
    X: Array, mixtures: Mixtures, n_sweeps: int, tol: float, weigh: Weigher = hull_weights
) -> Fit:
    """Improve mixtures by accelerated projected gradient steps."""
    total = float(np.einsum("nd,nd->", X, X))
    vertices = ahead = mixtures.of(X)
    weights, errors, momentum = None, [np.inf] * 2, 0
    for _ in range(n_sweeps):
        weights = weigh(X, ahead, weights)
        overlap, pulled = weights.T @ weights, weights.T @ X
        pull = pulled - overlap @ ahead
        errors.append(total - float(((pulled + pull) * ahead).sum()))
        # The row sums of WᵀW bound it from above, so all archetypes can step at once. A step
        # still descends if it is less than twice as long as that bound allows.
        mass = np.maximum((overlap.sum(axis=1) + overlap.diagonal()) / 2, 1e-12)[:, None]
        mixtures = _towards(X, mixtures, vertices, ahead + pull / mass)
        previous, vertices = vertices, mixtures.of(X)
        if np.ptp(errors[-3:]) <= tol * errors[-1] + 1e-9 * total:
            break
        overshot = (mass * (ahead - vertices) * (vertices - previous)).sum() > 0
        momentum = 0 if overshot else momentum + 1
        ahead = vertices + momentum / (momentum + 3) * (vertices - previous)
    weights = weigh(X, vertices, weights)
    gaps = X - weights @ vertices
    return Fit(mixtures, weights, np.einsum("nd,nd->n", gaps, gaps))


def _towards(X: Array, mixtures: Mixtures, vertices: Array, targets: Array) -> Mixtures:
    """Move each mixture towards its target, within the hull of its rows and a few more."""
    each = np.arange(len(targets))[:, None]
    promise = (targets - vertices) @ X.T
    promise[each, mixtures.rows] = -np.inf
    count = min(_N_CANDIDATES, len(X))
    rows = np.hstack([mixtures.rows, np.argpartition(promise, -count, axis=1)[:, -count:]])
    start = np.hstack([mixtures.shares, np.zeros((len(rows), count))])
    spokes = X[rows] - targets[:, None, :]
    gram = spokes @ spokes.transpose(0, 2, 1)
    shares = minimise_quadratic(gram, np.zeros_like(start), start)
    order = np.argsort(-shares, axis=1, kind="stable")[:, : (shares > 0).sum(axis=1).max()]
    rows, shares = rows[each, order], shares[each, order]
    # An empty slot repeats a used row, so that it bars no row from being offered.
    return Mixtures(np.where(shares > 0, rows, rows[:, :1]), shares)


def _sketch(X: Array, random: np.random.Generator) -> tuple[Indices, Array]:
    """Keep a bounded number of rows, and of leading directions."""
    rows = np.sort(random.permutation(len(X))[:_SKETCH_ROWS])
    X = X[rows]
    if X.shape[1] > 1.5 * _SKETCH_COLUMNS:
        probes = random.standard_normal((len(X), _SKETCH_COLUMNS))
        X = X @ np.linalg.qr(X.T @ (X @ (X.T @ probes)))[0]
    return rows, X


def _restart(X: Array, count: int, random: np.random.Generator) -> Fit:
    """Start from a few rows too many, spread as greedy k-means++ spreads them."""
    sizes = np.einsum("nd,nd->n", X, X)
    chosen, nearest = [], sizes + np.finfo(float).tiny
    for _ in range(count + _N_SPARE):
        offered = random.choice(len(X), size=4, p=normalise(nearest))
        distances = sizes + sizes[offered, None] - 2 * X[offered] @ X.T
        distances = distances.clip(np.finfo(float).tiny, nearest)
        best = distances.sum(axis=1).argmin()
        chosen.append(offered[best])
        nearest = distances[best]
    return _whittle(X, Mixtures.of_single(np.array(chosen)), count)


def _swap(X: Array, fit: Fit) -> Fit:
    """Move the weakest archetype to the row that is fitted worst, which may be a rare extreme."""
    newcomer = Mixtures.of_single(np.array([fit.errors.argmax()]))
    return _trial(X, Mixtures.stack([_without_weakest(X, fit), newcomer]))


def _whittle(X: Array, mixtures: Mixtures, count: int) -> Fit:
    """Descend while dropping spare archetypes, which finds good optima far more often."""
    n_sweeps = 8
    while len(mixtures.rows) > count:
        mixtures = _without_weakest(X, descend(X, mixtures, n_sweeps, 1e-3))
        n_sweeps = 4
    return _trial(X, mixtures)


def _trial(X: Array, mixtures: Mixtures) -> Fit:
    # In many directions, local optima lie close together and take longer to tell apart.
    n_sweeps, tol = (36, 2e-4) if X.shape[1] >= 96 else (12, 1e-3)
    return descend(X, mixtures, n_sweeps, tol)


def _without_weakest(X: Array, fit: Fit) -> Mixtures:
    """Drop the archetype that the others can best stand in for."""
    vertices = fit.mixtures.of(X)
    others = [np.delete(np.arange(len(vertices)), j) for j in range(len(vertices))]
    gram = vertices @ vertices.T
    hessians = np.stack([gram[np.ix_(rest, rest)] for rest in others])
    stand_ins = minimise_quadratic(hessians, np.take_along_axis(gram, np.array(others), axis=1))
    gaps = vertices - (stand_ins[:, None, :] @ vertices[others])[:, 0]
    missed = (gaps**2).sum(axis=1) * (fit.weights**2).sum(axis=0)
    return fit.mixtures[others[missed.argmin()]]


def _finish(X: Array, sketch_rows: Indices, sketch: Array, starts: list[Fit]) -> Mixtures:
    best = min(starts, key=lambda fit: fit.errors.sum())
    count = len(best.mixtures.rows)
    if count >= len(X):
        return Mixtures.of_single(np.arange(len(X)))
    while count > 1 and (swapped := _swap(sketch, best)).errors.sum() < 0.999 * best.errors.sum():
        best = swapped
    best = descend(sketch, best.mixtures, 150, 3e-5)
    return descend(X, best.mixtures.renumbered(sketch_rows), 200, 1e-4).mixtures
