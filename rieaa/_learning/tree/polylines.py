"""Paths that run straight from each of their points to the next."""

from __future__ import annotations

import numpy as np

from rieaa._numerics.arrays import Array


def path_length(path: Array) -> float:
    """Return the length of a path of shape (n_points, n_features)."""
    return float(_segment_lengths(path).sum())


def resample(path: Array, n_points: int, fraction: float = 1.0) -> Array:
    """Return evenly spaced points along the first ``fraction`` of a path's length."""
    covered = np.r_[0, _segment_lengths(path).cumsum()]
    wanted = np.linspace(0, fraction * covered[-1], n_points)
    positions = np.interp(wanted, covered, np.arange(len(path)))
    before = positions.astype(np.intp)
    after = np.minimum(before + 1, len(path) - 1)
    progress = (positions - before)[:, None]
    return (1 - progress) * path[before] + progress * path[after]


def _segment_lengths(path: Array) -> Array:
    return np.linalg.norm(np.diff(path, axis=0), axis=1)
