"""Notice new samples that lie far outside the training data, as they do in another unit.

The training data are described by their *box*, which is the range of each feature. Every call of
a fitted model comes through here, so the check reads a bounded number of samples.
"""

from __future__ import annotations

import numpy as np

from rieaa._inputs.table import Matrix, dense, samples_per_read
from rieaa._numerics.arrays import Array, evenly_spaced

# A sample is far if its distance from the box is over this share of the box's diagonal. More would
# miss a factor of 10 in many tables, and less would question the tails of sound data.
_FAR_DISTANCE = 0.5
# At most this many samples stand for a batch.
_SUBSAMPLE_SIZE = 64

OVERFLOW_MESSAGE = "Some rows are so large that the computation overflows on them."


def farthest_feature(X: Matrix, ranges: Array) -> int | None:
    """Return the feature that is most to blame if at least half of X is far, and otherwise None.

    ``ranges`` holds the training minimum and maximum of each feature, as two rows. Samples
    whose squared distance overflows are refused, as their projection would be.
    """
    n_read = min(_SUBSAMPLE_SIZE, samples_per_read(X.shape[1]))
    if X.shape[0] > n_read:
        X = X[evenly_spaced(X.shape[0], n_read)]
    samples = X if isinstance(X, np.ndarray) else dense(X)
    low = ranges[0]
    high = ranges[1]
    # fmax puts a missing value inside the box.
    distances = np.fmax(np.maximum(low - samples, samples - high), 0)
    widths = high - low
    limit = _FAR_DISTANCE**2 * np.vdot(widths, widths)
    total = np.vdot(distances, distances)
    # Usually not even all the samples together reach the limit. Constant data have no scale.
    if total <= limit or limit == 0:
        return None
    if np.isinf(total):
        raise ValueError(OVERFLOW_MESSAGE)
    is_far = np.einsum("nd,nd->n", distances, distances) > limit
    if 2 * is_far.sum() < len(is_far):
        return None
    return int(np.bincount(distances[is_far].argmax(axis=1)).argmax())
