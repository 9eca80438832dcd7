"""The public interface of the projection, which takes and returns tensors."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from torch import Tensor

from rieaa._numerics.tensors import as_tensor, without_gradients
from rieaa._runtime.gpu_memory import explaining_full_gpu
from rieaa._runtime.precision import repeatably_on
from rieaa.geometry import PullbackGeometry
from rieaa.ram._checks import check_matrix, check_samples, check_weights, warn_unconverged
from rieaa.ram._descent import Descent, SolverSettings
from rieaa.ram._hull import GeodesicHull
from rieaa.ram._iso import default_iso_tol, iso_correct, undo_iso_correction
from rieaa.ram._projection import Projection

Method = TypeVar("Method", bound=Callable[..., Any])


class Solution(NamedTuple):
    """The result of :class:`RiemannianArchetypalMapping`, with one entry for each sample."""

    weights: Tensor
    """Non-negative weights that sum to 1, of shape (n_samples, n_archetypes)."""
    projections: Tensor
    """The points that have these weights, of shape (n_samples, n_features)."""
    n_iter: Tensor
    """The number of the solver's iterations."""
    converged: Tensor
    """Whether the stopping rule was met."""


def _repeatably(method: Method) -> Method:
    """Run a method without autograd, and repeatably on the mapping's device."""

    @wraps(method)
    def run(self: RiemannianArchetypalMapping, *args: Any, **kwargs: Any) -> Any:
        with (
            without_gradients(),
            repeatably_on(self.archetypes.device),
            explaining_full_gpu("these samples", "pass fewer at once, or use the CPU"),
        ):
            return method(self, *args, **kwargs)

    return cast(Method, run)


class RiemannianArchetypalMapping:
    """Find the mixture of given archetypes that is nearest to each sample, in a given geometry.

    This is the solver behind the estimator's ``transform``, without any fitting. For each sample x,
    it finds non-negative weights β that sum to 1 and minimise ``‖x − φ⁻¹(Σ βⱼ φ(aⱼ))‖²``. The
    problem is not convex, so the result is a local optimum.

    Sections and equations are those of Diepeveen and Needell, arXiv:2605.24113.

    Parameters
    ----------
    geometry : PullbackGeometry
        The geometry of the diffeomorphism φ. It must not change while the mapping is in use.
    archetypes : Tensor of shape (n_archetypes, n_features)
        The archetypes aⱼ. Samples are brought to their device and dtype.
    solver : {"auto", "pgd"}, default="auto"
        "auto" is a quasi-Newton method, and "pgd" is the paper's projected gradient descent.
    max_iter : int, default=500
        The maximum number of iterations for each sample.
    tol : float, optional
        "auto" stops once its quadratic model promises to gain less than this fraction of the
        sample's error, by default 1e-7. In float32, where rounding hides such a gain, it stops at
        5e-6 and takes one more step unchecked. "pgd" stops once no weight moves by more than this,
        by default 1e-5.

    See Also
    --------
    rieaa.RiemannianArchetypalAnalysis : Learn the archetypes and the geometry from data.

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
        archetypes = check_matrix(archetypes, "archetypes")
        if not archetypes.is_floating_point():
            archetypes = archetypes.double()
        self.geometry = geometry
        self.archetypes = archetypes
        self.solver = solver
        self.max_iter = max_iter
        self.tol = SolverSettings.of(solver, max_iter, tol).tol
        with repeatably_on(archetypes.device):
            self._hull = GeodesicHull(geometry.diffeomorphism, archetypes)
            self._projection = Projection(self._hull)

    @_repeatably
    def solve(self, X: Tensor, *, warn: bool = True) -> Solution:
        """Find each sample's nearest mixture of the archetypes (Section 4.1, Eqs. 20 and 24).

        Parameters
        ----------
        X : Tensor of shape (n_samples, n_features)
            The samples.
        warn : bool, default=True
            Whether to warn about samples that did not converge.

        Returns
        -------
        Solution
            The weights and their points.
        """
        X = check_samples(X, self.archetypes)
        settings = SolverSettings(self.solver, self.max_iter, self.tol)
        descent = self._projection.nearest(X, X, settings)
        if warn:
            warn_unconverged(descent.converged, "projection")
        return self._solution(descent)

    @_repeatably
    def solve_relaxed(self, X: Tensor) -> Solution:
        """Minimise the convex ``‖φ(x) − Σ βⱼ φ(aⱼ)‖²`` instead, exactly (Section 4.2, Eq. 27).

        Parameters
        ----------
        X : Tensor of shape (n_samples, n_features)
            The samples.

        Returns
        -------
        Solution
            The weights and their points.
        """
        weights = self._projection.relaxed_weights(X)
        n_iter = np.ones(len(weights), dtype=np.int64)
        converged = np.ones(len(weights), dtype=bool)
        return self._solution(Descent(weights, n_iter, converged))

    @_repeatably
    def decode(self, weights: Tensor) -> Tensor:
        """Return the points ``φ⁻¹(Σ βⱼ φ(aⱼ))`` (Section 4.1, Eq. 22).

        Parameters
        ----------
        weights : Tensor of shape (n_samples, n_archetypes)
            Non-negative weights that sum to 1 for each sample.

        Returns
        -------
        Tensor of shape (n_samples, n_features)
            The points.
        """
        return self._hull.decode(check_weights(weights, len(self.archetypes)))

    @_repeatably
    def iso_correct(self, weights: Tensor, *, tol: float | None = None) -> Tensor:
        """Turn the weights β into the corrected weights β̃ (Section 4.3, Eqs. 33 and 34).

        Both describe the same point. β reflects its distances from the archetypes after φ, and β̃
        reflects the Euclidean lengths of the geodesics to them.

        Parameters
        ----------
        weights : Tensor of shape (n_samples, n_archetypes)
            Non-negative weights that sum to 1 for each sample.
        tol : float, optional
            The error to aim at in each weight, which is not a bound. By default it is 1e-4. If the
            flow runs in float32 it is 2e-4, or 4e-3 with 64 features or more.

        Returns
        -------
        Tensor of shape (n_samples, n_archetypes)
            The corrected weights.
        """
        plain = check_weights(weights, len(self.archetypes))
        tol = tol or default_iso_tol(self._hull)
        corrected = iso_correct(self._projection.objective, plain, tol)
        return as_tensor(corrected, self.archetypes)

    @_repeatably
    def undo_iso_correction(self, weights: Tensor, *, warn: bool = True) -> Solution:
        """Undo :meth:`iso_correct`: find the weights β, and their point, from the corrected β̃.

        Parameters
        ----------
        weights : Tensor of shape (n_samples, n_archetypes)
            Non-negative weights that sum to 1 for each sample.
        warn : bool, default=True
            Whether to warn about samples that did not converge.

        Returns
        -------
        Solution
            The weights β and their points.
        """
        corrected = check_weights(weights, len(self.archetypes))
        descent = undo_iso_correction(self._hull, corrected, default_iso_tol(self._hull))
        if warn:
            warn_unconverged(descent.converged, "inverse iso-correction")
        return self._solution(descent)

    def _solution(self, descent: Descent) -> Solution:
        return Solution(
            weights=as_tensor(descent.weights, self.archetypes),
            projections=self._hull.decode(descent.weights),
            n_iter=as_tensor(descent.n_iter, self.archetypes),
            converged=as_tensor(descent.converged, self.archetypes),
        )
