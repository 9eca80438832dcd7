"""Send values forward through the steps of a Pipeline, to see what the model makes of them.

A value that is shown for an archetype must give that archetype's features. One that does not is
moved as near as it can come, and is marked as approximate if that is still not near.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from rieaa._numerics.arrays import Array, Indices
from rieaa._runtime.lazy import lazy
from rieaa.inspection._columns import ColumnStatistics
from rieaa.inspection._pipeline import ReportingTable
from rieaa.inspection._steps import numeric_output, silenced
from rieaa.inspection._table import Cells, Mask, numeric_part

# A feature is missed if it is off by more than this many of its standard deviations.
_TOLERANCE = 0.05
# The relative error that a trip through the steps can cause in float32.
_ROUNDING = 1e-5
# A column is probed at this many values, evenly spaced over its range.
_N_PROBES = 5
# The probes hold at most this many cells. The columns of a wider table are probed in groups.
_MAX_PROBE_CELLS = 2**22
# A column is cyclic if the features of its two ends are closer than this share of the most that the
# features of one end differ from any others. Four seasons have 0.71.
_MAX_CYCLIC_GAP = 0.8
# The nearest values are sought for at most this many columns, and in at most this many steps.
_MAX_MOVED_COLUMNS = 32
_MAX_MOVES = 20
# Slopes are measured over this many standard deviations of a column.
_SLOPE_STEP = 1e-3


@dataclass(frozen=True)
class Forward:
    """The steps from the user's table to the estimator's features."""

    reporting: ReportingTable
    statistics: ColumnStatistics
    n_features: int

    def __call__(self, cells: Cells) -> Array:
        """Return the features of some rows, or NaN if a step refuses them, as it is free to."""
        table, _, steps = self.reporting
        try:
            with silenced():
                return numeric_output(steps, table.as_container(cells))
        except Exception:
            return np.full((len(cells), self.n_features), np.nan)

    @lazy
    def cyclic_columns(self) -> Mask:
        """The columns whose highest values the model sees beside their lowest, as for the hours."""
        is_cyclic = np.zeros(len(self.statistics.means), dtype=bool)
        for columns, changes in self._responses():
            distances = np.linalg.norm(changes, axis=1)
            ends_meet = distances[-1] < _MAX_CYCLIC_GAP * distances.max()
            is_cyclic[columns] = ends_meet and len(columns) == 1
        return is_cyclic

    def columns_behind(self, features: Mask) -> Mask:
        """Mark the numeric columns that any of the marked features is made from."""
        is_behind = np.zeros(len(self.statistics.means), dtype=bool)
        for columns, is_moved in self._influences:
            is_behind[columns] = (is_moved & features).any()
        return is_behind

    @lazy
    def _influences(self) -> list[tuple[Indices, Any]]:
        return [(columns, changes.any(axis=0)) for columns, changes in self._responses()]

    def _responses(self) -> Iterator[tuple[Indices, Array]]:
        """Yield groups of columns, with how the features change as those run over their ranges."""
        statistics = self.statistics
        varying = np.flatnonzero(statistics.stds > 0)
        if len(varying) == 0:
            return
        width = max(len(statistics.means), self.n_features)
        n_groups = np.clip(_MAX_PROBE_CELLS // (_N_PROBES * width), 1, len(varying))
        groups = np.array_split(varying, n_groups)
        levels = np.linspace(statistics.minima, statistics.maxima, _N_PROBES)

        probes = np.tile(self.reporting.table.cells(np.arange(1)), (n_groups, _N_PROBES, 1))
        probes[:, :, varying] = statistics.means[varying]
        for own, columns in zip(probes, groups, strict=True):
            own[:, columns] = levels[:, columns]
        outputs = np.nan_to_num(self(np.concatenate(probes))).reshape(n_groups, _N_PROBES, -1)
        for columns, own in zip(groups, outputs, strict=True):
            is_same = np.isclose(own, own[0], rtol=_ROUNDING, atol=0)
            yield columns, np.where(is_same, 0, own - own[0])


@dataclass(frozen=True)
class ArchetypeCheck:
    """Compares values in the user's columns with one archetype.

    No single level stands for an archetype's mixture of levels. So the values are written into each
    of its ``sources``, which keep their own levels, and the features are mixed by their ``shares``.
    """

    forward: Forward
    archetype: Array
    feature_stds: Array
    sources: Cells
    shares: Array

    def settle(self, values: Array, is_exact: Mask) -> tuple[Array, Mask]:
        """Return the values, with estimates moved if need be, and which ones are approximate."""
        is_approximate = self._failing_columns(values)
        movable = np.flatnonzero(is_approximate & ~is_exact)
        if not 0 < len(movable) <= _MAX_MOVED_COLUMNS:
            return values, is_approximate
        moved = self._nearest(values, movable)
        return moved, self._failing_columns(moved)

    def _failing_columns(self, values: Array) -> Mask:
        (errors,) = self._errors(values[None])
        allowed = _TOLERANCE * self.feature_stds + _ROUNDING * np.abs(self.archetype)
        is_missed = ~(np.abs(errors) <= allowed)
        if not is_missed.any():
            return np.zeros(len(values), dtype=bool)
        return self.forward.columns_behind(is_missed)

    def _errors(self, candidates: Array) -> Array:
        """Return how far the features of each row of values are from the archetype."""
        is_numeric = ~self.forward.statistics.is_categorical
        shares = np.ones(1) if is_numeric.all() else self.shares
        cells = np.tile(self.sources[: len(shares)], (len(candidates), 1, 1))
        cells[:, :, is_numeric] = candidates[:, None, is_numeric]
        features = self.forward(np.concatenate(cells)).reshape(len(candidates), len(shares), -1)
        return shares @ features - self.archetype

    def _nearest(self, values: Array, movable: Indices) -> Array:
        """Move some of the values within their ranges, to bring their features nearest."""
        statistics = self.forward.statistics
        bounds = statistics.minima[movable], statistics.maxima[movable]
        stds = statistics.stds[movable]

        def errors_at(points: Array) -> Array:
            candidates = np.tile(values, (len(points), 1))
            candidates[:, movable] = points
            return np.nan_to_num(self._errors(candidates), posinf=0, neginf=0)

        def slopes_at(point: Array) -> Array:
            errors = errors_at(np.vstack([point, point + np.diag(_SLOPE_STEP * stds)]))
            return (errors[1:] - errors[0]).T / (_SLOPE_STEP * stds)

        # A mixture of hours can lie opposite all of them, so each source is tried as a start too.
        of_sources = numeric_part(self.sources, statistics.is_categorical)[:, movable]
        of_sources = np.where(np.isnan(of_sources), values[movable], of_sources)
        starts = np.vstack([values[movable], of_sources]).clip(*bounds)
        start = starts[np.square(errors_at(starts)).sum(axis=1).argmin()]
        with silenced():
            result = least_squares(
                lambda point: errors_at(point[None])[0],
                start,
                slopes_at,
                bounds,
                x_scale=stds,
                max_nfev=_MAX_MOVES,
            )
        moved = values.copy()
        moved[movable] = result.x
        return moved
