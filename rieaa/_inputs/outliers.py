"""Find gross outliers: rows far from all others, and rows with a no-data code or a typo."""

from __future__ import annotations

import math

import numpy as np

from rieaa._inputs.table import Table
from rieaa._numerics.arrays import Array, Indices, spaced, squared_distances

_LEAST_ROWS = 20
_REFERENCE_ROWS, _PROBE_ROWS, _SCREEN_ROWS, _MOST_SUSPECTS = 1024, 128, 24, 4096
# A row with this many others nearby belongs to a group, however far off that group lies.
_COMPANY = 4
# How many times farther out than all ordinary ones a row, a typo and a code must be.
_ROW_LEAP, _TYPO_LEAP, _CODE_LEAP = 2.5, 2.0, 10.0
_MOST_TYPOS, _MOST_CODED = 0.025, 0.2


def find_outliers(table: Table) -> np.ndarray:
    """Mark the outliers among distinct rows. No class loses half of its rows."""
    marked = np.zeros(len(table), dtype=bool)
    if len(table) < _LEAST_ROWS or (survey := _Survey(table)).radius == 0:
        return marked
    marked = survey.miswritten()
    if marked.any() and (~marked).sum() >= _LEAST_ROWS:
        survey = _Survey(table[~marked])
        marked[~marked] = survey.isolated()
    else:
        marked |= survey.isolated()
    lost = np.bincount(table.classes, marked) / np.bincount(table.classes)
    return marked & (lost < 0.5)[table.classes]


class _Survey:
    """One pass over a table, which compares its rows and cells with a bounded sample."""

    def __init__(self, table: Table) -> None:
        self.table = table
        sample = table.read(
            spaced(len(table), max(min(_REFERENCE_ROWS, 2**21 // table.X.shape[1]), 128))
        )
        probes = spaced(len(sample), _PROBE_ROWS)
        # Sorting puts gaps last, so the median of the rest is easy to pick.
        ordered = np.sort(sample[probes], axis=0)
        middles = np.maximum((~np.isnan(ordered)).sum(axis=0) - 1, 0) // 2
        self.centre = np.nan_to_num(ordered[middles, np.arange(len(middles))])
        self.reference = self._centred(sample)
        probed = self.reference[probes]
        self.radius = float(np.median(np.linalg.norm(probed, axis=1)))
        self.limit = max(self._tail_limit(np.sort(_reach(probed, self.reference))), self.radius)

        # Most rows find company among a few, which spares comparing them with all.
        screen = self.reference[spaced(len(sample), _SCREEN_ROWS)]
        self.reach, self.largest = np.zeros(len(table)), np.zeros(len(self.centre))
        for part, chunk in table.chunks():
            rows = self._centred(chunk)
            doubtful = (squared_distances(rows, screen) <= self.limit**2).sum(axis=1) <= _COMPANY
            self.reach[part][doubtful] = _reach(rows[doubtful], self.reference)
            np.maximum(self.largest, np.abs(rows, out=rows).max(axis=0), out=self.largest)

    def isolated(self) -> np.ndarray:
        """Mark rows whose neighbours are farther off than the tail of the others explains."""
        table, marked = self.table, self.reach > self.limit
        # A rare group may be missing from the sample, but its rows keep each other company.
        suspects = np.flatnonzero(marked)
        suspects = suspects[np.argsort(self.reach[suspects], kind="stable")[:_MOST_SUSPECTS]]
        if len(suspects) > _COMPANY:
            rows = self._centred(table.read(suspects))
            marked[suspects] = _reach(rows, rows) > self.limit
        # So does a row that is often repeated, unless it is one code throughout.
        heavy = np.flatnonzero(marked & (table.mass > _COMPANY * np.median(table.mass)))
        marked[heavy] = np.ptp(table.read(heavy), axis=1) == 0
        return marked

    def miswritten(self) -> np.ndarray:
        """Mark rows that keep each other company only because they have the same fault."""
        marked = np.zeros(len(self.table), dtype=bool)
        columns = np.flatnonzero(self.largest > self.radius)
        usual = np.quantile(
            np.abs(self.reference[:, columns]), [1 - _MOST_CODED, 1 - _MOST_TYPOS], axis=0
        )
        far = self.largest[columns] > np.minimum(_CODE_LEAP * usual[0], _TYPO_LEAP * usual[1])
        for column in columns[far & (usual[1] > 0)]:
            sizes = np.nan_to_num(np.abs(self.table.column(column) - self.centre[column]))
            if len(coded := self._beyond_a_leap(sizes, _CODE_LEAP, _MOST_CODED)):
                # A column may have a few codes, such as 97, 98 and 99, but not a spread of them.
                marked[coded] |= len(np.unique(sizes[coded])) <= min(3, len(coded) / 2)
            if len(far_rows := self._beyond_a_leap(sizes, _TYPO_LEAP, _MOST_TYPOS)) > _COMPANY:
                marked[far_rows] |= self._are_typos(far_rows, column, sizes)
        return marked

    def _beyond_a_leap(self, sizes: Array, leap: float, most: float) -> Indices:
        """Return at most a share of the rows, which are all ``leap`` times as far as the rest."""
        top = np.argsort(sizes, kind="stable")[-int(most * len(sizes)) - 2 :]
        lower, upper = sizes[top[:-1]], sizes[top[1:]]
        leaps = (upper > leap * lower) & (lower > 0) & (upper > self.radius)
        return top[leaps.argmax() + 1 :] if leaps.any() else top[:0]

    def _are_typos(self, far_rows: Indices, column: int, sizes: Array) -> bool:
        """Tell a group from slips of the decimal point, which scatter one cell of normal rows."""
        rows = self._centred(self.table.read(far_rows[spaced(len(far_rows), _PROBE_ROWS)]))
        scatter = rows[:, column].std()
        rows[:, column] = 0
        spread = np.linalg.norm(rows - np.median(rows, axis=0), axis=1).mean()
        ordinary = (
            self.radius / 2 < spread and np.linalg.norm(rows, axis=1).mean() < 2 * self.radius
        )
        return bool(ordinary and scatter > np.delete(sizes, far_rows).max())

    def _tail_limit(self, usual: Array) -> float:
        middle, high = usual[len(usual) // 2], usual[-max(len(usual) // 20, 3)]
        # In a power-law tail, each tenfold rarer row lies this many times farther out.
        growth = min(high / middle, 1e6) if middle > 0 else 1.0
        return high * max(growth ** (math.log10(len(self.table) / 20) + 1.5), _ROW_LEAP)

    def _centred(self, rows: Array) -> Array:
        """Centre rows in place, and put their gaps at the centre."""
        rows -= self.centre
        rows[np.isnan(rows)] = 0
        return np.clip(rows, -1e100, 1e100, out=rows)


def _reach(rows: Array, others: Array) -> Array:
    """Return the radius within which each row has company, beside itself."""
    distances = squared_distances(rows, others)
    return np.sqrt(np.partition(distances, _COMPANY, axis=1)[:, _COMPANY])
