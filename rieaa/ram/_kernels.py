"""The solver's compiled loops over rows, each of which would be many small calls of NumPy."""

from __future__ import annotations

from rieaa._numerics.arrays import Array
from rieaa._numerics.compiling import compiled


@compiled
def _multiply(matrix: Array, vector: Array, product: Array) -> None:
    for j in range(len(vector)):
        product[j] = 0.0
    for i in range(len(vector)):
        if vector[i] != 0:
            for j in range(len(vector)):
                product[j] += vector[i] * matrix[i, j]


@compiled
def multiply(matrices: Array, vectors: Array, products: Array) -> None:
    """Multiply each vector, which is mostly zeros, by its matrix."""
    for row in range(len(vectors)):
        _multiply(matrices[row], vectors[row], products[row])


@compiled
def update(curvatures: Array, steps: Array, changes: Array, spare: Array) -> None:
    """Apply Powell's damped BFGS update in place. ``spare`` has room for two vectors."""
    expected, seen, size = spare[0], spare[1], steps.shape[1]
    for row in range(len(steps)):
        curvature, step, change = curvatures[row], steps[row], changes[row]
        _multiply(curvature, step, expected)
        expected_size = seen_size = 0.0
        for j in range(size):
            expected_size += expected[j] * step[j]
            seen_size += change[j] * step[j]
        if not expected_size > 0:
            continue
        trust = 1.0
        if seen_size < 0.2 * expected_size:
            trust = 0.8 * expected_size / (expected_size - seen_size)
            seen_size = 0.2 * expected_size
        for j in range(size):
            seen[j] = expected[j] + trust * (change[j] - expected[j])
        for i in range(size):
            gain, loss = seen[i] / seen_size, expected[i] / expected_size
            for j in range(size):
                curvature[i, j] += gain * seen[j] - loss * expected[j]


@compiled
def compare(rows: Array, points: Array, limits: Array, errors: Array) -> None:
    """Add ``Hull.column_errors`` to the errors, and replace the points by its gradient."""
    for i in range(len(points)):
        for j in range(points.shape[1]):
            row, point = rows[i, j], points[i, j]
            held = min(max(point, min(row, limits[0, j])), max(row, limits[1, j]))
            # A point that is NaN must stay so, for the solver to refuse it.
            miss = 0.0 if row != row else held - row if point == point else point
            errors[i] += miss * miss / 2
            points[i, j] = miss if held == point else 0.0
