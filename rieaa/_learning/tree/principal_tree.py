"""A principal tree: smooth edges between forks and tips, fitted to the samples by likelihood.

It extends a principal curve (Hastie and Stuetzle 1989) to branches. A sample is taken for a point
of an edge plus Gaussian noise. ``graph`` makes a first guess, ``mixture`` improves the edges, and
this module merges forks that cannot be told apart, and decides where the arms end.

An *arm* is an edge that ends at a tip, and a *stem* is an edge between two forks.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rieaa._learning.tree.graph import paths_to_tips
from rieaa._learning.tree.mixture import TreeMixture
from rieaa._learning.tree.polylines import path_length, resample
from rieaa._numerics.arrays import Array, Indices, Mask, squared_distances
from rieaa._parts.tree import Tree

# The knots on each edge of the result. More follow a bend better, and slow the search for the
# nearest one.
_N_KNOTS = 40
# This fraction of the longest edge is added to every length, because ``Tree`` divides by them.
_MIN_LENGTH_FRACTION = 1e-6

# A sample is off the paths if its squared distance passes the first of these quantiles by this
# many times the step to the second. Both lie within the noise, whatever its dimension.
_NOISE_QUANTILES = (0.4, 0.6)
_MAX_QUANTILE_STEPS = 6
# With little noise, the paths' own error matters more. So a sample may always lie this fraction of
# the data's root mean square radius away.
_MIN_TOLERANCE_FRACTION = 1 / 4

# Arms that leave one fork overlap there, which splits it into several forks. Those lie up to this
# many standard deviations of the noise apart, plus the fraction of an arm by which the graph's
# paths cut corners. Larger values merge forks that are really distinct.
_STEM_STANDARD_DEVIATIONS = 5.0
_STEM_FRACTION_OF_ARM = 0.1


@dataclass(frozen=True)
class PrincipalTree:
    """Evenly spaced ``knots`` of shape (n_edges, n_knots, n_features), joined as in ``Tree``."""

    parents: Indices
    knots: Array

    @property
    def tree(self) -> Tree:
        """How the edges are joined, and how long they are."""
        lengths = np.array([path_length(edge) for edge in self.knots])
        min_length = _MIN_LENGTH_FRACTION * (lengths.max() or 1.0)
        return Tree(self.parents, lengths + min_length)

    def points(self, edges: Indices, times: Array) -> Array:
        """Return the points on these edges, at times from 0 (the inner end) to 1 (the outer).

        At later times an edge goes straight on, in the direction from its inner end to its outer.
        """
        n_segments = self.knots.shape[1] - 1
        positions = times.clip(max=1) * n_segments
        before = np.minimum(positions.astype(np.intp), n_segments - 1)
        progress = (positions - before)[:, None]
        starts = self.knots[edges, before]
        ends = self.knots[edges, before + 1]
        points = (1 - progress) * starts + progress * ends
        is_beyond = times > 1
        chords = self.knots[:, -1] - self.knots[:, 0]
        points[is_beyond] += (times[is_beyond, None] - 1) * chords[edges[is_beyond]]
        return points

    def nearest(self, X: Array) -> tuple[Indices, Array]:
        """Return the edge and the time of each sample's nearest knot."""
        _, n_knots, n_features = self.knots.shape
        knots = self.knots.reshape(-1, n_features)
        # The distances lose digits far from the origin, so it is moved onto the tree.
        nearest = squared_distances(X - knots[0], knots - knots[0]).argmin(axis=1)
        edges, positions = np.divmod(nearest, n_knots)
        return edges, positions / (n_knots - 1)


def fit_principal_tree(
    X: Array, directions: Array, n_tips: int, known_tips: Array
) -> PrincipalTree:
    """Fit a principal tree.

    Parameters
    ----------
    X : ndarray of shape (n_samples, n_features)
        The samples.
    directions : ndarray of shape (n_components, n_features)
        The leading principal components. Distances are measured along these only.
    n_tips : int
        The number of tips.
    known_tips : ndarray of shape (n_known, n_features)
        Where the first arms must end. The other tips are learned.
    """
    centre = X.mean(axis=0)
    X = X - centre
    scale = np.sqrt(np.square(X @ directions.T).mean())
    reduction = directions.T / (scale or 1.0)
    reduced = (X @ reduction).astype(np.float32)
    reduced_tips = (known_tips - centre) @ reduction

    parents, paths = paths_to_tips(reduced, n_tips, reduced_tips)
    is_near = _near_paths(reduced, paths)
    mixture = _fit_and_merge_forks(reduced[is_near], parents, paths)

    paths = [path + centre for path in mixture.paths_for(X[is_near])]
    for tip in range(n_tips):
        if tip < len(known_tips):
            paths[tip] = _lead_to(paths[tip], known_tips[tip])
        else:
            paths[tip] = resample(paths[tip], _N_KNOTS, mixture.occupied_fraction(tip))
    knots = np.stack([resample(path, _N_KNOTS) for path in paths])
    return PrincipalTree(mixture.knots.parents, knots)


def _near_paths(X: np.ndarray, paths: list[Array]) -> Mask:
    """Mark the centred samples that lie near a path.

    The others form branches that no path enters. An arm would run out to one and double back.
    """
    points = np.vstack(paths).astype(np.float32)
    distances = squared_distances(X, points).min(axis=1)
    lower, upper = np.quantile(distances, _NOISE_QUANTILES)
    tolerance_for_noise = _MAX_QUANTILE_STEPS * (upper - lower)
    min_tolerance = _MIN_TOLERANCE_FRACTION**2 * np.square(X).sum(axis=1).mean()
    return distances <= lower + max(tolerance_for_noise, min_tolerance)


def _fit_and_merge_forks(X: np.ndarray, parents: Indices, paths: list[Array]) -> TreeMixture:
    """Fit the edges, and fit them again whenever close forks have been merged."""
    while True:
        mixture = TreeMixture.fit(X, parents, paths)
        parents, paths = _merge_close_forks(parents, mixture.paths, _min_stem_length(mixture))
        if len(paths) == len(mixture.paths):
            return mixture.improved(X)


def _min_stem_length(mixture: TreeMixture) -> float:
    """Return the distance within which two forks cannot be told apart."""
    noise_std = mixture.assignment.mean_variance**0.5
    length_per_tip = sum(path_length(path) for path in mixture.paths) / mixture.knots.n_tips
    return _STEM_STANDARD_DEVIATIONS * noise_std + _STEM_FRACTION_OF_ARM * length_per_tip


def _merge_close_forks(
    parents: Indices, paths: list[Array], min_length: float
) -> tuple[Indices, list[Array]]:
    """Remove the stems that are shorter than ``min_length``, the shortest first."""
    n_tips = int(parents.min())
    while len(paths) > n_tips:
        stem_lengths = [path_length(path) for path in paths[n_tips:]]
        if min(stem_lengths) >= min_length:
            break
        shortest = n_tips + int(np.argmin(stem_lengths))
        parents, paths = _remove_stem(parents, paths, shortest)
    return parents, paths


def _remove_stem(parents: Indices, paths: list[Array], stem: int) -> tuple[Indices, list[Array]]:
    """Merge the two forks at the ends of a stem, halfway between them."""
    # An edge has the number of its outer node.
    outer_fork = stem
    inner_fork = parents[stem]
    _, middle, _ = resample(paths[stem], 3)

    paths = list(paths)
    for edge, parent in enumerate(parents):
        if parent in (outer_fork, inner_fork):
            paths[edge] = np.vstack([middle, paths[edge][1:]])
        elif edge == inner_fork:
            paths[edge] = np.vstack([paths[edge][:-1], middle])
    del paths[stem]

    parents = np.where(parents == outer_fork, inner_fork, parents)
    parents = np.delete(parents, stem)
    parents[parents > outer_fork] -= 1
    return parents, paths


def _lead_to(arm: Array, tip: Array) -> Array:
    """Leave an arm a little before it comes nearest to a tip, and go straight there."""
    nearest = int(np.square(arm - tip).sum(axis=1).argmin())
    n_kept = max(nearest - 1, 1)
    return np.vstack([arm[:n_kept], tip])
