"""The compiled core of the simplex solver: a primal active-set method, one problem at a time.

Each problem is to minimise ½ wᵀ H w − bᵀ w over the simplex, where H is ``hessian`` and b is
``linear``. The method minimises over one face of the simplex, drops a weight from the face when
it reaches zero, and adds the weight that lowers the objective fastest, until none does.

SciPy's ``nnls`` is a method of the same kind. It takes one problem per call from Python and has no
warm start, whereas a projection solves a problem for every sample in every iteration.

The functions share these arguments, and allocate nothing:

``face``, ``size``
    The first ``size`` entries of ``face`` are the indices of the free weights. All other weights
    are zero. ``face[0]`` is the *anchor*, which gains what the others lose, so the sum stays 1.
``factor``
    The LDLᵀ factorisation of the Hessian along the edges from the anchor, in the rows and columns
    1 to ``size`` − 1. It has L below the diagonal, and the reciprocals of D on it. Row 0 is
    scratch space.
``step``
    A change of the free weights, in the order of ``face``.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rieaa._numerics.arrays import Array, Indices
from rieaa._runtime.compiling import compiled

# Relative to the terms that it is computed from, a smaller pivot is rounding noise.
_MIN_RELATIVE_PIVOT = 1e-14
# This keeps the reciprocal of a pivot finite where the Hessian is zero.
_MIN_ABSOLUTE_PIVOT = 1e-200
# A pivot that is negative by this many times the rounding noise shows a spoilt factorisation.
_BREAKDOWN_RATIO = 1e3
# A slope also holds the error of the face's solution. Below this, rounding would pick among ties.
_MIN_RELATIVE_SLOPE = 1e-12
# Rounding can make an active-set method cycle, so the iterations are limited.
_MAX_ITER_PER_WEIGHT = 20
# Weights whose sum is this close to 1 are not rescaled.
_SUM_TOLERANCE = 1e-15


class Scratch(NamedTuple):
    """The working arrays, which the compiled code cannot allocate for itself."""

    face: NDArray[np.uintp]
    factor: Array
    gradient: Array
    step: Array


def scratch(n_weights: int) -> Scratch:
    """Allocate the working arrays for problems with this many weights."""
    # Unsigned indices spare the compiled code a test for negative ones at each use.
    face = np.zeros(n_weights, dtype=np.uintp)
    return Scratch(face, np.empty((n_weights, n_weights)), np.empty(n_weights), np.empty(n_weights))


@compiled
def minimise(
    hessians: Array,
    linears: Array,
    solutions: Array,
    face: Indices,
    factor: Array,
    gradient: Array,
    step: Array,
) -> None:
    """Replace each row of ``solutions``, which is a start, by the minimiser of its problem.

    A row of zeros starts at the best vertex. ``hessians`` holds one matrix for each problem, or a
    single one for all.
    """
    for problem in range(len(linears)):
        hessian = hessians[problem if len(hessians) > 1 else 0]
        minimise_one(hessian, linears[problem], solutions[problem], face, factor, gradient, step)


@compiled
def minimise_one(
    hessian: Array,
    linear: Array,
    weights: Array,
    face: Indices,
    factor: Array,
    gradient: Array,
    step: Array,
) -> None:
    """Do the same for one problem. The Hessian may have spare rows and columns at its end."""
    size = _open_face(hessian, weights, face, factor)
    if size == 0:
        vertex = best_vertex(hessian, linear)
        weights[vertex] = 1.0
        face[0] = vertex
        size = 1
    size = _descend(hessian, linear, weights, face, size, factor, gradient, step)
    _restore_unit_sum(weights, face, size)


@compiled
def respond(
    hessians: Array, solutions: Array, changes: Array, face: Indices, factor: Array, step: Array
) -> None:
    """Replace each change of the linear term by the move of the minimiser that it causes."""
    for problem in range(len(changes)):
        hessian = hessians[problem if len(hessians) > 1 else 0]
        change = changes[problem]
        size = _open_face(hessian, solutions[problem], face, factor)
        _newton_step(change, face, size, factor, step)
        for j in range(len(change)):
            change[j] = 0.0
        # The linear term enters the gradient with a minus sign, so the step is reversed.
        for slot in range(size):
            change[face[slot]] = -step[slot]


@compiled
def _descend(
    hessian: Array,
    linear: Array,
    weights: Array,
    face: Indices,
    size: int,
    factor: Array,
    gradient: Array,
    step: Array,
) -> int:
    """Move the weights from face to face until they are optimal. Return the last face's size."""
    n_weights = len(linear)
    just_added = False
    _compute_gradient(hessian, linear, weights, face, size, gradient)
    for _ in range(_MAX_ITER_PER_WEIGHT * (n_weights + 1)):
        if size > 1:
            _newton_step(gradient, face, size, factor, step)
            if just_added and not step[size - 1] > 0:
                break  # Only rounding made the added weight look useful.
            just_added = False
            blocking = _advance(weights, face, size, step)
            if blocking == n_weights:
                break  # The minimum lies inside the simplex.
            _compute_gradient(hessian, linear, weights, face, size, gradient)
            if blocking < size:
                _drop_from_face(hessian, face, size, factor, blocking)
                size -= 1
                continue
        entering = _steepest_fixed_weight(linear, gradient, weights, face, size)
        if entering < 0 or size == n_weights:
            break
        face[size] = entering
        _extend_factor(hessian, face, factor, size)
        size += 1
        just_added = True
    return size


@compiled
def best_vertex(hessian: Array, linear: Array) -> int:
    """Return the vertex of the simplex at which the objective is lowest."""
    best = 0
    for j in range(1, len(linear)):
        if hessian[j, j] / 2 - linear[j] < hessian[best, best] / 2 - linear[best]:
            best = j
    return best


@compiled
def _open_face(hessian: Array, weights: Array, face: Indices, factor: Array) -> int:
    """Free the positive weights, with the largest as the anchor. Return their number."""
    size = 0
    anchor_slot = 0
    largest = 0.0
    for j in range(len(weights)):
        # The next index overwrites this one, unless its weight is positive.
        face[size] = j
        if weights[j] > largest:
            anchor_slot = size
        largest = max(largest, weights[j])
        if weights[j] > 0:
            size += 1
    face[0], face[anchor_slot] = face[anchor_slot], face[0]
    for slot in range(1, size):
        _extend_factor(hessian, face, factor, slot)
    return size


@compiled
def _drop_from_face(hessian: Array, face: Indices, size: int, factor: Array, dropped: int) -> None:
    """Remove one slot from the face, and factorise the slots after it again."""
    for slot in range(dropped, size - 1):
        face[slot] = face[slot + 1]
    for slot in range(max(dropped, 1), size - 1):
        _extend_factor(hessian, face, factor, slot)


@compiled
def _extend_factor(hessian: Array, face: Indices, factor: Array, slot: int) -> None:
    """Compute the row of the factor that belongs to ``face[slot]``, from the rows before it."""
    anchor = face[0]
    new = face[slot]
    anchor_term = hessian[anchor, anchor] - hessian[new, anchor]
    pivot = hessian[new, new] - hessian[new, anchor] + anchor_term
    for i in range(1, slot):
        entry = hessian[new, face[i]] - hessian[anchor, face[i]] + anchor_term
        for j in range(1, i):
            entry -= factor[0, j] * factor[i, j]
        factor[0, i] = entry
        factor[slot, i] = entry * factor[i, i]
        pivot -= entry * factor[slot, i]

    magnitude = abs(hessian[new, new]) + abs(hessian[anchor, anchor])
    min_pivot = _MIN_RELATIVE_PIVOT * magnitude + _MIN_ABSOLUTE_PIVOT
    if pivot < -_BREAKDOWN_RATIO * min_pivot:
        # Earlier tiny pivots have amplified rounding, which must not spread further.
        for i in range(1, slot):
            factor[slot, i] = 0.0
        pivot = hessian[new, new] - hessian[new, anchor] + anchor_term
    # A dependent vertex gets a long step along the flat direction, which a bound then stops.
    factor[slot, slot] = 1 / max(pivot, min_pivot)


@compiled
def _newton_step(gradient: Array, face: Indices, size: int, factor: Array, step: Array) -> None:
    """Write the step to the minimum over the face's plane, by forward and back substitution."""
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
def _compute_gradient(
    hessian: Array, linear: Array, weights: Array, face: Indices, size: int, gradient: Array
) -> None:
    """Write H w − b, to which only the free weights contribute."""
    for j in range(len(linear)):
        gradient[j] = -linear[j]
    for slot in range(size):
        free = face[slot]
        weight = weights[free]
        for j in range(len(linear)):
            gradient[j] += weight * hessian[free, j]


@compiled
def _advance(weights: Array, face: Indices, size: int, step: Array) -> int:
    """Follow the step until a weight reaches zero. Return its slot, or ``size`` if none does."""
    length = 1.0
    blocking = size
    for slot in range(size):
        if weights[face[slot]] + length * step[slot] < 0:
            length = weights[face[slot]] / -step[slot]
            blocking = slot
    for slot in range(size):
        moved = max(weights[face[slot]] + length * step[slot], 0.0)
        weights[face[slot]] = 0.0 if slot == blocking else moved
    return blocking


@compiled
def _steepest_fixed_weight(
    linear: Array, gradient: Array, weights: Array, face: Indices, size: int
) -> int:
    """Return the zero weight that lowers the objective fastest, or −1 at the optimum."""
    # At the minimum over a face, all free weights have the same slope, but for rounding.
    face_slope = gradient[face[0]]
    magnitude = 0.0
    for slot in range(size):
        free = face[slot]
        face_slope = min(face_slope, gradient[free])
        magnitude += weights[free] * (abs(linear[free]) + abs(gradient[free]))

    steepest = -1
    lowest_slope = face_slope - _MIN_RELATIVE_SLOPE * magnitude
    for j in range(len(linear)):
        slope = gradient[j] + _MIN_RELATIVE_SLOPE * abs(linear[j])
        if slope < lowest_slope:
            steepest = j
        lowest_slope = min(slope, lowest_slope)
    return steepest


@compiled
def _restore_unit_sum(weights: Array, face: Indices, size: int) -> None:
    """Rescale the free weights, if rounding has moved their sum away from 1."""
    total = 0.0
    for slot in range(size):
        total += weights[face[slot]]
    if abs(total - 1) > _SUM_TOLERANCE:
        for slot in range(size):
            weights[face[slot]] /= total
