"""Lead points back through the steps before a model, judging each step by what it does to rows.

No kind of step has a rule of its own. An inverse counts only for the columns that it gives back.
"""

from __future__ import annotations

import copy
import warnings
from contextlib import suppress
from itertools import accumulate
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline

from rieaa._inputs.table import dense
from rieaa._numerics.arrays import Array, Indices, evenly_spaced
from rieaa.inspection._columns import Columns, as_numbers, is_table

# Fewer rows than this could agree by chance, so they are joined by jittered copies.
_ENOUGH_ROWS, _MOST_ROWS, _MOST_CELLS = 64, 4000, 2**21
# Columns are the same if they differ by float32's rounding.
_ROUNDING = 1e-5


def flattened(holder: Any) -> list[Any]:
    """Return the steps that a Pipeline's rows pass in ``predict``, however they are nested."""
    if not isinstance(holder, Pipeline):
        return [holder]
    steps = (step for _, step in holder.steps if step not in (None, "passthrough"))
    # A resampler only acts in fit.
    return [part for step in steps if not hasattr(step, "fit_resample") for part in flattened(step)]


def transformed(steps: list[Any], X: Any) -> Any:
    """Pass rows through steps, which may work in place."""
    X = copy.deepcopy(X) if steps else X
    for step in steps:
        X = step.transform(X)
    return X


def inverted(steps: list[Any], points: Array) -> Array:
    """Apply each inverse that works. The result is only a guess, for the caller to check."""
    for step in reversed(steps):
        with suppress(Exception), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if hasattr(step, "output_indices_"):
                blocks = (
                    (step.named_transformers_.get(name), points[:, place])
                    for name, place in step.output_indices_.items()
                )
                points = np.hstack([inverted(flattened(part), block) for part, block in blocks])
            else:
                points = _numbers(step.inverse_transform(points.copy()))
    return points


def undo(steps: list[Any], table: Columns, categorical: np.ndarray, points: Array) -> Array:
    """Return points in a table's columns, with NaN in those that the steps do not determine."""
    most = min(max(_MOST_CELLS // len(categorical), _ENOUGH_ROWS), _MOST_ROWS)
    cells = table.cells(evenly_spaced(len(table), most))
    stages = _stages(steps, table.holding(cells))
    if len(cells) < max(_ENOUGH_ROWS, min(2 * cells.shape[1], most)):
        with suppress(Exception):
            stages = _stages(steps, table.holding(_with_jittered(cells, ~categorical, most)))
    for step, before, after in reversed(list(zip(steps, stages, stages[1:], strict=False))):
        known = ~np.isnan(points).any(axis=0)
        # The rows lose the columns that the points lack, so that the check holds for both.
        both = np.where(known, np.vstack([after, points]), 0)
        pool = np.hstack([inverted([step], both), both])
        points = _read_off(before, *np.split(pool, [len(after)]))
    return points


def categories(steps: list[Any], table: Columns, cells: np.ndarray) -> np.ndarray:
    """Mark the columns that hold levels, going by some cells and by what the steps make of them."""
    marks = table.categorical(cells)
    if steps:
        marks[_codes(steps, table, np.flatnonzero(~marks))] = True
    return marks


def _codes(steps: list[Any], table: Columns, columns: Indices) -> Indices:
    """Return those columns of numbers which the steps take for codes.

    A code that is nudged either way is refused, or is taken for one and the same unknown level.
    """
    cells = table.cells(evenly_spaced(len(table), _ENOUGH_ROWS))

    def outputs(factor: float) -> Array:
        nudged = cells.copy()
        nudged[:, columns] = factor * as_numbers(cells[:, columns])
        return _stages(steps, table.holding(nudged))[-1]

    with suppress(Exception):
        below, at, above = map(outputs, (1 - 1e-4, 1, 1 + 1e-4))
        smooth = 10 * np.abs(above - below) + 1e-3 * np.abs(at).max(axis=0)
        if not (np.abs(above + below - 2 * at) > smooth).any():
            return columns[:0]
    if len(columns) <= 1:
        return columns
    return np.concatenate([_codes(steps, table, half) for half in np.array_split(columns, 2)])


def _stages(steps: list[Any], X: Any) -> list[Array]:
    """Return the numbers of some rows before each step, and after the last."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        passes = accumulate(steps, lambda rows, step: transformed([step], rows), initial=X)
        return list(map(_numbers, passes))


def _numbers(X: Any) -> Array:
    """Return a table as floats, with NaN in the columns that hold anything else."""
    if not is_table(X):
        return np.empty((len(X), 0))
    table = Columns.of(X)
    cells = table.cells(np.arange(len(table)))
    return dense(as_numbers(np.where(table.categorical(cells), np.nan, cells)))


def _with_jittered(cells: np.ndarray, columns: np.ndarray, most: int) -> np.ndarray:
    """Add copies of the rows, in which each of these columns moves up by about a hundredth."""
    count = min(_ENOUGH_ROWS + cells.shape[1], most)
    copies = cells[np.arange(count) % len(cells)]
    numbers = np.nan_to_num(as_numbers(copies[:, columns]))
    sizes = np.abs(numbers).max(axis=0)
    jitter = np.random.default_rng(0).random(numbers.shape) / 100
    copies[:, columns] = numbers + jitter * np.where(sizes > 0, sizes, 1)
    return np.vstack([cells, copies])


def _read_off(columns: Array, rows: Array, points: Array) -> Array:
    """Return the points' value in each column that is a linear or monotone function of rows."""
    found = np.full((len(points), columns.shape[1]), np.nan)
    usable = np.isfinite(points.sum(axis=0))
    trends = np.nan_to_num(np.sign(np.diff(rows[-_ENOUGH_ROWS:], axis=0))).astype(np.float32)
    for j, column in enumerate(columns.T):
        seen = ~np.isnan(column)
        if j < len(usable) and usable[j] and _same(rows[seen, j], column[seen]):
            found[:, j] = points[:, j]
            continue
        # Only a column that rises and falls with this one is worth a closer look.
        trend = np.nan_to_num(np.sign(np.diff(column[-_ENOUGH_ROWS:]))).astype(np.float32)
        alike = usable & (np.abs(trend @ trends) >= max(np.abs(trend).sum(), 1))
        if alike.any():
            found[:, j] = _by_one(column[seen], rows[:, alike][seen], points[:, alike])
    complete = np.isfinite(rows).all(axis=0) & usable
    if len(rest := np.flatnonzero(np.isnan(found[0]) & np.isfinite(columns).all(axis=0))):
        found[:, rest] = _linear(columns[:, rest], rows[:, complete], points[:, complete])
    return found


def _by_one(column: Array, rows: Array, points: Array) -> Array:
    """Read a column off its copy, or else off a multiple, or else by interpolation."""
    for own, at in zip(rows.T, points.T, strict=True):
        if _same(own, column):
            return at
    # The last is the step's own output, which no failed inverse has touched.
    own, at = rows[:, -1], points[:, -1]
    if not np.isfinite(own).all():
        return np.nan * at
    line = _linear(column[:, None], own[:, None], at[:, None])[:, 0]
    order = own.argsort()
    changes = np.diff(column[order])
    if not np.isnan(line[0]) or changes.min() < 0 < changes.max():
        return line
    return np.interp(at, own[order], column[order], left=np.nan, right=np.nan)


def _linear(columns: Array, rows: Array, points: Array) -> Array:
    """Return the points' values under an exact affine fit to the rows, or NaN where none is."""
    centre, sizes, means = rows.mean(axis=0), np.ptp(rows, axis=0) + 1e-300, columns.mean(axis=0)
    rows, points = (rows - centre) / sizes, (points - centre) / sizes
    slopes, _, rank, _ = np.linalg.lstsq(rows, columns - means, rcond=1e-10)
    misses = np.abs(rows @ slopes + means - columns).max(axis=0)
    exact = misses <= _ROUNDING * np.ptp(columns, axis=0)
    # A fit with no rows to spare is always exact.
    return np.where(exact & (rank + 8 < len(rows)), points @ slopes + means, np.nan)


def _same(first: Array, second: Array) -> bool:
    return second.size > 0 and np.abs(first - second).max() <= _ROUNDING * np.abs(second).max()
