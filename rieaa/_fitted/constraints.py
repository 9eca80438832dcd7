"""What the training rows always obey, and imputed rows should too."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rieaa._numerics.arrays import Array

_UNBOUNDED = 1e300
# A combination of standardised columns is constant if it varies less than this, which allows
# for percentages that were rounded.
_EXACT = 2e-3
_MOST_RELATED_COLUMNS, _N_ROUNDS = 256, 8


@dataclass(frozen=True)
class Constraints:
    """Each column's ``bounds``, and the relations ``relations @ x = totals``, up to ``slack``."""

    bounds: Array
    relations: Array
    totals: Array
    slack: Array

    @classmethod
    def of(cls, X: Array, ranges: Array) -> Constraints:
        """Examine distinct rows, which may have missing values.

        An end of a column's range is a bound if values pile up there, as pixels and ratings do.
        Otherwise a column is only kept from turning negative.
        """
        piled = np.stack([(end == X).sum(axis=0) > 1 for end in ranges])
        floors = np.where(ranges[0] >= 0, 0, -_UNBOUNDED)
        bounds = np.where(piled, ranges, [floors, np.full_like(floors, _UNBOUNDED)])
        return cls(bounds, *_exact_relations(X[~np.isnan(X).any(axis=1)]))

    def enforce(
        self, filled: Array, missing: np.ndarray, beyond: np.ndarray, scale: Array
    ) -> Array:
        """Move the imputed values as little as possible, in multiples of ``scale``.

        A row that lies ``beyond`` the training range only stays non-negative, if it is so far.
        """
        low, high = (np.tile(bound, (len(filled), 1)) for bound in self.bounds)
        counts = self.bounds[0] >= 0
        signed = (~missing & counts & (filled < 0)).any(axis=1, keepdims=True)
        low[beyond], high[beyond] = np.where(counts & ~signed, 0, -np.inf)[beyond], np.inf
        if len(self.relations):
            for row, free, *limits in zip(filled, missing.copy(), low, high, strict=True):
                self._relate(row, free, limits, scale)
        return np.where(missing, filled.clip(low, high), filled)

    def _relate(self, row: Array, free: np.ndarray, limits: list[Array], scale: Array) -> None:
        """Satisfy the relations in place. An entry that passes its limits stays at them."""
        for _ in range(_N_ROUNDS):
            effects = self.relations[:, free] * scale[free] / self.slack[:, None]
            misses = (self.totals - self.relations @ row) / self.slack
            left, sizes, right = np.linalg.svd(effects, full_matrices=False)
            row[free] += scale[free] * (misses @ left * sizes / (sizes**2 + 1) @ right)
            held = np.where(free, row.clip(*limits), row)
            passed, row[:] = held != row, held
            if not passed.any() or not (free := free & ~passed).any():
                return


def _exact_relations(X: Array) -> tuple[Array, Array, Array]:
    """Return the combinations of columns that are constant, their values and their deviations."""
    n_rows, width = X.shape
    if n_rows < 10:
        return np.empty((0, width)), np.empty(0), np.empty(0)
    mean, deviations = X.mean(axis=0), X.std(axis=0)
    varied = np.ptp(X, axis=0) > 0
    # A column that is nearly always zero can agree with another one by chance.
    varied &= (np.median(X, axis=0) != X).sum(axis=0) >= 5
    if n_rows >= varied.sum() + 10 and varied.sum() <= _MOST_RELATED_COLUMNS:
        standardised = (X - mean)[:, varied] / deviations[varied]
        relations = np.zeros((varied.sum(), width))
        relations[:, varied] = np.linalg.eigh(standardised.T @ standardised)[1].T
        relations[:, varied] /= deviations[varied]
    else:
        # Too few rows obey any number of relations by chance, so only the total is tried.
        relations = np.full((1, width), 1 / (np.linalg.norm(deviations) or 1.0))
    slack = ((X - mean) @ relations.T).std(axis=0)
    exact = slack < _EXACT
    return relations[exact], relations[exact] @ mean, slack[exact].clip(min=1e-7)
