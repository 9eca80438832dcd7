"""The projection onto a principal tree: the nearest of its points to each sample.

Each edge is tabulated at evenly spaced *knots*. A *position* on an edge counts the knots from its
inner end. The search is first made on straight chords between knots, and is then refined on a cubic
through the four knots around the result.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from rieaa._numerics.arrays import CACHED_VALUES, Array, Indices, Mask, as_compiled_type, slices
from rieaa._parts.tree import Tree

# With this many segments between its knots, the cubics follow an edge to about six digits.
_N_SEGMENTS = 64
# A chord spans this many segments, which is enough to tell where to look.
_SEGMENTS_PER_CHORD = 2
# Chords cut corners, so they may prefer the wrong one of two edges that part slowly. So this many
# of the nearest edges are refined.
_N_REFINED_EDGES = 2
# The guess at a missing value only settles what the observed values leave open.
_GUESS_WEIGHT = 1e-9
# Batches of fewer samples than this would spend their time in Python, or on reading the chords.
_MIN_BATCH_SIZE = 64
# Keeps a division defined where an edge has no length, or is clipped in every feature.
_TINY = 1e-100


class TreeProjection:
    """A table of the tree's points, so that projecting a sample needs no pass through the flow.

    Parameters
    ----------
    tree : Tree
        How the edges are joined.
    decode : callable
        Maps weights of shape (n_points, n_archetypes) to points of shape (n_points, n_features).
    limits : ndarray that broadcasts to (2, n_features)
        The points are clipped to this minimum and maximum before they are compared with samples.
    """

    def __init__(self, tree: Tree, decode: Callable[[Array], Array], limits: Array) -> None:
        times = np.linspace(0, 1, _N_SEGMENTS + 1)
        n_edges = len(tree.parents)
        knots = np.stack([decode(tree.weights(np.array(edge), times)) for edge in range(n_edges)])
        # Squared distances lose digits far from the origin, so everything is centred.
        self._centre = knots[:, 0].mean(axis=0)
        self._knots = as_compiled_type(knots - self._centre)
        self._limits = as_compiled_type(limits - self._centre)

        chord_ends = self._knots[:, ::_SEGMENTS_PER_CHORD].clip(*self._limits)
        starts = np.concatenate(chord_ends[:, :-1])
        chords = np.concatenate(np.diff(chord_ends, axis=1))
        self._n_chords = len(chords)
        # These are stacked so that two matrix products give every term of the squared distances.
        self._linear_terms = np.vstack([starts, chords]).T
        self._quadratic_terms = np.vstack([starts * starts, starts * chords, chords * chords]).T
        self._complete_quadratic = self._quadratic_terms.sum(axis=0)

    def __call__(self, X: Array, missing: Mask) -> tuple[Indices, Array]:
        """Return each sample's edge, and its time on that edge, from 0 to 1.

        Where values are ``missing``, X holds guesses.
        """
        values_per_sample = max(self._n_chords, X.shape[1])
        batch_size = max(CACHED_VALUES // values_per_sample, _MIN_BATCH_SIZE)
        edges = np.empty(len(X), dtype=np.intp)
        times = np.empty(len(X))
        for batch in slices(len(X), batch_size):
            edges[batch], times[batch] = self._project(X[batch] - self._centre, missing[batch])
        return edges, times

    def _project(self, X: Array, missing: Mask) -> tuple[Indices, Array]:
        """Project one batch of centred samples."""
        X = as_compiled_type(X)
        value_weights = as_compiled_type(np.where(missing, _GUESS_WEIGHT, 1.0))
        rough_errors, rough_positions = self._search_chords(X, value_weights)
        candidates = rough_errors.argsort(axis=1, kind="stable")[:, :_N_REFINED_EDGES].T

        each = np.arange(len(X))
        errors = np.empty(candidates.shape)
        positions = np.empty(candidates.shape)
        for rank, edges in enumerate(candidates):
            starts = rough_positions[each, edges]
            errors[rank], positions[rank] = self._refine(X, value_weights, edges, starts)
        best = errors.argmin(axis=0)
        return candidates[best, each], positions[best, each] / _N_SEGMENTS

    def _search_chords(self, X: Array, value_weights: Array) -> tuple[Array, Array]:
        """Return each sample's least squared error on each edge, less its own squared norm.

        Also return the positions of those errors. Both have the shape (n_samples, n_edges).
        """
        linear = (value_weights * X) @ self._linear_terms
        quadratic = np.tile(self._complete_quadratic, (len(X), 1))
        is_incomplete = (value_weights < 1).any(axis=1)
        quadratic[is_incomplete] = value_weights[is_incomplete] @ self._quadratic_terms
        sample_dot_start, sample_dot_chord = np.split(linear, 2, axis=1)
        start_dot_start, start_dot_chord, chord_dot_chord = np.split(quadratic, 3, axis=1)

        along = sample_dot_chord - start_dot_chord
        fractions = (along / (chord_dot_chord + _TINY)).clip(0, 1)
        errors_at_start = start_dot_start - 2 * sample_dot_start
        errors = errors_at_start + fractions * (fractions * chord_dot_chord - 2 * along)

        by_edge = (len(X), len(self._knots), -1)
        errors = errors.reshape(by_edge)
        best_chords = errors.argmin(axis=2, keepdims=True)
        best_errors = np.take_along_axis(errors, best_chords, axis=2)
        best_fractions = np.take_along_axis(fractions.reshape(by_edge), best_chords, axis=2)
        positions = _SEGMENTS_PER_CHORD * (best_chords + best_fractions)
        return best_errors[..., 0], positions[..., 0]

    def _refine(
        self, X: Array, value_weights: Array, edges: Indices, positions: Array
    ) -> tuple[Array, Array]:
        """Run Newton's method on the cubic through the four knots around each position.

        Return each sample's least squared error, and its position.
        """
        from rieaa._numerics.cubics import nearest_positions

        first_knots = (positions.astype(np.intp) - 1).clip(0, _N_SEGMENTS - 3)
        on_cubics = positions - first_knots
        errors = np.empty(len(X))
        all_knots = self._knots.reshape(-1, X.shape[1])
        first_rows = edges * (_N_SEGMENTS + 1) + first_knots
        nearest_positions(all_knots, self._limits, X, value_weights, first_rows, on_cubics, errors)
        return errors, first_knots + on_cubics
