"""What an iterative solver is told, and what it returns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rieaa._numerics.arrays import Array

DEFAULT_TOL = 1e-7
# The float32 decoder's steps are cheap, so it goes on to this fraction of the tolerance. Fewer
# samples then stop beside a saddle point, where little is promised although the minimum is far.
DECODER_TOL_FACTOR = 0.1
DEFAULT_PGD_TOL = 1e-5
# Two sets of weights within this L1 distance are taken to lead to the same local minimum.
_BASIN_RADIUS = 0.6


@dataclass(frozen=True)
class SolverSettings:
    """The solver's ``name``, "auto" or "pgd", and when it stops on each sample.

    ``points_only`` says that the caller needs the projections, which settle before their weights.
    """

    name: str
    max_iter: int
    tol: float
    points_only: bool = False
    decoder_tol_factor: float = DECODER_TOL_FACTOR

    @classmethod
    def of(
        cls, name: str = "auto", max_iter: int = 500, tol: float | None = None
    ) -> SolverSettings:
        """Fill in the solver's default tolerance, if none is given."""
        if tol is None:
            tol = DEFAULT_PGD_TOL if name == "pgd" else DEFAULT_TOL
        return cls(name, max_iter, tol)


@dataclass(frozen=True)
class Descent:
    """Each sample's final weights, the iterations that it took, and whether it converged."""

    weights: Array
    n_iter: np.ndarray
    converged: np.ndarray

    @classmethod
    def joined(cls, parts: list[Descent]) -> Descent:
        """Return the descent of all the parts' samples."""
        if len(parts) == 1:
            return parts[0]
        return cls(
            np.concatenate([part.weights for part in parts]),
            np.concatenate([part.n_iter for part in parts]),
            np.concatenate([part.converged for part in parts]),
        )


def in_same_basin(first: Array, second: Array) -> np.ndarray:
    """Tell for each sample whether two sets of weights would lead to the same local minimum."""
    return np.abs(first - second).sum(axis=1) < _BASIN_RADIUS
