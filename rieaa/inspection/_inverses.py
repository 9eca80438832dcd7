"""Find the inputs for which one step of a Pipeline gives certain outputs.

No kind of step has a rule of its own, and no ``inverse_transform`` is taken on trust. Each answer
is checked by running the step at the answer itself, and not on the user's samples. So it does not
depend on which samples those are.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.optimize.elementwise import find_root
from sklearn.base import BaseEstimator

from rieaa._numerics.arrays import Array, Indices
from rieaa.inspection._steps import find_categorical, guess_inverse, numeric_output
from rieaa.inspection._table import Cells, Mask, UserTable, numeric_part

# To check an answer, it is nudged by about this share of its column's spread.
_NUDGE = 1e-3
# The answer is exact if its error is below this share of the nudge.
_TOLERANCE = 1e-3
# A check takes at least this many nudged rows, as a single one could pass by chance.
_N_TRIALS = 8
# A spread below this is taken for the rounding errors in a column of zeros.
_MIN_SPREAD = 1e-9
# Outputs count as equal up to this relative difference.
_ROUNDING = 1e-12
# An input is sought between neighbours among these values, which are two for each power of ten.
_MAGNITUDES = np.logspace(-9, 15, 49)
_GRID = np.concatenate([-_MAGNITUDES[::-1], [0], _MAGNITUDES])
# This stands in for infinity, which the solver refuses.
_HUGE = 1e100
# Even plain bisection reaches the precision of float64 in this many rounds.
_MAX_ROUNDS = 100
# The time to invert a linear step grows with the cube of its width, so wider ones are not tried.
_MAX_AFFINE_INPUTS = 1000


@dataclass(frozen=True)
class StepFunction:
    """A step as a function of its numeric input columns. The others are held at fixed levels."""

    step: BaseEstimator
    table: UserTable
    """Some inputs of the step, in the container that it expects."""
    is_numeric: Mask
    first_row: Cells
    examples: Array
    """The numeric columns of those inputs, with 1 in place of a missing value."""

    @classmethod
    def of(cls, step: BaseEstimator, table: UserTable) -> StepFunction:
        """Wrap a step, given some of its inputs."""
        cells = table.cells(np.arange(len(table)))
        is_categorical = find_categorical([step], table, cells)
        is_numeric = ~is_categorical
        numbers = numeric_part(cells, is_categorical)[:, is_numeric]
        examples = np.where(np.isfinite(numbers), numbers, 1.0)
        return cls(step, table.in_float64(is_numeric), is_numeric, cells[0], examples)

    def __call__(self, inputs: Array) -> Array:
        """Return the outputs for rows of numeric inputs."""
        cells = np.tile(self.first_row, (len(inputs), 1))
        cells[:, self.is_numeric] = inputs
        return numeric_output([self.step], self.table.as_container(cells))

    def completed(self, inputs: Array) -> Array:
        """Replace the inputs that are unknown with values that the step accepts."""
        return np.where(np.isfinite(inputs), inputs, self.examples[0])


def invert(function: StepFunction, outputs: Array) -> Array:
    """Return the step's inputs for rows of outputs, with NaN in the columns that are undetermined.

    The outputs may have such columns too.
    """
    inputs = np.full((len(outputs), function.is_numeric.sum()), np.nan)
    for method in (_by_own_inverse, _by_root_finding, _by_affine_inverse):
        is_unknown = np.isnan(inputs).any(axis=0)
        if not is_unknown.any():
            break
        # A step is free to refuse made-up inputs.
        with suppress(Exception):
            inputs[:, is_unknown] = method(function, outputs)[:, is_unknown]

    all_inputs = np.full((len(outputs), len(function.is_numeric)), np.nan)
    all_inputs[:, function.is_numeric] = inputs
    return all_inputs


def _by_own_inverse(function: StepFunction, outputs: Array) -> Array:
    """Try the step's ``inverse_transform``."""
    is_known = ~np.isnan(outputs).any(axis=0)

    def inverse(rows: Array) -> Array:
        rows = np.where(is_known, rows, 0.0)
        guess = guess_inverse([function.step], rows)
        if np.array_equal(guess, rows):
            # This is what a step without an inverse gives. For ``abs``, it would pass the check.
            return np.full((len(rows), function.is_numeric.sum()), np.nan)
        return guess[:, function.is_numeric]

    return _checked(inverse, function, outputs)


def _by_affine_inverse(function: StepFunction, outputs: Array) -> Array:
    """Try the affine map that leads back from the outputs of random inputs, by least squares."""
    n_inputs = function.examples.shape[1]
    if n_inputs > _MAX_AFFINE_INPUTS:
        return np.full((len(outputs), n_inputs), np.nan)
    probes = np.random.default_rng(0).standard_normal((2 * n_inputs + _N_TRIALS, n_inputs))
    responses = function(probes)
    is_usable = np.isfinite(responses).all(axis=0) & ~np.isnan(outputs).any(axis=0)
    responses = responses[:, is_usable]
    centre = responses.mean(axis=0)
    slopes, *_ = np.linalg.lstsq(responses - centre, probes - probes.mean(axis=0), rcond=None)

    def inverse(rows: Array) -> Array:
        return (rows[:, is_usable] - centre) @ slopes + probes.mean(axis=0)

    return _checked(inverse, function, outputs)


def _checked(inverse: Callable[[Array], Array], function: StepFunction, outputs: Array) -> Array:
    """Apply a supposed inverse, and keep the columns in which it undoes the step near its answer.

    The inverse of a PCA that drops components fails this, as it cannot give back a random nudge.
    """
    answers = inverse(outputs)
    starts = function.completed(answers)
    nudges = _nudges(starts)
    starts = np.resize(starts, (max(len(starts), _N_TRIALS), starts.shape[1]))
    # An answer may lie at the edge of the step's domain, so it is nudged towards the others.
    directions = np.where(starts > starts.mean(axis=0), -1, 1)
    trials = starts + directions * nudges * np.random.default_rng(0).random(starts.shape)
    errors = np.abs(inverse(function(trials)) - trials)
    is_exact = (errors <= _TOLERANCE * nudges).all(axis=0) & np.isfinite(answers).all(axis=0)
    return np.where(is_exact, answers, np.nan)


def _nudges(answers: Array) -> Array:
    """Return a small step for each column, which is still far larger than its rounding errors."""
    spreads = np.maximum(np.ptp(answers, axis=0), _NUDGE * np.abs(answers).max(axis=0))
    return _NUDGE * np.where(spreads > _MIN_SPREAD, spreads, 1.0)


def _by_root_finding(function: StepFunction, outputs: Array) -> Array:
    """Solve for each input of which some output is a monotone function, as a logarithm is."""
    n_inputs = function.examples.shape[1]
    inputs = np.full((len(outputs), n_inputs), np.nan)
    sole_inputs = _sole_inputs(function)
    is_usable = (sole_inputs >= 0) & ~np.isnan(outputs).any(axis=0)
    if not is_usable.any():
        return inputs

    curves = function(np.tile(_GRID[:, None], n_inputs))
    signs = _monotone_signs(curves)
    candidates = np.flatnonzero(is_usable & (signs != 0))
    solved, first_of_each = np.unique(sole_inputs[candidates], return_index=True)
    chosen = candidates[first_of_each]

    def rising(values: Array) -> Array:
        inputs[:, solved] = values
        return signs[chosen] * function(function.completed(inputs))[:, chosen]

    targets = signs[chosen] * outputs[:, chosen]
    roots = _find_roots(rising, targets, signs[chosen] * curves[:, chosen])

    # Where the function is flat or jumps, as for bins, no single input gives the output.
    precision = _TOLERANCE * _nudges(roots)
    at_roots = rising(roots)
    rise_below = at_roots - rising(roots - precision)
    rise_above = rising(roots + precision) - at_roots
    smaller_rise = np.fmin(rise_below, rise_above)
    is_exact = (np.abs(at_roots - targets) < smaller_rise).all(axis=0)
    inputs[:, solved] = np.where(is_exact, roots, np.nan)
    return inputs


def _sole_inputs(function: StepFunction) -> Indices:
    """Return for each output the one input that it depends on, or −1 if there is no such input.

    For each binary digit of the inputs' positions, those with a 1 are changed together, and then
    those with a 0. An output of one input reacts to just one of the two, and so spells a position.
    """
    examples = function.examples
    sizes = np.abs(examples).max(axis=0)
    jitter = _NUDGE * np.where(sizes > 0, sizes, 1.0)
    rng = np.random.default_rng(0)
    before = examples + jitter * rng.random(examples.shape)
    after = np.roll(examples, 1, axis=0) + jitter * rng.random(examples.shape)
    unchanged = function(before)

    def reacts_to(is_changed: Mask) -> Mask:
        changed = function(np.where(is_changed, after, before))
        is_same = np.isclose(changed, unchanged, rtol=_ROUNDING, atol=0, equal_nan=True)
        return np.asarray(~is_same.all(axis=0))

    n_inputs = examples.shape[1]
    positions = np.zeros(unchanged.shape[1], dtype=np.intp)
    has_sole_input = np.ones(unchanged.shape[1], dtype=bool)
    for digit in range(n_inputs.bit_length()):
        has_one = (np.arange(n_inputs) >> digit) % 2 == 1
        reacts_to_ones = reacts_to(has_one)
        has_sole_input &= reacts_to_ones != reacts_to(~has_one)
        positions += reacts_to_ones * 2**digit
    return np.where(has_sole_input, positions, -1)


def _monotone_signs(curves: Array) -> Array:
    """Return 1 for each column that only rises, −1 if it only falls, and else 0. NaN is skipped."""
    changes = np.diff(curves, axis=0)
    rises = (changes > 0).any(axis=0)
    falls = (changes < 0).any(axis=0)
    return np.where(rises, 1.0, 0.0) - falls


def _find_roots(rising: Callable[[Array], Array], targets: Array, on_grid: Array) -> Array:
    """Solve ``rising(x) = targets`` in all cells at once, given each column's values on the grid.

    Each root is bracketed by two neighbours on the grid.
    """
    lowest_valid = _GRID[np.isfinite(on_grid).argmax(axis=0)]

    def excess(x: Array, values: Array, wanted: Array) -> Array:
        # Outside its domain, the function counts as below or above every target.
        outside = np.where(x < lowest_valid, -_HUGE, _HUGE)
        return np.where(np.isnan(values), outside, values - wanted).clip(-_HUGE, _HUGE)

    def excess_in_cells(x: Array, cells: Indices) -> Array:
        """Run the step once for all the cells that the solver is still working on."""
        latest.flat[cells] = x
        return excess(latest, rising(latest), targets).flat[cells]

    n_too_low = np.array(
        [(excess(_GRID[:, None], on_grid, row) < 0).sum(axis=0) for row in targets]
    )
    above = n_too_low.clip(1, len(_GRID) - 1)
    latest = _GRID[above]
    bracket = _GRID[above - 1].ravel(), _GRID[above].ravel()
    result = find_root(
        excess_in_cells, bracket, args=(np.arange(targets.size),), maxiter=_MAX_ROUNDS
    )
    return result.x.reshape(targets.shape)
