"""Find the samples that are far from their nearest neighbours."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rieaa._inputs.outliers.jumps import beyond_any_jump
from rieaa._inputs.outliers.survey import MAX_SUBSAMPLE_SIZE, Survey
from rieaa._numerics.arrays import Array, Indices, Mask, slices, squared_distances

# Beside a subsample, every sample is examined that lies this many typical radii from the median.
_EXAMINED_RADII = 2
# A far sample is kept if it has a neighbour within this share of its distance from the median.
_SUPPORTING_SHARE = 2 / 3


class Isolated(NamedTuple):
    """Masks of the samples that nothing supports, and of all that lie far from the rest."""

    unsupported: Mask
    far: Mask


def find_isolated(survey: Survey) -> Isolated:
    """Find the samples that lie beyond a jump in the distances to the nearest neighbour."""
    n_samples = len(survey.table)
    examined, gaps = _distances_to_neighbours(survey)
    isolated = examined[beyond_any_jump(gaps[examined])]
    can_mislead = gaps[isolated] > survey.typical_radius
    is_repeated = survey.n_copies[isolated] >= 2
    isolated = isolated[can_mislead & ~is_repeated & ~survey.in_rare_class[isolated]]

    # Without a jump between a sample and the median, it is on a trail that leads out of the data.
    far = np.zeros(n_samples, dtype=bool)
    far[np.intersect1d(isolated, beyond_any_jump(survey.radii))] = True

    alone = isolated[gaps[isolated] > _SUPPORTING_SHARE * survey.radii[isolated]]
    unsupported = np.zeros(n_samples, dtype=bool)
    unsupported[alone] = True
    return Isolated(unsupported, far)


def _distances_to_neighbours(survey: Survey) -> tuple[Indices, Array]:
    """Return the samples that were examined, and each sample's distance to its nearest neighbour.

    Neighbours are sought in a subsample and among the outermost samples, which bounds the cost.
    The distance is 0 for a sample that was not examined.
    """
    table = survey.table
    candidates = survey.subsample
    outer = np.flatnonzero(survey.radii > _EXAMINED_RADII * survey.typical_radius)
    examined = np.union1d(candidates, outer)

    neighbours = _coordinates(survey, candidates)
    distances = np.zeros(len(table))
    for part in slices(len(examined), min(table.chunk_size, MAX_SUBSAMPLE_SIZE)):
        samples = examined[part]
        squares = squared_distances(_coordinates(survey, samples), neighbours)
        squares[samples[:, None] == candidates] = np.inf
        distances[samples] = np.sqrt(squares.min(axis=1))
    return examined, distances


def _coordinates(survey: Survey, samples: Indices) -> Array:
    """Return centred samples with their binary features at 0, as those are never errors."""
    centred = survey.centre_in_place(survey.table.read(samples))
    centred[:, survey.is_binary] = 0
    return centred
