"""The public face of the projection: tensors in, tensors out."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

from rieaa._numerics.arrays import Array, normalise
from rieaa._numerics.devices import repeatably_on
from rieaa._numerics.lazy import lazy
from rieaa._numerics.simplex import convex_weights
from rieaa._numerics.tensors import as_array, as_tensor, in_batches, without_gradients
from rieaa.geometry import PullbackGeometry
from rieaa.ram._hull import Descent, Hull
from rieaa.ram._iso import iso_factors, undo_iso_correction
from rieaa.ram._newton import DEFAULT_TOL, quasi_newton
from rieaa.ram._pgd import projected_gradient, relaxed_descent
from rieaa.ram._starts import Starts
from rieaa.ram._ties import Preference, prefer_near_archetypes

Method = TypeVar("Method", bound=Callable[..., Any])


class Solution(NamedTuple):
    """The result of a projection, one entry per row."""

    weights: Tensor
    """Weights on the simplex, of shape (n, k)."""
    projections: Tensor
    """The points that have these weights, of shape (n, d)."""
    n_iter: Tensor
    """Iterations spent."""
    converged: Tensor
    """Whether the stopping rule was met."""


def _repeatably(method: Method) -> Method:
    """Run a method without autograd, and repeatably on the mapping's device."""

    @wraps(method)
    def run(self: RiemannianArchetypalMapping, *args: Any, **kwargs: Any) -> Any:
        with without_gradients(), repeatably_on(self.archetypes.device):
            return method(self, *args, **kwargs)

    return cast(Method, run)


class RiemannianArchetypalMapping:
    """Project points onto the geodesic hull of archetypes (Section 4.1, Eqs. 20 and 24).

    For each row x, the weights β minimise ``‖x − φ⁻¹(Σ βⱼ φ(aⱼ))‖²`` over the simplex.
    The problem is not convex, so the result is a local optimum.

    Parameters
    ----------
    geometry : PullbackGeometry
        The geometry of φ. It must not change while the mapping is in use.
    archetypes : Tensor of shape (k, d)
        The archetypes aⱼ. Rows are brought to their device and dtype.
    solver : {"auto", "pgd"}, default="auto"
        The quasi-Newton method, or the paper's projected gradient descent.
    max_iter : int, default=500
        Iterations allowed per row.
    tol : float, optional
        "auto" stops once its quadratic model promises less than this share of the row's
        error: by default 1e-7. In float32 it also stops if a step that promised less than
        1e-6 fails. "pgd" stops once no weight moves by more than this: by default 1e-5.

    Examples
    --------
    >>> import torch
    >>> from rieaa.datasets import make_river_cross
    >>> river = make_river_cross(20, random_state=0)
    >>> mapping = RiemannianArchetypalMapping(river.geometry, torch.tensor(river.archetypes))
    >>> solution = mapping.solve(torch.tensor(river.data))
    >>> solution.weights.shape, bool(solution.converged.all())
    (torch.Size([20, 4]), True)
    """

    @without_gradients()
    def __init__(
        self,
        geometry: PullbackGeometry,
        archetypes: Tensor,
        *,
        solver: str = "auto",
        max_iter: int = 500,
        tol: float | None = None,
    ) -> None:
        if solver not in ("auto", "pgd"):
            raise ValueError(f"solver must be 'auto' or 'pgd'; got {solver!r}.")
        archetypes = _checked(archetypes, "archetypes")
        if not archetypes.is_floating_point():
            archetypes = archetypes.double()
        self.geometry, self.archetypes = geometry, archetypes
        self.solver, self.max_iter = solver, max_iter
        with repeatably_on(archetypes.device):
            self._hull = Hull(geometry.diffeomorphism, archetypes)
        default_tol = 1e-5 if solver == "pgd" else DEFAULT_TOL
        self.tol = default_tol if tol is None else tol
        # In few dimensions a bend can hide from a coarse grid, but a fine one is cheap.
        float32_tol = 4e-3 if archetypes.shape[1] >= 64 else 2e-4
        self._iso_tol = float32_tol if self._hull.coarse else 1e-4

    @_repeatably
    def solve(self, X: Tensor, *, warn: bool = True) -> Solution:
        """Project rows onto the hull (Section 4.1, Eq. 24).

        Parameters
        ----------
        X : Tensor of shape (n, d)
            The rows.
        warn : bool, default=True
            Warn of rows that did not converge.

        Returns
        -------
        Solution
            The weights and their points.
        """
        X = self._rows(X)
        solution = self._solution(self._descend(X, X))
        if warn:
            warn_unconverged(solution.converged.cpu().numpy(), "projection")
        return solution

    @_repeatably
    def solve_relaxed(self, X: Tensor) -> Solution:
        """Minimise ``‖φ(x) − Σ βⱼ φ(aⱼ)‖²`` instead, exactly (Section 4.2, Eq. 27).

        Parameters
        ----------
        X : Tensor of shape (n, d)
            The rows.

        Returns
        -------
        Solution
            The weights and their points.
        """
        weights = self._relaxed_weights(X)
        once = np.ones(len(weights), dtype=np.int64)
        return self._solution(Descent(weights, once, once > 0))

    @_repeatably
    def decode(self, weights: Tensor) -> Tensor:
        """Return the points ``φ⁻¹(Σ βⱼ φ(aⱼ))`` (Section 4.1, Eq. 22).

        Parameters
        ----------
        weights : Tensor of shape (n, k)
            Rows on the simplex.

        Returns
        -------
        Tensor of shape (n, d)
            The points.
        """
        return self._hull.decode(self._weights(weights))

    @_repeatably
    def iso_correct(self, weights: Tensor, *, tol: float | None = None) -> Tensor:
        """Turn β into β̃, the weights that balance the iso-logs (Section 4.3, Eqs. 33 and 34).

        Parameters
        ----------
        weights : Tensor of shape (n, k)
            Rows on the simplex.
        tol : float, optional
            The error aimed at in each weight, not a bound. By default it is 1e-4. If the flow
            runs in float32 it is 2e-4, or 4e-3 from 64 features on.

        Returns
        -------
        Tensor of shape (n, k)
            The corrected weights.
        """
        plain = self._weights(weights)
        factors = iso_factors(self._hull, plain, tol or self._iso_tol)
        return as_tensor(normalise(plain * factors), self.archetypes)

    @_repeatably
    def undo_iso_correction(self, weights: Tensor, *, warn: bool = True) -> Solution:
        """Find the β, and its point, whose correction is the given β̃.

        Parameters
        ----------
        weights : Tensor of shape (n, k)
            Rows on the simplex.
        warn : bool, default=True
            Warn of rows that did not converge.

        Returns
        -------
        Solution
            The weights β and their points.
        """
        descent = undo_iso_correction(self._hull, self._weights(weights), self._iso_tol)
        if warn:
            warn_unconverged(descent.converged, "inverse iso-correction")
        return self._solution(descent)

    def _relaxed_weights(self, X: Tensor) -> Array:
        weights = convex_weights(as_array(self._in_chart(X)), as_array(self._hull.corners))
        return prefer_near_archetypes(self._hull, weights)

    def _in_chart(self, X: Tensor) -> Tensor:
        in_chart = in_batches(self.geometry.diffeomorphism, self._rows(X))
        if not in_chart.isfinite().all():
            raise ValueError("Some rows are so large that the flow overflows on them.")
        return in_chart

    def _descend(
        self, X: Tensor, observed: Tensor, preference: Callable[[], Preference] | None = None
    ) -> Descent:
        """Start from X, but measure the error from ``observed``, skipping what is NaN there."""
        X, hull, stopping = self._rows(X), self._hull, (self.max_iter, self.tol)
        if self.solver == "pgd":
            start = relaxed_descent(hull, X, *stopping)
            return projected_gradient(hull, observed, start, *stopping)
        descent = quasi_newton(hull, observed, *self._starts(X, observed), *stopping)
        return replace(descent, weights=prefer_near_archetypes(hull, descent.weights, preference))

    @lazy
    def _starts(self) -> Starts:
        return Starts(self._hull)

    def _solution(self, descent: Descent) -> Solution:
        return Solution(
            as_tensor(descent.weights, self.archetypes),
            self._hull.decode(descent.weights),
            as_tensor(descent.n_iter, self.archetypes),
            as_tensor(descent.converged, self.archetypes),
        )

    def _rows(self, X: Tensor) -> Tensor:
        X = _checked(X, "X", self.archetypes.shape[1]).to(self.archetypes)
        if not (X - self.archetypes[0]).square().sum(dim=1).isfinite().all():
            raise ValueError("Some rows are so large that their squared error overflows.")
        return X

    def _weights(self, weights: Tensor) -> Array:
        values = as_array(_checked(weights, "weights", len(self.archetypes)))
        if values.min() < -1e-6 or np.abs(values.sum(axis=1) - 1).max() > 1e-3:
            raise ValueError("Each row of weights must be non-negative and sum to 1.")
        return normalise(values.clip(min=0))


def warn_unconverged(converged: np.ndarray, task: str) -> None:
    """Warn, with a count, if some rows did not converge."""
    if not converged.all():
        warnings.warn(
            f"The {task} did not converge for {(~converged).sum()} of {len(converged)} rows. "
            "They keep the best weights found.",
            ConvergenceWarning,
            stacklevel=4,
        )


def _checked(values: Tensor, name: str, width: int | None = None) -> Tensor:
    if not isinstance(values, Tensor):
        values = torch.from_numpy(np.array(values))
    if values.ndim != 2 or not values.numel() or values.shape[1] != (width or values.shape[1]):
        raise ValueError(
            f"{name} must have shape (n, {width or 'd'}) with n ≥ 1; got {tuple(values.shape)}."
        )
    if not values.isfinite().all():
        raise ValueError(f"{name} contains NaN or infinity.")
    return values.detach().clone()
