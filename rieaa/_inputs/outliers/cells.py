"""Find the cells that should count as missing: no-data codes such as −9999, and typos."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse, stats

from rieaa._inputs.outliers.codes import is_conventional
from rieaa._inputs.outliers.jumps import beyond_jumps
from rieaa._inputs.outliers.survey import MAX_ERROR_SHARE, Survey, n_samples_to_hold
from rieaa._inputs.table import Table
from rieaa._numerics.arrays import Array, Indices, Mask, evenly_spaced

# A code that occurs only once must lie this many typical radii beyond its feature's other values.
_LONE_CODE_RADII = 3
# A code differs from the other values by at least this share of itself. Otherwise the feature
# merely has an offset that looks like a code, such as a million.
_MIN_RELATIVE_DISTANCE = 0.01
# In a feature with at most this many values, a repeated one is a level, and not a typo.
_MAX_LEVELS = 12
# Far values are a compact group if their standard deviation is below this multiple of the rest's.
_COMPACT_SPREAD = 1.5
# A link to the labels or to another feature is believed if chance would make one this rarely,
# anywhere in the table. A higher level would leave more errors in, and mask fewer real values.
_SIGNIFICANCE_LEVEL = 0.005
# One group of suspect cells adds at most a subsample's size over this to the rank-sum test.
_GROUPS_PER_SUBSAMPLE = 4


class Cells(NamedTuple):
    """Some cells of one feature. ``samples`` are indices into the table."""

    samples: Indices
    feature: int


class Typos(NamedTuple):
    """The ``cells`` that are typos, and a mask of the samples whose far cells may be real."""

    cells: list[Cells]
    doubtful: Mask


def find_codes(survey: Survey) -> list[Cells]:
    """Find conventional codes that lie further from a feature's other values than those span."""
    table = survey.table
    ends_in_code = is_conventional(survey.low) | is_conventional(survey.high)
    suspects = []
    for feature in np.flatnonzero(ends_in_code).tolist():
        samples = _samples_with_a_code(survey, table.column(feature))
        if len(samples) > 0:
            suspects.append(Cells(samples, feature))
    # Codes often come together, and must not support each other.
    return _without_support(table.without(as_matrix(table, suspects)), suspects)


def find_typos(survey: Survey) -> Typos:
    """Find far cells that nothing supports, in samples that are ordinary without them."""
    table = survey.table
    typos = []
    doubtful = np.zeros(len(table), dtype=bool)
    for samples, feature in _without_support(table, _far_cells(survey)):
        other_features = np.delete(survey.centre_in_place(table.read(samples)), feature, axis=1)
        samples = samples[np.linalg.norm(other_features, axis=1) <= survey.ordinary_radius]
        if _may_be_real(table.column(feature), samples, survey.median[feature]):
            doubtful[samples] = True
            continue
        samples = samples[~survey.in_rare_class[samples]]
        if len(samples) > 0:
            typos.append(Cells(samples, feature))
    return Typos(typos, doubtful)


def as_matrix(table: Table, groups: list[Cells]) -> sparse.csr_array:
    """Mark cells in a sparse boolean matrix of the shape of ``table.X``."""
    if not groups:
        return sparse.csr_array(table.X.shape, dtype=bool)
    rows = np.concatenate([table.positions[samples] for samples, _ in groups])
    columns = np.concatenate([np.full(len(samples), feature) for samples, feature in groups])
    return sparse.csr_array((np.ones(len(rows), dtype=bool), (rows, columns)), table.X.shape)


def _samples_with_a_code(survey: Survey, values: Array) -> Indices:
    """Return the samples in which one feature, which has these values, seems to hold a code."""
    none = np.empty(0, dtype=np.intp)
    is_code = is_conventional(values)
    others = values[~is_code & ~np.isnan(values)]
    if len(others) == 0:
        return none
    span = np.ptp(others)
    distances = np.maximum(others.min() - values, values - others.max())
    is_code &= (distances > span) & (distances > _MIN_RELATIVE_DISTANCE * np.abs(values))
    # A single 99 in a faint pixel is chance, and a feature of 0 and 99 is an indicator.
    is_repeated = survey.n_copies[is_code].sum() > 1 and span > 0
    is_very_far = (distances[is_code] > _LONE_CODE_RADII * survey.typical_radius).any()
    return np.flatnonzero(is_code) if is_repeated or is_very_far else none


def _far_cells(survey: Survey) -> list[Cells]:
    """List the groups of cells that lie beyond a jump in their distances from the median."""
    largest_distances = np.maximum(survey.high - survey.median, survey.median - survey.low)
    can_mislead = (largest_distances > survey.typical_radius) & ~survey.is_binary
    far = []
    for feature in np.flatnonzero(can_mislead).tolist():
        values = survey.table.column(feature)
        distances = np.nan_to_num(np.abs(values - survey.median[feature]))
        for samples in beyond_jumps(distances):
            samples = samples[distances[samples] > survey.typical_radius]
            if len(samples) > 0 and not _is_level(values, samples, survey.n_copies):
                far.append(Cells(samples, feature))
    return far


def _is_level(values: Array, samples: Indices, n_copies: Array) -> bool:
    """Tell whether these samples repeat a value of a feature that has only a few."""
    is_repeated = n_copies[samples].sum() > len(np.unique(values[samples]))
    return is_repeated and len(np.unique(values[~np.isnan(values)])) <= _MAX_LEVELS


def _may_be_real(values: Array, samples: Indices, median: float) -> bool:
    """Tell whether a feature's far values are too many, or too close together, to be typos."""
    far_values = values[samples]
    # One or two values, however often they are repeated, look like codes.
    if len(np.unique(far_values)) <= 2:
        return False
    if len(samples) > MAX_ERROR_SHARE * len(values):
        return True
    distances = np.abs(values - median)
    near_values = values[distances < distances[samples].min()]
    return far_values.std() < _COMPACT_SPREAD * near_values.std()


def _without_support(table: Table, suspects: list[Cells]) -> list[Cells]:
    """Keep the groups of cells whose samples are like the rest, in labels and other features.

    The p-values get Bonferroni's correction for the numbers of groups, classes and features.
    """
    if not suspects:
        return []
    p_values = np.minimum(_label_p_values(table, suspects), _feature_p_values(table, suspects))
    unsupported = p_values * len(suspects) >= _SIGNIFICANCE_LEVEL
    return [suspects[index] for index in np.flatnonzero(unsupported)]


def _label_p_values(table: Table, suspects: list[Cells]) -> Array:
    """Test whether any class is over-represented in each group, by the hypergeometric law."""
    class_sizes = np.bincount(table.classes)
    p_values = np.empty(len(suspects))
    for index, (samples, _) in enumerate(suspects):
        counts = np.bincount(table.classes[samples], minlength=len(class_sizes))
        by_class = stats.hypergeom.sf(counts - 1, len(table), class_sizes, len(samples))
        p_values[index] = by_class.min()
    return p_values * len(class_sizes)


def _feature_p_values(table: Table, suspects: list[Cells]) -> Array:
    """Test whether each group differs from the other samples in any other feature.

    This is the two-sided rank-sum test, which no single wild value can sway. SciPy's ``ranksums``
    would rank the samples again for each group.
    """
    tested = _samples_to_test(table, suspects)
    ranks = stats.rankdata(table.read(tested), axis=0, nan_policy="omit")
    middle_ranks = (np.isfinite(ranks).sum(axis=0) + 1) / 2
    # A missing value takes the middle rank.
    centred_ranks = np.nan_to_num(ranks - middle_ranks)

    z_scores = np.empty(len(suspects))
    for index, (samples, feature) in enumerate(suspects):
        in_group = np.isin(tested, samples)
        rank_sums = np.delete(centred_ranks[in_group].sum(axis=0), feature)
        share = in_group.mean()
        # The last term avoids a division by zero, if the group has all or none of the samples.
        variance = share * (1 - share) * len(tested) ** 3 / 12 + 1e-12
        z_scores[index] = np.abs(rank_sums).max(initial=0) / variance**0.5
    return 2 * stats.norm.sf(z_scores) * table.n_features


def _samples_to_test(table: Table, suspects: list[Cells]) -> Indices:
    """Return a subsample of the table, together with one of the suspect samples."""
    size = n_samples_to_hold(table)
    per_group = size // _GROUPS_PER_SUBSAMPLE
    from_groups = [samples[evenly_spaced(len(samples), per_group)] for samples, _ in suspects]
    suspect = np.unique(np.concatenate(from_groups))
    return np.union1d(evenly_spaced(len(table), size), suspect[evenly_spaced(len(suspect), size)])
