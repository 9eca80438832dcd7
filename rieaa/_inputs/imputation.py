"""Impute the missing values of the training samples, from their observed values alone.

scikit-learn's ``KNNImputer`` and ``IterativeImputer`` need all of X as a dense array, and take no
sample weights.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from rieaa._inputs.limits import subsample_size
from rieaa._inputs.table import Summary, Table
from rieaa._numerics.arrays import Array, normalise, squared_distances, systematic_resample
from rieaa._numerics.principal import n_reliable_components, principal_components
from rieaa._parts.factors import Factors
from rieaa._parts.gaps import ShortGaps
from rieaa._parts.grid import Grid

# The factor model and the neighbours come from a subsample of at most this size.
_MAX_SUBSAMPLE_SIZE = 2048
# More iterations and more factors can describe the covariance better, and take longer.
_N_EM_ITERATIONS = 10
_MAX_FACTORS = 32
# More neighbours give a guess with less noise, but a less local one.
_N_NEIGHBOURS = 15
# A neighbour's weight falls to 0 slightly beyond the last one, so that not all weights can be 0.
_RELATIVE_MARGIN = 1.01
_ABSOLUTE_MARGIN = 1e-9


def with_missing_filled(table: Table, summary: Summary, grid: Grid | None) -> Table:
    """Return the table with a value for each missing one.

    It is guessed from the most similar samples, and then corrected by the features' covariance.
    The covariance alone would draw samples off their branch, and so move the tips of a tree.
    The short gaps of series are interpolated first.
    """
    imputer = _Imputer(table, summary, grid)
    values = []
    rows = []
    columns = []
    for part, chunk in table.chunks():
        missing = np.isnan(chunk)
        incomplete = missing.any(axis=1)
        values.append(imputer.complete(chunk[incomplete])[missing[incomplete]])
        samples, features = np.nonzero(missing)
        rows.append(table.positions[part][samples])
        columns.append(features)
    cells = (np.concatenate(rows), np.concatenate(columns))
    return replace(table, imputed=sparse.csr_array((np.concatenate(values), cells), table.X.shape))


class _Imputer:
    """A factor model and a complete subsample, both centred and scaled to unit mean variance."""

    def __init__(self, table: Table, summary: Summary, grid: Grid | None) -> None:
        self.summary = summary
        self.scale = summary.std
        self.zero_mean = np.zeros(table.n_features)
        size = min(subsample_size(table.n_features, _MAX_SUBSAMPLE_SIZE), len(table))
        observed = table.read(systematic_resample(table.sample_weight, size))
        self.short_gaps = ShortGaps.of(observed, grid)
        subsample = self._standardised(self._interpolated(observed))
        unit = summary.relative_spreads if grid is None else 1.0
        self.factors = self._fit_factors(subsample, unit)
        self.neighbours = self.factors.complete(subsample, self.zero_mean)

    def complete(self, X: Array) -> Array:
        """Return samples with their missing values filled, within the features' ranges."""
        X = self._standardised(self._interpolated(X))
        first_guess = self.factors.complete(X, self.zero_mean)
        filled = self.factors.complete(X, self._mean_of_neighbours(first_guess))
        return (filled * self.scale + self.summary.mean).clip(self.summary.low, self.summary.high)

    def _interpolated(self, X: Array) -> Array:
        return X if self.short_gaps is None else self.short_gaps.fill(X)

    def _standardised(self, X: Array) -> Array:
        return (X - self.summary.mean) / self.scale

    def _fit_factors(self, X: Array, unit: Array | float) -> Factors:
        """Fit by stochastic EM. Filling in means instead of draws would shrink the covariance."""
        ranges = self._standardised(np.stack([self.summary.low, self.summary.high]))
        rng = np.random.default_rng(0)
        filled = np.nan_to_num(X)
        # The factors are counted first, because EM writes chance correlations into the gaps.
        n_factors = n_reliable_components(filled / unit, _MAX_FACTORS)
        for _ in range(_N_EM_ITERATIONS):
            scaled = filled / unit
            directions = principal_components(scaled, _MAX_FACTORS, n_iter=1).components
            factors = Factors.of(scaled, directions[:n_factors], ranges, unit)
            filled = factors.complete(X, self.zero_mean, rng)
        return factors

    def _mean_of_neighbours(self, X: Array) -> Array:
        """Average the nearest samples, with weights that fade to 0, so that ties decide nothing."""
        distances = squared_distances(X, self.neighbours)
        last = min(_N_NEIGHBOURS, len(self.neighbours) - 1)
        to_last = np.partition(distances, last, axis=1)[:, [last]]
        weights = (_RELATIVE_MARGIN * to_last + _ABSOLUTE_MARGIN - distances).clip(min=0)
        return normalise(weights) @ self.neighbours
