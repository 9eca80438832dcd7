"""Find the sudden jumps in sorted distances, beyond which values count as far.

A step from one distance to the next is a jump if it is much longer than the steps before it would
explain. Steps are differences of logarithms, so the unit does not matter.
"""

from __future__ import annotations

import math

import numpy as np

from rieaa._numerics.arrays import Array, Indices

# Only this share of the distances, the largest, is searched.
_SEARCHED_SHARE = 1 / 4
# A step is judged by this many distances before it, and needs at least half as many.
_N_PRECEDING = 20
# A power-law tail makes a jump by chance with the probability exp(−_SURPRISE).
_SURPRISE = 12
# A jump at least doubles the distance. The excess keeps whole numbers off the boundary.
_MIN_JUMP = np.log(2.01)
# A shorter step is rounding noise between equal distances.
_MIN_STEP = 1e-6


def beyond_any_jump(distances: Array) -> Indices:
    """Return the indices of all distances that lie beyond the first jump."""
    n_searched = math.ceil(_SEARCHED_SHARE * len(distances)) + _N_PRECEDING
    order = np.argsort(distances, kind="stable")[-n_searched:]
    order = order[distances[order] > 0]
    logs = np.log(distances[order])
    steps = np.diff(logs)

    for position in np.flatnonzero(steps > _MIN_JUMP).tolist():
        preceding = logs[: position + 1][-_N_PRECEDING:]
        if len(preceding) < _N_PRECEDING / 2:
            continue
        by_ladder = _MIN_JUMP + _longest_earlier_step(distances, distances[order[position]])
        by_chance = _longest_step_of_tail(preceding, n_beyond=len(steps) - position)
        if steps[position] > max(by_ladder, by_chance):
            return order[position + 1 :]
    return np.empty(0, dtype=np.intp)


def _longest_step_of_tail(preceding_logs: Array, n_beyond: int) -> float:
    """Return the longest step that a power-law tail like the preceding distances would make.

    By Hill's estimator, the step that has i distances beyond it is exponentially distributed, with
    a mean of the tail's index over i.
    """
    tail_index = (preceding_logs - preceding_logs[0]).mean()
    return _SURPRISE * tail_index / n_beyond


def _longest_earlier_step(distances: Array, reached: float) -> float:
    """Return the longest step between the last few distinct distances up to ``reached``.

    A ladder of doses climbs by long steps, none of which is a jump. A feature that has made no
    step yet may be such a ladder too, so it is granted one.
    """
    levels = np.unique(distances[(distances > 0) & (distances <= reached)])
    longest = np.diff(np.log(levels[-_N_PRECEDING:])).max(initial=0)
    return longest if longest > _MIN_STEP else _MIN_JUMP
