"""The projection onto a principal tree: the nearest of its points to each row."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from rieaa._numerics.arrays import Array, Indices, slices
from rieaa._numerics.tree import Tree

# The cubic through four of this many pieces' ends follows an edge to about six digits.
_N_PIECES, _N_NEWTON_STEPS = 64, 4
_TO_CUBIC = np.linalg.inv(np.vander(np.arange(4.0), increasing=True))
_DERIVATIVE = np.diag([1.0, 2.0, 3.0], 1)
# The guess at a missing value only settles what the observed entries leave open.
_GUESS_WEIGHT = 1e-9
_BLOCK_VALUES = 2**16


class TreeProjection:
    """A table of the tree's points, so that projecting a row needs no pass through the flow.

    ``decode`` turns weights into points, which count as held within the columns' ``limits``.
    """

    def __init__(self, tree: Tree, decode: Callable[[Array], Array], limits: Array) -> None:
        times = np.linspace(0, 1, _N_PIECES + 1)
        knots = np.stack(
            [decode(tree.weights(np.array(j), times)) for j in range(len(tree.parents))]
        )
        self.centre = knots[:, 0].mean(axis=0)
        self.knots, self.limits = knots - self.centre, limits - self.centre
        # Every other knot is enough to tell where to look.
        held = self.knots[:, ::2].clip(*self.limits)
        starts, chords = np.vstack(list(held[:, :-1])), np.vstack(list(np.diff(held, axis=1)))
        self.chords = np.vstack([starts, chords]).T
        self.products = np.vstack([starts * starts, starts * chords, chords * chords]).T

    def __call__(self, X: Array, missing: np.ndarray) -> tuple[Indices, Array]:
        """Return each row's edge, and how far out along it. X has its missing values guessed."""
        size = max(_BLOCK_VALUES // max(self.chords.shape[1] // 2, X.shape[1]), 16)
        found = [
            self._project(X[part] - self.centre, missing[part]) for part in slices(len(X), size)
        ]
        edges, times = map(np.concatenate, zip(*found, strict=True))
        return edges, times

    def _project(self, X: Array, missing: np.ndarray) -> tuple[Indices, Array]:
        counted = np.where(missing, _GUESS_WEIGHT, 1.0)
        errors, positions = self._on_chords(X, counted)
        # Chords cut corners, so they may take the wrong one of two edges that part slowly.
        edges = errors.argsort(axis=1, kind="stable")[:, :2].T
        each = np.arange(len(X))
        refined = [self._refined(X, counted, tried, positions[each, tried]) for tried in edges]
        errors, positions = map(np.stack, zip(*refined, strict=True))
        best = errors.argmin(axis=0)
        return edges[best, each], positions[best, each] / _N_PIECES

    def _on_chords(self, X: Array, counted: Array) -> tuple[Array, Array]:
        """Return each row's least error on each edge, up to a constant, and where that is."""
        with_starts, with_chords = np.split((counted * X) @ self.chords, 2, axis=1)
        sizes, overlaps, lengths = np.split(counted @ self.products, 3, axis=1)
        along = with_chords - overlaps
        shares = (along / (lengths + 1e-100)).clip(0, 1)
        errors = sizes - 2 * with_starts + shares * (shares * lengths - 2 * along)
        errors, shares = (part.reshape(len(X), len(self.knots), -1) for part in (errors, shares))
        pieces = errors.argmin(axis=2)[..., None]
        errors, shares = (np.take_along_axis(part, pieces, 2)[..., 0] for part in (errors, shares))
        return errors, 2 * (pieces[..., 0] + shares)

    def _refined(
        self, X: Array, counted: Array, edges: Indices, positions: Array
    ) -> tuple[Array, Array]:
        """Run Newton's method on the cubic through the four knots around each position."""
        first = (positions.astype(np.intp) - 1).clip(0, _N_PIECES - 3)
        cubics = _TO_CUBIC @ self.knots[edges[:, None], first[:, None] + np.arange(4)]
        at = best = positions - first
        least = np.full(len(X), np.inf)
        for _ in range(_N_NEWTON_STEPS):
            powers = np.vander(at, 4, increasing=True)
            slopes = powers @ _DERIVATIVE
            curve = np.stack([powers, slopes, slopes @ _DERIVATIVE], axis=1) @ cubics
            points, tangents, bends = curve.transpose(1, 0, 2)
            held = points.clip(*self.limits)
            misses, moving = held - X, counted * (held == points)
            errors = _dot(counted * misses, misses)
            best, least = np.where(errors < least, at, best), np.minimum(errors, least)
            pulls, speeds = moving * misses, _dot(moving * tangents, tangents)
            curvature = np.maximum(speeds + _dot(pulls, bends), speeds / 4) + 1e-100
            at = (at - _dot(pulls, tangents) / curvature).clip(0, 3)
        return least, first + best


def _dot(first: Array, second: Array) -> Array:
    return np.einsum("nd,nd->n", first, second)
