"""How the paths of series are measured."""

import numpy as np
from scipy.spatial.distance import cdist


def pairs_of_one_class(y, n_pairs):
    """Draw pairs of different samples that have the same label."""
    rng = np.random.default_rng(0)
    is_pair = (y[:, None] == y) & ~np.eye(len(y), dtype=bool)
    firsts = rng.choice(np.flatnonzero(is_pair.any(axis=1)), n_pairs)
    seconds = [rng.choice(np.flatnonzero(is_pair[first])) for first in firsts]
    return firsts, np.array(seconds)


def midpoints(model, starts, ends):
    """Return the middle of each geodesic, in the pullback metric."""
    pairs = zip(starts, ends, strict=True)
    return np.stack([model.geodesic(start, end, 3, iso=False)[1] for start, end in pairs])


def distance_from_data(points, X):
    """Return the mean distance from each point to its nearest sample."""
    return cdist(points, X).min(axis=1).mean()


def roughness(series):
    """Return the root mean square of the second differences."""
    return np.sqrt(np.square(np.diff(series, n=2)).mean())


def true_middles(peaks, firsts, seconds):
    """Draw the peaks of ``make_moving_peaks`` halfway between those of two series."""
    places = (peaks.places[firsts] + peaks.places[seconds]) / 2
    heights = (peaks.heights[firsts] + peaks.heights[seconds]) / 2
    bells = np.exp(-0.5 * np.square((peaks.times - places[:, :, None]) / peaks.width))
    return (heights[:, :, None] * bells).sum(axis=1)
