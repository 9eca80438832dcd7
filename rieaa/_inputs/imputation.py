"""Impute the missing values of a training table, from its observed entries alone."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from rieaa._inputs.table import Summary, Table
from rieaa._numerics.arrays import Array, normalise, squared_distances, systematic_resample
from rieaa._numerics.factors import Factors
from rieaa._numerics.principal import principal_components

_N_SWEEPS, _RANK, _N_NEIGHBOURS = 10, 32, 15


def with_missing_filled(table: Table, summary: Summary) -> Table:
    """Guess each missing value from the most similar rows, and correct that by the covariance."""
    width, unit = len(summary.mean), float(summary.variances.mean()) ** 0.5 or 1.0
    ranges = (np.stack([summary.low, summary.high]) - summary.mean) / unit
    count = min(max(min(2048, 2**22 // width), 256), len(table))
    sample = table.read(systematic_resample(table.sample_weight, count))
    sample = (sample - summary.mean) / unit
    # Stochastic EM: filling in means instead of draws would shrink the covariance.
    drawn, random = np.nan_to_num(sample), np.random.default_rng(0)
    for _ in range(_N_SWEEPS):
        factors = Factors.of(drawn, principal_components(drawn, _RANK, n_iter=1).components, ranges)
        drawn = factors.complete(sample, np.zeros(width), random)
    reference = factors.complete(sample, np.zeros(width))

    values, rows, columns = [], [], []
    for part, chunk in table.chunks():
        missing = np.isnan(chunk)
        incomplete = missing.any(axis=1)
        X = (chunk[incomplete] - summary.mean) / unit
        filled = factors.complete(X, _around(factors.complete(X, np.zeros(width)), reference))
        filled = (filled * unit + summary.mean).clip(summary.low, summary.high)
        values.append(filled[missing[incomplete]])
        found = np.nonzero(missing)
        rows.append(table.positions[part][found[0]])
        columns.append(found[1])
    places = np.concatenate(rows), np.concatenate(columns)
    return replace(table, fills=sparse.csr_array((np.concatenate(values), places), table.X.shape))


def _around(X: Array, reference: Array) -> Array:
    """Average the nearest rows, with weights that fade to 0, so that ties decide nothing."""
    distances, count = squared_distances(X, reference), min(_N_NEIGHBOURS, len(reference) - 1)
    reach = np.partition(distances, count, axis=1)[:, [count]]
    return normalise((1.01 * reach + 1e-9 - distances).clip(min=0)) @ reference
