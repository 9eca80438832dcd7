"""What the quasi-Newton solver knows about each sample, as tuples of arrays that numba can read.

Every array has one entry for each sample, unless it says otherwise. ``GeodesicHull`` explains the
radial scale r and the coefficients c = r(β) · β.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rieaa._numerics.arrays import Array, Indices, Mask

# With many archetypes, a sample's Hessian is kept as at most this many terms of rank one. With no
# more archetypes than this, the whole matrix takes no more room.
MAX_HESSIAN_TERMS = 128


class Point(NamedTuple):
    """Some weights, with the error and the radial scale there.

    It also holds the gradients of the error and of the scale's logarithm. Without radial maps, the
    second has no columns.
    """

    weights: Array
    errors: Array
    gradient: Array
    radial_scale: Array
    log_scale_gradient: Array

    def take(self, samples: Indices) -> Point:
        """Return a copy of some samples' entries."""
        return Point(*(values[samples] for values in self))

    def put(self, samples: Indices, other: Point) -> None:
        """Replace some samples' entries."""
        for values, new_values in zip(self, other, strict=True):
            values[samples] = new_values


class Hessians(NamedTuple):
    """Each sample's Hessian in the coefficients: a ``base``, plus what the sample has learnt.

    With few archetypes, each sample has a base of its own, which learns in place, and there is no
    room for ``terms``. With many archetypes and one common starting matrix, all samples share one
    base. A sample's Hessian is then base + u₀u₀ᵀ − u₁u₁ᵀ + u₂u₂ᵀ − …, for the first ``n_terms`` of
    its terms u.
    """

    base: Array  # (n_samples or 1, n_archetypes, n_archetypes)
    terms: Array  # (n_samples, MAX_HESSIAN_TERMS or 0, n_archetypes)
    n_terms: Indices

    @classmethod
    def starting_from(cls, initial: Array, n_samples: int) -> Hessians:
        """Start from one matrix for all samples, or from a stack with one for each."""
        n_archetypes = initial.shape[-1]
        if initial.ndim == 2 and n_archetypes > MAX_HESSIAN_TERMS:
            base = initial[None]
            capacity = MAX_HESSIAN_TERMS
        else:
            base = np.empty((n_samples, n_archetypes, n_archetypes))
            base[:] = initial
            capacity = 0
        terms = np.empty((n_samples, capacity, n_archetypes))
        return cls(base, terms, np.zeros(n_samples, dtype=np.intp))

    def put(self, samples: Indices, other: Hessians, others_samples: Indices) -> None:
        """Replace the Hessians of some samples by those of others."""
        if self.terms.shape[1] == 0:
            self.base[samples] = other.base[others_samples]
            return
        n_used = other.n_terms.max()
        self.terms[samples, :n_used] = other.terms[others_samples, :n_used]
        self.n_terms[samples] = other.n_terms[others_samples]


class Plan(NamedTuple):
    """The step that each sample will try next."""

    # The weights at which the quadratic model is least, and how much lower it is there.
    model_minimum: Array
    predicted_gain: Array
    # The fraction of the way to that minimum that the step goes.
    step_size: Array
    last_step_failed: Mask

    @classmethod
    def starting_at(cls, weights: Array) -> Plan:
        """Return the plan of samples that have not looked at their model yet."""
        n_samples = len(weights)
        no_failures = np.zeros(n_samples, dtype=bool)
        return cls(weights.copy(), np.zeros(n_samples), np.ones(n_samples), no_failures)

    def put(self, samples: Indices, other: Plan, others_samples: Indices) -> None:
        """Replace the plans of some samples by those of others."""
        for values, new_values in zip(self, other, strict=True):
            values[samples] = new_values[others_samples]
