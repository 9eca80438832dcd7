"""Compiled operations on vectors, which skip the zeros of sparse weights."""

from __future__ import annotations

from rieaa._numerics.arrays import Array
from rieaa._runtime.compiling import compiled, compiled_sum


@compiled_sum
def dot(first: Array, second: Array) -> float:
    """Return the inner product over the length of the first vector."""
    total = 0.0
    for j in range(len(first)):
        total += first[j] * second[j]
    return total


@compiled
def add_multiple(out: Array, factor: float, vector: Array) -> None:
    """Add ``factor * vector`` to the first entries of ``out``."""
    for j in range(len(vector)):
        out[j] += factor * vector[j]


@compiled
def subtract(first: Array, second: Array, out: Array) -> None:
    """Write ``first - second``."""
    for j in range(len(out)):
        out[j] = first[j] - second[j]


@compiled
def copy(vector: Array, out: Array) -> None:
    """Write a copy of the vector."""
    for j in range(len(vector)):
        out[j] = vector[j]


@compiled
def scale(vector: Array, factor: float, out: Array) -> None:
    """Write ``factor * vector``, which may overwrite the vector."""
    for j in range(len(vector)):
        out[j] = factor * vector[j]


@compiled
def mix(weights: Array, rows: Array, out: Array) -> None:
    """Write ``weights @ rows``, at a cost that follows the number of non-zero weights."""
    for j in range(len(out)):
        out[j] = 0.0
    for i in range(len(weights)):
        if weights[i] != 0:
            add_multiple(out, weights[i], rows[i])


@compiled
def mix_each(weights: Array, rows: Array, out: Array) -> None:
    """Do the same for each row of a matrix of weights."""
    for sample in range(len(weights)):
        mix(weights[sample], rows, out[sample])
