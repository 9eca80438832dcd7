"""The compiled error in the class coordinates, which mix linearly."""

from __future__ import annotations

from rieaa._numerics.arrays import Array
from rieaa._numerics.vectors import add_multiple, dot, mix
from rieaa._runtime.compiling import compiled


@compiled
def add_errors(
    weights: Array, vertices: Array, targets: Array, errors: Array, residual: Array
) -> None:
    """Add ½‖w @ vertices − t‖² to each error. ``residual`` is working space.

    Each row of ``targets`` ends with t, followed by t's products with the vertices.
    """
    n_archetypes, n_coordinates = vertices.shape
    stop = targets.shape[1] - n_archetypes
    for sample in range(len(weights)):
        mix(weights[sample], vertices, residual)
        add_multiple(residual, -1.0, targets[sample, stop - n_coordinates : stop])
        errors[sample] += dot(residual, residual) / 2


@compiled
def add_gradients(weights: Array, gram: Array, targets: Array, gradient: Array) -> None:
    """Add that error's gradient, from the vertices' Gram matrix. Zero weights cost nothing."""
    n_archetypes = len(gram)
    for sample in range(len(weights)):
        add_multiple(gradient[sample], -1.0, targets[sample, -n_archetypes:])
        for j in range(n_archetypes):
            if weights[sample, j] != 0:
                add_multiple(gradient[sample], weights[sample, j], gram[j])
