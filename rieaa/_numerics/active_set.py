"""The compiled core of the simplex solver: a primal active-set method, one row at a time.

``face`` lists the free weights. Its first is the anchor, which takes up what the others gain
or lose. ``factor`` holds LDLᵀ of the Hessian along the edges from the anchor, in rows and
columns 1 to ``size`` − 1: L below the diagonal, and the reciprocals of D on it.
"""

from __future__ import annotations

import numpy as np

from rieaa._numerics.arrays import Array, Indices
from rieaa._numerics.compiling import compiled

# Relative to the terms that they are made of, smaller pivots and slopes are rounding noise.
_LEAST_PIVOT = 1e-14
# A slope also holds the error of the face's solution. Below this, rounding would pick among ties.
_LEAST_SLOPE = 1e-12


@compiled
def _extend(hessian: Array, face: Indices, factor: Array, slot: int) -> None:
    """Add the row of the factor that belongs to ``face[slot]``."""
    anchor, new = face[0], face[slot]
    common = hessian[anchor, anchor] - hessian[new, anchor]
    pivot = hessian[new, new] - hessian[new, anchor] + common
    for i in range(1, slot):
        entry = hessian[new, face[i]] - hessian[anchor, face[i]] + common
        for j in range(1, i):
            entry -= factor[0, j] * factor[i, j]
        factor[0, i], factor[slot, i] = entry, entry * factor[i, i]
        pivot -= entry * factor[slot, i]
    # A dependent vertex gets a long step along the flat direction, which a bound then stops.
    least = _LEAST_PIVOT * (abs(hessian[new, new]) + abs(hessian[anchor, anchor])) + 1e-200
    if pivot < -1e3 * least:
        # Earlier tiny pivots have amplified rounding, which must not spread further.
        for i in range(1, slot):
            factor[slot, i] = 0.0
        pivot = hessian[new, new] - hessian[new, anchor] + common
    factor[slot, slot] = 1 / max(pivot, least)


@compiled
def _open_face(hessian: Array, weights: Array, face: Indices, factor: Array) -> int:
    """Free the positive weights, with the largest as the anchor; return their number."""
    size, top, largest = 0, 0, 0.0
    for j in range(len(weights)):
        face[size] = j
        top, largest = size if weights[j] > largest else top, max(largest, weights[j])
        size += weights[j] > 0
    face[0], face[top] = face[top], face[0]
    for slot in range(1, size):
        _extend(hessian, face, factor, slot)
    return size


@compiled
def _newton_step(gradient: Array, face: Indices, factor: Array, size: int, step: Array) -> None:
    """Write the step to the minimum of the face's plane, in the order of ``face``."""
    for i in range(1, size):
        entry = gradient[face[0]] - gradient[face[i]]
        for j in range(1, i):
            entry -= factor[i, j] * step[j]
        step[i] = entry
    total = 0.0
    for i in range(size - 1, 0, -1):
        entry = step[i] * factor[i, i]
        for j in range(i + 1, size):
            entry -= factor[j, i] * step[j]
        step[i] = entry
        total += entry
    step[0] = -total


@compiled
def _gradient(
    hessian: Array, linear: Array, weights: Array, face: Indices, size: int, gradient: Array
) -> None:
    for j in range(len(linear)):
        gradient[j] = -linear[j]
    for i in range(size):
        free = face[i]
        weight = weights[free]
        for j in range(len(linear)):
            gradient[j] += weight * hessian[free, j]


@compiled
def _advance(weights: Array, face: Indices, size: int, step: Array) -> int:
    """Follow the step until a weight reaches zero; return its slot, or ``size`` if none does."""
    length, blocker = 1.0, size
    for i in range(size):
        if weights[face[i]] + length * step[i] < 0:
            length, blocker = weights[face[i]] / -step[i], i
    for i in range(size):
        weights[face[i]] = 0.0 if i == blocker else max(weights[face[i]] + length * step[i], 0.0)
    return blocker


@compiled
def _steepest(linear: Array, gradient: Array, weights: Array, face: Indices, size: int) -> int:
    """Return the fixed weight that leads downhill fastest, or −1 at the optimum."""
    level, noise = gradient[face[0]], 0.0
    for i in range(size):
        level = min(level, gradient[face[i]])
        noise += weights[face[i]] * (abs(linear[face[i]]) + abs(gradient[face[i]]))
    best, lowest = -1, level - _LEAST_SLOPE * noise
    for j in range(len(linear)):
        raised = gradient[j] + _LEAST_SLOPE * abs(linear[j])
        best, lowest = j if raised < lowest else best, min(raised, lowest)
    return best


@compiled
def minimise(
    hessians: Array, linears: Array, solutions: Array, face: Indices, factor: Array, spare: Array
) -> None:
    """Improve each row of ``solutions`` in place. A row of zeros starts at its best corner."""
    count = linears.shape[1]
    gradient, step = spare[0], spare[1]
    for row in range(len(linears)):
        hessian = hessians[row if len(hessians) > 1 else 0]
        linear, weights = linears[row], solutions[row]
        size = _open_face(hessian, weights, face, factor)
        if size == 0:
            best = 0
            for j in range(1, count):
                if hessian[j, j] / 2 - linear[j] < hessian[best, best] / 2 - linear[best]:
                    best = j
            weights[best], face[0], size = 1.0, best, 1

        entered = False
        _gradient(hessian, linear, weights, face, size, gradient)
        for _ in range(20 * count + 20):
            if size > 1:
                _newton_step(gradient, face, factor, size, step)
                if entered and not step[size - 1] > 0:
                    break  # Only rounding made the newcomer look useful.
                entered = False
                blocker = _advance(weights, face, size, step)
                if blocker == count:
                    break
                _gradient(hessian, linear, weights, face, size, gradient)
                if blocker < size:
                    size -= 1
                    for slot in range(blocker, size):
                        face[slot] = face[slot + 1]
                    for slot in range(max(blocker, 1), size):
                        _extend(hessian, face, factor, slot)
                    continue
            newcomer = _steepest(linear, gradient, weights, face, size)
            if newcomer < 0 or size == count:
                break
            face[size] = newcomer
            _extend(hessian, face, factor, size)
            size, entered = size + 1, True

        total = 0.0
        for i in range(size):
            total += weights[face[i]]
        if abs(total - 1) > 1e-15:
            for i in range(size):
                weights[face[i]] /= total


@compiled
def respond(
    hessians: Array, solutions: Array, changes: Array, face: Indices, factor: Array, spare: Array
) -> None:
    """Replace each change of the linear term by the move of the minimiser that it causes."""
    step = spare[0]
    for row in range(len(changes)):
        hessian, change = hessians[row if len(hessians) > 1 else 0], changes[row]
        size = _open_face(hessian, solutions[row], face, factor)
        _newton_step(change, face, factor, size, step)
        for j in range(len(change)):
            change[j] = 0.0
        for i in range(size):
            change[face[i]] = -step[i]


def scratch(count: int) -> tuple[np.ndarray, Array, Array]:
    """Allocate the last three arguments of ``minimise`` and ``respond``."""
    # Unsigned indices spare a test for negative ones at each use.
    return np.zeros(count, dtype=np.uintp), np.empty((count, count)), np.empty((2, count))
