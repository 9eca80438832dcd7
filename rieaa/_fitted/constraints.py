"""Bounds and linear relations that all training samples obey, and that imputed ones should too."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rieaa._numerics.arrays import Array, Mask
from rieaa._parts.factors import Factors

# Stands for no bound, because stored arrays must be finite.
_UNBOUNDED = 1e300

# A combination of standardised features is constant if its standard deviation is below this. That
# allows for percentages that were rounded.
_MAX_SLACK = 2e-3
# Errors are divided by the slack, so even an exact relation gets this much.
_MIN_SLACK = 1e-7
# Few samples obey relations by chance. So a search needs this many more samples than it has free
# coefficients.
_MIN_SPARE_SAMPLES = 10
# A feature that is nearly always zero can agree with another one by chance. To take part, it must
# differ from its median in this many samples.
_MIN_VARYING_SAMPLES = 5
# The search costs the cube of the number of features, so it is skipped beyond this many.
_MAX_RELATED_FEATURES = 256
# How often a sample's relations are solved, each time with more values held at their bounds.
_MAX_ROUNDS = 8
# A new sample can break a relation in which its missing feature has only a tiny part. So relations
# are ignored if they ask for a move of more than this many of the feature's ranges.
_MAX_MOVE = 2


@dataclass(frozen=True)
class Constraints:
    """Each feature's bounds, and the relations ``relations @ x = totals``.

    Attributes
    ----------
    bounds : ndarray of shape (2, n_features)
        The lower and the upper bounds.
    relations : ndarray of shape (n_relations, n_features)
        The combinations of features that are constant.
    totals : ndarray of shape (n_relations,)
        Their values.
    slack : ndarray of shape (n_relations,)
        Their largest errors among the training samples.
    """

    bounds: Array
    relations: Array
    totals: Array
    slack: Array

    @classmethod
    def of(cls, X: Array, ranges: Array) -> Constraints:
        """Find the constraints of distinct samples, which may have missing values.

        An end of a feature's range is a bound if values pile up there, as pixels and ratings do.
        Otherwise a non-negative feature is only kept from turning negative.
        """
        lower = np.where(ranges[0] >= 0, 0, -_UNBOUNDED)
        upper = np.full_like(lower, _UNBOUNDED)
        bounds = np.where(piled_up_ends(X, ranges), ranges, [lower, upper])
        is_complete = ~np.isnan(X).any(axis=1)
        relations, totals, slack = _exact_relations(X[is_complete])
        return cls(bounds, relations, totals, slack)

    def enforce(self, filled: Array, missing: Mask, beyond_range: Mask, factors: Factors) -> Array:
        """Move the imputed values as little as possible, so that the constraints hold.

        Parameters
        ----------
        filled : ndarray of shape (n_samples, n_features)
            The imputed samples. They may be overwritten.
        missing : ndarray of shape (n_samples, n_features)
            Marks the values that were imputed.
        beyond_range : ndarray of shape (n_samples,)
            Marks the samples whose observed values lie beyond the training range.
        factors : Factors
            Gives each feature's range, and its noise, which is the unit of its move.
        """
        lower, upper = self._bounds_by_sample(filled, missing, beyond_range)
        if len(self.relations):
            moved = filled.copy()
            for i, sample in enumerate(moved):
                self._enforce_relations(sample, missing[i], lower[i], upper[i], factors.noise)
            is_plausible = _is_plausible_move(filled, moved, factors.ranges)
            filled[is_plausible] = moved[is_plausible]
        return np.where(missing, filled.clip(lower, upper), filled)

    def _bounds_by_sample(
        self, filled: Array, missing: Mask, beyond_range: Mask
    ) -> tuple[Array, Array]:
        """Return the lower and the upper bound of every value.

        A sample beyond the training range is only kept non-negative, and not even that if one of
        its observed values is negative where no training sample was.
        """
        lower = np.tile(self.bounds[0], (len(filled), 1))
        upper = np.tile(self.bounds[1], (len(filled), 1))
        never_negative = self.bounds[0] >= 0
        has_negative = (~missing & never_negative & (filled < 0)).any(axis=1, keepdims=True)
        loose_lower = np.where(never_negative & ~has_negative, 0, -np.inf)
        lower[beyond_range] = loose_lower[beyond_range]
        upper[beyond_range] = np.inf
        return lower, upper

    def _enforce_relations(
        self, sample: Array, free: Mask, lower: Array, upper: Array, scale: Array
    ) -> None:
        """Move one sample's free values in place. A value that passes a bound stays at it."""
        for _ in range(_MAX_ROUNDS):
            # Ridge regression balances the errors, in slacks, against the move, in scales.
            effects = self.relations[:, free] * scale[free] / self.slack[:, None]
            errors = (self.totals - self.relations @ sample) / self.slack
            U, singular_values, Vt = np.linalg.svd(effects, full_matrices=False)
            move = errors @ U * singular_values / (singular_values**2 + 1) @ Vt
            sample[free] += scale[free] * move

            clipped = np.where(free, sample.clip(lower, upper), sample)
            hit_bound = clipped != sample
            sample[:] = clipped
            free = free & ~hit_bound
            if not hit_bound.any() or not free.any():
                return


def piled_up_ends(X: Array, ranges: Array) -> Mask:
    """Mark the ends of the features' ranges that several of these distinct samples have."""
    return np.stack([(end == X).sum(axis=0) > 1 for end in ranges])


def _is_plausible_move(X: Array, moved: Array, ranges: Array) -> Mask:
    """Mark the samples that moved little. One that lies beyond the ranges may move further."""
    widths = np.ptp(ranges, axis=0)
    widths[widths == 0] = np.inf
    excess = (np.abs(X - X.clip(*ranges)) / widths).max(axis=1)
    return (np.abs(moved - X) / widths).max(axis=1) <= _MAX_MOVE * (1 + excess)


def _exact_relations(X: Array) -> tuple[Array, Array, Array]:
    """Return the constant combinations of features, their values and their largest errors."""
    n_samples, n_features = X.shape
    if n_samples < _MIN_SPARE_SAMPLES:
        return np.empty((0, n_features)), np.empty(0), np.empty(0)
    mean = X.mean(axis=0)
    candidates = _candidate_relations(X, mean)
    errors = (X - mean) @ candidates.T
    is_exact = errors.std(axis=0) < _MAX_SLACK
    relations = candidates[is_exact]
    # Errors can have heavy tails, and too small a slack would move a value far to undo one.
    slack = np.abs(errors[:, is_exact]).max(axis=0)
    return relations, relations @ mean, slack.clip(min=_MIN_SLACK)


def _candidate_relations(X: Array, mean: Array) -> Array:
    """Return the principal components of the standardised features, or else only their total."""
    n_samples, n_features = X.shape
    std = X.std(axis=0)
    n_off_median = (np.median(X, axis=0) != X).sum(axis=0)
    varies = (np.ptp(X, axis=0) > 0) & (n_off_median >= _MIN_VARYING_SAMPLES)
    n_varying = varies.sum()
    if n_samples < n_varying + _MIN_SPARE_SAMPLES or n_varying > _MAX_RELATED_FEATURES:
        std_if_independent = np.linalg.norm(std) or 1.0
        return np.full((1, n_features), 1 / std_if_independent)

    standardised = (X - mean)[:, varies] / std[varies]
    _, eigenvectors = np.linalg.eigh(standardised.T @ standardised)
    candidates = np.zeros((n_varying, n_features))
    candidates[:, varies] = eigenvectors.T / std[varies]
    return candidates
