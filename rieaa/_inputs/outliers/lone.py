"""Find the samples that have an archetype to themselves, as a row of totals has."""

from __future__ import annotations

import numpy as np

from rieaa._inputs.table import Summary, Table
from rieaa._numerics.arrays import Array, Indices, squared_distances

# With fewer samples than this for each archetype, some are bound to have one to themselves.
_MIN_SAMPLES_PER_ARCHETYPE = 20
# A sample stands apart if no other is within this many times the samples' root mean square radius.
_LONE_RADII = 2


def find_lone_samples(table: Table, summary: Summary, archetypes: Array) -> Indices:
    """Return the rows of X that stand apart, and are the only ones nearest to their archetype."""
    if len(table) < _MIN_SAMPLES_PER_ARCHETYPE * len(archetypes):
        return np.empty(0, dtype=np.intp)
    centred = archetypes - summary.mean
    nearest = np.empty(len(table), dtype=np.intp)
    for part, chunk in table.chunks():
        nearest[part] = squared_distances(chunk - summary.mean, centred).argmin(axis=1)
    is_alone = np.bincount(nearest)[nearest] == 1
    is_single = table.sample_weight <= np.median(table.sample_weight)
    suspects = np.flatnonzero(is_alone & is_single).tolist()
    lone = [index for index in suspects if _stands_apart(table, summary, index)]
    return np.sort(table.positions[lone])


def _stands_apart(table: Table, summary: Summary, index: int) -> bool:
    """Tell a distant sample from an ordinary one that happens to have a spare archetype."""
    sample = table.read(np.array([index]))
    reach = _LONE_RADII**2 * summary.variances.sum()
    squares = (np.square(chunk - sample).sum(axis=1) for _, chunk in table.chunks())
    return sum(np.count_nonzero(part <= reach) for part in squares) == 1
