"""Ways to place samples, archetypes and paths in the plane of a picture."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d
from sklearn.neighbors import NearestNeighbors

from rieaa._numerics.arrays import Array
from rieaa._numerics.principal import principal_components

# A point is placed among this many samples. More give steadier paths, but can miss a rare group.
_N_NEIGHBOURS = 12
# A path has jumped if one step covers this share of the embedding's diagonal.
_MIN_JUMP = 0.12
# Between jumps, a path is smoothed with a standard deviation of this many of its points.
_SMOOTHING = 4


@dataclass(frozen=True)
class LinearPlane:
    """The plane of two features, or else that of the two leading principal components."""

    samples: Array
    centre: Array
    directions: Array
    axis_names: Sequence[Hashable]

    @classmethod
    def of(cls, X: Array, feature_names: Sequence[Hashable]) -> LinearPlane:
        """Find the plane of some samples."""
        if X.shape[1] == 2:
            return cls(X, np.zeros(2), np.eye(2), feature_names)
        centre = X.mean(axis=0)
        directions = principal_components(X - centre, 2).components.T
        names = ["principal direction 1", "principal direction 2"]
        return cls((X - centre) @ directions, centre, directions, names)

    def place(self, points: Array) -> Array:
        """Project points onto the plane."""
        return (points - self.centre) @ self.directions

    def place_paths(self, paths: list[Array]) -> tuple[list[Array], list[Array]]:
        """Return the paths in the plane, and their jumps, of which there are none."""
        return [self.place(path) for path in paths], []


class EmbeddedPlane:
    """A plane in which only the samples X have places. Other points join their neighbours."""

    axis_names = ("embedding 1", "embedding 2")

    def __init__(self, X: Array, places: Array) -> None:
        self.samples = places
        self.search = NearestNeighbors(n_neighbors=min(_N_NEIGHBOURS, len(X))).fit(X)

    def place(self, points: Array) -> Array:
        """Put each point at the most central of its neighbours.

        Their mean could lie in the empty space between two islands of the embedding.
        """
        places = self.samples[self.search.kneighbors(points, return_distance=False)]
        distances = np.linalg.norm(places[:, :, None] - places[:, None], axis=3)
        return places[np.arange(len(points)), distances.sum(axis=2).argmin(axis=1)]

    def place_paths(self, paths: list[Array]) -> tuple[list[Array], list[Array]]:
        """Return the smooth pieces of the paths, and the jumps that lead from one to the next."""
        min_jump = _MIN_JUMP * np.linalg.norm(np.ptp(self.samples, axis=0))
        pieces = []
        jumps = []
        for places in map(self.place, paths):
            steps = np.linalg.norm(np.diff(places, axis=0), axis=1)
            after_jumps = np.flatnonzero(steps > min_jump) + 1
            pieces += [_smoothed(piece) for piece in np.split(places, after_jumps)]
            jumps += [places[after - 1 : after + 1] for after in after_jumps]
        return pieces, jumps


def _smoothed(places: Array) -> Array:
    """Smooth a line, and keep its ends where they are."""
    chord = np.linspace(places[0], places[-1], len(places))
    # Mirrored through its ends, the line's deviation from its chord averages to 0 there.
    margin = 4 * _SMOOTHING
    mirrored = np.pad(places - chord, ((margin, margin), (0, 0)), "reflect", reflect_type="odd")
    return chord + gaussian_filter1d(mirrored, _SMOOTHING, axis=0)[margin:-margin]
