"""Find gross outliers: rows far from all others, and rows that hold a no-data code."""

from __future__ import annotations

import math

import numpy as np

from rieaa._inputs.table import Table
from rieaa._numerics.arrays import Array, spaced, squared_distances

_LEAST_ROWS = 20
_REFERENCE_ROWS, _PROBE_ROWS, _SCREEN_ROWS, _MOST_SUSPECTS = 1024, 256, 24, 4096
# A row with this many others nearby belongs to a group, however far off that group lies.
_COMPANY = 4
_LEAST_LEAP = 2.5
_CODE_LEAP, _MOST_CODED = 10.0, 0.2


def find_outliers(table: Table) -> np.ndarray:
    """Mark the outliers among distinct rows. No class loses half of its rows."""
    marked = np.zeros(len(table), dtype=bool)
    if len(table) < _LEAST_ROWS:
        return marked
    view = _View(table)
    if view.radius == 0:
        return marked
    marked = _coded(table, view)
    if marked.any():
        view = _View(table[~marked])
    marked[~marked] = _isolated(table[~marked], view)
    lost = np.bincount(table.classes, marked) / np.bincount(table.classes)
    return marked & (lost < 0.5)[table.classes]


class _View:
    """A bounded reference sample about its median, which outliers do not move."""

    def __init__(self, table: Table) -> None:
        count = max(min(_REFERENCE_ROWS, 2**21 // table.X.shape[1]), 128)
        self.sample = table.read(spaced(len(table), count))
        # Sorting puts gaps last, so the median of the rest is easy to pick.
        ordered = np.sort(self.sample[spaced(len(self.sample), 101)], axis=0)
        middles = np.maximum((~np.isnan(ordered)).sum(axis=0) - 1, 0) // 2
        self.centre = np.nan_to_num(ordered[middles, np.arange(len(middles))])
        self.reference = self.centred(self.sample.copy())
        self.radius = float(np.median(np.linalg.norm(self.reference, axis=1)))

    def centred(self, rows: Array) -> Array:
        """Centre rows in place, and put their gaps at the centre."""
        rows -= self.centre
        rows[np.isnan(rows)] = 0
        return np.clip(rows, -1e150, 1e150, out=rows)


def _coded(table: Table, view: _View) -> np.ndarray:
    """Mark rows that share a value which lies ten times beyond all else in its column."""
    marked = np.zeros(len(table), dtype=bool)
    sizes = np.abs(view.reference)
    for column in np.flatnonzero(sizes.max(axis=0) > view.radius):
        values, counts = np.unique(sizes[:, column], return_counts=True)
        leaps = (values[1:] > _CODE_LEAP * values[:-1]) & (values[:-1] > 0)
        leaps &= (values[1:] > view.radius) & (
            counts[:-1].cumsum() > (1 - _MOST_CODED) * len(sizes)
        )
        # A column may have a few codes, such as 97, 98 and 99, but not a spread of them.
        if leaps[-3:].any():
            first = np.flatnonzero(leaps)[-1] + 1
            if counts[first:].sum() >= 2 * len(values[first:]):
                found = table.X[:, [column]]
                found = (found.toarray() if hasattr(found, "toarray") else found)[
                    table.positions, 0
                ]
                marked |= np.abs(found - view.centre[column]) >= values[first]
    return marked


def _isolated(table: Table, view: _View) -> np.ndarray:
    """Mark rows whose neighbours are farther off than the tail of the other rows explains."""
    reference, marked = view.reference, np.zeros(len(table), dtype=bool)
    usual = np.sort(_reach(reference[spaced(len(reference), _PROBE_ROWS)], reference))
    middle, high = usual[len(usual) // 2], usual[-max(len(usual) // 20, 3)]
    # In a power-law tail, each tenfold rarer row lies this many times farther out.
    growth = high / middle if middle > 0 else 1.0
    leap = max(growth ** (math.log10(len(table) / 20) + 1.5), _LEAST_LEAP)
    limit = max(leap * high, view.radius)

    # Most rows find company among a few, which spares comparing them with all.
    screen, reach = reference[spaced(len(reference), _SCREEN_ROWS)], np.zeros(len(table))
    for part, chunk in table.chunks():
        rows = view.centred(chunk)
        doubtful = (squared_distances(rows, screen) <= limit**2).sum(axis=1) <= _COMPANY
        reach[part][doubtful] = _reach(rows[doubtful], reference)
    suspects = np.flatnonzero(reach > limit)
    marked[suspects] = True
    # A rare group may be missing from the sample, but its rows keep each other company.
    suspects = suspects[np.argsort(reach[suspects], kind="stable")[:_MOST_SUSPECTS]]
    if len(suspects) > _COMPANY:
        rows = view.centred(table.read(suspects))
        marked[suspects] = _reach(rows, rows) > limit
    # So does a row that is often repeated, unless it is one code throughout.
    heavy = np.flatnonzero(marked & (table.mass > _COMPANY * np.median(table.mass)))
    marked[heavy] = np.ptp(table.read(heavy), axis=1) == 0
    return marked


def _reach(rows: Array, others: Array) -> Array:
    """Return the radius within which each row has company, beside itself."""
    distances = squared_distances(rows, others)
    return np.sqrt(np.partition(distances, _COMPANY, axis=1)[:, _COMPANY])
