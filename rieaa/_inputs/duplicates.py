"""Merge equal samples, and put the distinct ones in an order that does not depend on that of X.

``np.unique(X, axis=0)`` would need a dense copy of X, and takes no two NaN for equal.
"""

from __future__ import annotations

import hashlib
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from rieaa._inputs.table import Table
from rieaa._numerics.arrays import Array, Indices

# While samples are sorted, NaN stands at this share of its feature's range. Real values are
# unlikely to lie exactly there.
_MISSING_AT = 0.7390851332151607


def merge_duplicates(table: Table) -> tuple[Table, Indices]:
    """Merge the samples that have the same features and class, and add up their weights.

    The result is sorted along a fixed direction, so a change of unit or offset keeps its order.

    Returns
    -------
    distinct : Table
        The distinct samples.
    merged_into : ndarray of shape (n_samples,)
        The index in ``distinct`` of each given sample.
    """
    _, ranks, n_with_rank = np.unique(_sort_keys(table), return_inverse=True, return_counts=True)
    # Different samples can have the same key, so those that share one are hashed.
    tied = np.flatnonzero(n_with_rank[ranks] > 1)
    hashes = np.zeros(len(table), dtype=np.uint64)
    for part, chunk in table[tied].chunks():
        hashes[tied[part]] = _hashes(chunk)

    order = np.lexsort((table.classes, hashes, ranks))
    is_first_copy = np.zeros(len(table), dtype=bool)
    is_first_copy[0] = True
    for key in (ranks, hashes, table.classes):
        is_first_copy[1:] |= np.diff(key[order]) != 0

    merged_into = np.empty(len(table), dtype=np.intp)
    merged_into[order] = is_first_copy.cumsum() - 1
    sample_weight = np.asarray(np.bincount(merged_into, table.sample_weight), dtype=np.float64)
    return replace(table[order[is_first_copy]], sample_weight=sample_weight), merged_into


def _sort_keys(table: Table) -> Array:
    """Return each sample's coordinate along a fixed random direction."""
    direction = np.random.default_rng(0).standard_normal(table.n_features) / table.n_features
    stand_ins = None
    keys = []
    for _, chunk in table.chunks():
        missing = np.isnan(chunk)
        if missing.any():
            # The ranges cost a pass over the table, which complete data do not need.
            if stand_ins is None:
                low, high = table.ranges()
                stand_ins = np.nan_to_num((1 - _MISSING_AT) * low + _MISSING_AT * high)
            np.copyto(chunk, stand_ins, where=missing)
        # A matrix product could round two equal samples differently.
        chunk *= direction
        keys.append(chunk.sum(axis=1))
    return np.concatenate(keys)


def _hashes(X: Array) -> NDArray[np.uint64]:
    """Hash the bytes of each sample."""
    # Equal values must have equal bytes. NaN has many bit patterns, and adding 0 turns −0 into 0.
    canonical = np.where(np.isnan(X), np.inf, X) + 0.0
    digests = [hashlib.blake2b(sample.tobytes(), digest_size=8).digest() for sample in canonical]
    return np.frombuffer(b"".join(digests), dtype="<u8")
