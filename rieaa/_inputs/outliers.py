"""Find the cells and rows that nothing else in the data supports.

Something is *far* if it lies beyond a jump: a step in the sorted distances that is much longer than
the trail of distances before it would explain.

- A far cell of an ordinary row, or a conventional no-data code, is masked. No cell is if the
  labels or the other columns go with it, nor a far one that is a level of its column.
- A row that is far from its nearest neighbour is left out, unless that lies much nearer to it than
  the median does.

Rows of a rare class support each other.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import compress

import numpy as np
from scipy import sparse, stats

from rieaa._inputs.table import Table
from rieaa._numerics.arrays import Array, Indices, evenly_spaced, slices, squared_distances

LEAST_ROWS, _SAMPLE_ROWS = 20, 1024
# A jump is judged by this many distances before it. A power-law tail makes one by chance with
# a probability of exp(−_SURPRISE).
_TRAIL, _SURPRISE = 20, 12
# A jump at least doubles the distance. The excess keeps whole numbers off the boundary.
_JUMP = np.log(2.01)
_MOST_LEVELS = 12
# A link to the labels or to another column is believed if chance would make one, anywhere in the
# table, this rarely.
_CHANCE = 0.005
# A far row is supported by another within this share of its distance from the median.
_NEAR = 2 / 3
# Typos are rarer than this share of the rows.
_MOST_TYPOS = 0.05
# 77, 88, 97, 98, 99 and their longer forms; 99.9 and the like; the ends of number types; and
# the fill values of rasters and of netCDF, such as 10²⁰.
_CODES = np.array(
    [
        *(digit * (10**length - 1) / 9 for digit in (7, 8) for length in range(2, 6)),
        *(10**length - less for less in (3, 2, 1, 0.1, 0.01) for length in range(2, 10)),
        *(2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 2**32 - 1, 2.0**63),
        *(lead * 10.0**power for lead in (1, 9.99, 9.999) for power in range(8, 39)),
        *(65504, 9.96921e36, 3.4e38, 3.40282e38, 3.4028235e38, np.finfo(np.float64).max),
    ]
)

# Some rows, and the column in which they hold suspect cells.
Run = tuple[Indices, int]


def find_outliers(table: Table) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
    """Mark the cells to mask, the rows to leave out, and the far rows that are kept in doubt.

    The cells are numbered as in X, and the rows as in the table.
    """
    survey = _Survey(table, np.zeros(len(table), dtype=bool))
    cells: list[Run] = []
    # Codes go first, as they would distort what is far.
    for faults_of in (_Survey.codes, _Survey.typos):
        if faults := list(faults_of(survey)):
            cells += faults
            survey = _Survey(table.without(_cells(table, cells)), survey.doubtful)
    unsupported = survey.isolated()
    return _cells(table, cells), unsupported, survey.doubtful & ~unsupported


def beyond_jumps(distances: Array) -> list[Indices]:
    """Return the runs of distances that follow each jump, in the largest quarter."""
    order = np.argsort(distances, kind="stable")[-len(distances) // 4 - _TRAIL :]
    order = order[distances[order] > 0]
    logs = np.log(distances[order])
    steps, starts = np.diff(logs), [0]
    for place in np.flatnonzero(steps > _JUMP).tolist():
        trail = logs[: place + 1]
        # Hill's estimate of the tail: its ith largest step in logarithms is about this over i.
        heaviness = (trail[-_TRAIL:] - trail[-_TRAIL:][0]).mean()
        chance = _SURPRISE * heaviness / (len(steps) - place)
        # A ladder of doses climbs by long steps, and so may a column that has made none yet.
        levels = np.unique(distances[(distances > 0) & (distances <= distances[order[place]])])
        longest = np.diff(np.log(levels[-_TRAIL:])).max(initial=0)
        longest = longest if longest > 1e-6 else _JUMP
        if len(trail) >= _TRAIL / 2 and steps[place] > max(_JUMP + longest, chance):
            starts.append(place + 1)
    return np.split(order, starts[1:])[1:]


class _Survey:
    """A table's rows and columns, measured from the median."""

    def __init__(self, table: Table, doubtful: np.ndarray) -> None:
        self.table, self.doubtful = table, doubtful
        # Sorting puts NaN last, so the median of the rest is easy to pick.
        ordered = np.sort(table.read(evenly_spaced(len(table), _sample_size(table))), axis=0)
        middles = np.maximum((~np.isnan(ordered)).sum(axis=0) - 1, 0) // 2
        self.centre = np.nan_to_num(ordered[middles, np.arange(len(middles))])
        self.low, self.high = table.ranges()
        self.radii, self.flags = np.empty(len(table)), np.ones(len(self.centre), dtype=bool)
        for part, chunk in table.chunks():
            self.flags &= ~((chunk > self.low) & (chunk < self.high)).any(axis=0)
            self.radii[part] = np.linalg.norm(self._centred(chunk), axis=1)
        # Nothing that is nearer than a typical row can mislead a fit.
        self.radius, usual = np.quantile(self.radii, [0.5, 1 - _MOST_TYPOS])
        self.ordinary = 1.5 * usual
        sizes = np.bincount(table.classes)
        self.rare = (sizes < sizes.mean() / 2)[table.classes]
        # Weights that are whole multiples of the least one count as copies.
        copies = table.sample_weight / table.sample_weight.min()
        self.copies = copies if np.allclose(copies, copies.round()) else np.ones(len(table))

    def codes(self) -> list[Run]:
        """List conventional codes that lie farther from the other values than those span."""
        runs = []
        for column in np.flatnonzero(_is_code(self.low) | _is_code(self.high)).tolist():
            values = self.table.column(column)
            coded = _is_code(values)
            if not len(others := values[~coded & ~np.isnan(values)]):
                continue
            distances = np.maximum(others.min() - values, values - others.max())
            coded &= distances > np.ptp(others)
            # One 99 in a faint pixel is chance, and a column of 0 and 99 is a flag.
            repeated = self.copies[coded].sum() > 1 and np.ptp(others)
            if repeated or (distances[coded] > 3 * self.radius).any():
                runs.append((np.flatnonzero(coded), column))
        # Codes often come together, and must not support each other.
        return _unsupported(self.table.without(_cells(self.table, runs)), runs)

    def typos(self) -> Iterator[Run]:
        """Yield far cells that have no support, in rows that are ordinary without them."""
        reaches = np.maximum(self.high - self.centre, self.centre - self.low)
        runs = []
        for column in np.flatnonzero((reaches > self.radius) & ~self.flags).tolist():
            values = self.table.column(column)
            distances = np.nan_to_num(np.abs(values - self.centre[column]))
            for run in beyond_jumps(distances):
                run = run[distances[run] > self.radius]
                if len(run) and not self._is_level(run, values):
                    runs.append((run, column))
        for run, column in _unsupported(self.table, runs):
            rest = np.delete(self._centred(self.table.read(run)), column, axis=1)
            run = run[np.linalg.norm(rest, axis=1) <= self.ordinary]
            if self._is_group(run, self.table.column(column), self.centre[column]):
                self.doubtful[run] = True
            elif len(run := run[~self.rare[run]]):
                yield run, column

    def isolated(self) -> np.ndarray:
        """Mark rows that are far from their nearest neighbours, and that none supports."""
        radii, table, size = self.radii, self.table, _sample_size(self.table)
        peers = np.union1d(
            evenly_spaced(len(table), size), np.argsort(radii, kind="stable")[-size:]
        )
        examined = np.union1d(peers, np.flatnonzero(radii > 2 * self.radius))
        others, isolation = self._places(peers), np.zeros(len(table))
        for part in slices(len(examined), min(table.chunk_size, _SAMPLE_ROWS)):
            squares = squared_distances(self._places(examined[part]), others)
            squares[examined[part, None] == peers] = np.inf
            isolation[examined[part]] = np.sqrt(squares.min(axis=1))
        far = examined[np.concatenate([examined[:0], *beyond_jumps(isolation[examined])])]
        far = far[(isolation[far] > self.radius) & ~self.rare[far] & (self.copies[far] < 2)]
        # Rows with no jump between them and the centre are on a trail, and in no doubt.
        self.doubtful[np.intersect1d(far, np.concatenate([far[:0], *beyond_jumps(radii)]))] = True
        far = far[isolation[far] > _NEAR * radii[far]]
        # If one cell is all that sets a row apart, its column has had the say.
        rest = np.linalg.norm(np.sort(np.abs(self._places(far)), axis=1)[:, :-1], axis=1)
        return np.isin(np.arange(len(table)), far[rest > self.ordinary])

    def _places(self, rows: Indices) -> Array:
        """Return centred rows without their flags, which are never errors."""
        return self._centred(self.table.read(rows)) * ~self.flags

    @staticmethod
    def _is_group(run: Indices, values: Array, centre: float) -> bool:
        """Tell whether far cells are so many or so close together that they may be real."""
        distances = np.abs(values - centre)
        near = values[distances < distances[run].min(initial=np.inf)]
        common, varied = len(run) > _MOST_TYPOS * len(values), len(np.unique(values[run])) > 2
        return varied and (common or values[run].std() < 1.5 * near.std())

    def _is_level(self, run: Indices, values: Array) -> bool:
        repeated = self.copies[run].sum() > len(np.unique(values[run]))
        return repeated and len(np.unique(values[~np.isnan(values)])) <= _MOST_LEVELS

    def _centred(self, rows: Array) -> Array:
        """Centre rows in place, and put their missing values at the centre."""
        rows -= self.centre
        rows[np.isnan(rows)] = 0
        return np.clip(rows, -1e100, 1e100, out=rows)


def _unsupported(table: Table, suspects: list[Run]) -> list[Run]:
    """Keep the runs of cells whose rows are like the rest, in their labels and other columns.

    The columns get the rank-sum test, which no single wild cell can sway.
    """
    if not suspects:
        return []
    size, classes = _sample_size(table), np.bincount(table.classes)
    suspect = np.unique(
        np.concatenate([run[evenly_spaced(len(run), size // 4)] for run, _ in suspects])
    )
    rows = np.union1d(evenly_spaced(len(table), size), suspect[evenly_spaced(len(suspect), size)])
    # A missing value takes the middle rank.
    ranks = stats.rankdata(table.read(rows), axis=0, nan_policy="omit")
    ranks = np.nan_to_num(ranks - (np.isfinite(ranks).sum(axis=0) + 1) / 2)
    scores, by_labels = np.empty((2, len(suspects)))
    for number, (run, column) in enumerate(suspects):
        share = (inside := np.isin(rows, run)).mean()
        variance = share * (1 - share) * len(rows) ** 3 / 12 + 1e-12
        sums = np.delete(ranks[inside].sum(axis=0), column)
        scores[number] = np.abs(sums).max(initial=0) / variance**0.5
        counts = np.bincount(table.classes[run], minlength=len(classes))
        by_labels[number] = stats.hypergeom.sf(counts - 1, len(table), classes, len(run)).min()
    chances = np.minimum(by_labels * len(classes), 2 * stats.norm.sf(scores) * ranks.shape[1])
    return list(compress(suspects, chances * len(suspects) >= _CHANCE))


def _sample_size(table: Table) -> int:
    return max(min(_SAMPLE_ROWS, 2**21 // table.X.shape[1]), 128)


def _is_code(values: Array) -> np.ndarray:
    sizes, codes = np.abs(values), np.sort(_CODES)
    nearest = codes[np.searchsorted((codes[1:] + codes[:-1]) / 2, sizes)]
    # The tolerance is that of float32.
    return np.isclose(sizes, nearest, rtol=2e-7, atol=0)


def _cells(table: Table, found: list[Run]) -> sparse.csr_array:
    rows = np.concatenate([table.positions[:0], *(table.positions[run] for run, _ in found)])
    columns = np.array([column for run, column in found for _ in run])
    marks = np.ones(len(rows), dtype=bool)
    return sparse.csr_array((marks, (rows, columns.astype(np.intp))), table.X.shape)
