"""Quadratics on a simplex of many weights, at a cost that follows the non-zero ones.

The quadratic is minimised over a *working set* of weights, and all others stay zero. The weights
that would lower it further then join the set, until there are none. So the result is the minimum
over the whole simplex, and the slopes of all weights are needed only once for each round.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from rieaa._numerics import active_set
from rieaa._numerics.arrays import Array, Indices
from rieaa._numerics.vectors import add_multiple, dot, mix
from rieaa._runtime.compiling import compiled

# This many weights join at once, or half the size of the set if that is more. More would save
# rounds, but enlarge the set in vain.
_MIN_JOINING = 6
# numba gives a literal 0 a type of its own, and would compile each function that gets it twice.
NONE_SOLVED: Any = np.intp(0)


class WorkingSet(NamedTuple):
    """The working arrays, which serve one problem after another."""

    # The weights in the set, and the problem ½ wᵀ H w − bᵀ w over those, in the same order.
    members: Indices
    hessian: Array
    linear: Array
    solution: Array
    # The gradient at the solution, for all weights.
    slopes: Array
    scratch: active_set.Scratch

    @classmethod
    def allocate(cls, n_weights: int) -> WorkingSet:
        """Make room for all weights. Memory that is never written costs nothing."""
        members = np.empty(n_weights, dtype=np.intp)
        hessian = np.empty((n_weights, n_weights))
        linear, solution, slopes = np.empty((3, n_weights))
        return cls(members, hessian, linear, solution, slopes, active_set.scratch(n_weights))


@compiled
def minimise(hessian: Array, linears: Array, solutions: Array, work: WorkingSet) -> None:
    """Do what ``active_set.minimise`` does, for problems that share their Hessian."""
    for problem in range(len(linears)):
        linear = linears[problem]
        weights = solutions[problem]
        size = start_with_supports(work, weights, weights)
        if size == 0:
            work.members[0] = active_set.best_vertex(hessian, linear)
            weights[work.members[0]] = 1.0
            size = 1
        n_solved = NONE_SOLVED
        while size > n_solved:
            for slot in range(n_solved, size):
                member = work.members[slot]
                work.linear[slot] = linear[member]
                for other in range(slot + 1):
                    work.hessian[slot, other] = hessian[member, work.members[other]]
            solve(work, n_solved, size, weights)
            mix(weights, hessian, work.slopes)
            add_multiple(work.slopes, -1.0, linear)
            n_solved, size = size, grow(work, n_solved, size, weights)


@compiled
def start_with_supports(work: WorkingSet, first: Array, second: Array) -> int:
    """Fill the set with the weights that are positive in either vector, and return its size."""
    size = 0
    for j in range(len(first)):
        if first[j] > 0 or second[j] > 0:
            work.members[size] = j
            size += 1
    return size


@compiled
def solve(work: WorkingSet, n_solved: int, size: int, weights: Array) -> None:
    """Replace ``weights``, which are a start, by the minimum over the set.

    The members from ``n_solved`` on are new. Only the lower triangle of their Hessian is given.
    """
    for slot in range(n_solved, size):
        for other in range(slot):
            work.hessian[other, slot] = work.hessian[slot, other]
    solution = work.solution[:size]
    for slot in range(size):
        solution[slot] = weights[work.members[slot]]
    face, factor, gradient, step = work.scratch
    linear = work.linear[:size]
    active_set.minimise_one(work.hessian, linear, solution, face, factor, gradient, step)
    for slot in range(size):
        weights[work.members[slot]] = solution[slot]


@compiled
def grow(work: WorkingSet, n_solved: int, size: int, weights: Array) -> int:
    """Add the weights with the lowest slopes, and return the set's new size.

    Only a slope below the weighted mean slope lowers the quadratic. ``work.slopes`` is overwritten.
    """
    uses_a_newcomer = False
    for slot in range(n_solved, size):
        uses_a_newcomer |= work.solution[slot] > 0
    if not uses_a_newcomer:
        # The best candidates got no weight, so no other would get any.
        return size

    slopes = work.slopes
    threshold = dot(slopes, weights)
    for slot in range(size):
        slopes[work.members[slot]] = np.inf
    max_size = size + max(_MIN_JOINING, size // 2)
    new_size = size
    for candidate in range(len(slopes)):
        if not slopes[candidate] < threshold:
            continue
        # The newcomers are kept sorted by their slope, and the last one drops out of a full set.
        new_size = min(new_size + 1, max_size)
        slot = new_size - 1
        while slot > size and slopes[work.members[slot - 1]] > slopes[candidate]:
            work.members[slot] = work.members[slot - 1]
            slot -= 1
        work.members[slot] = candidate
        if new_size == max_size:
            threshold = slopes[work.members[new_size - 1]]
    return new_size
