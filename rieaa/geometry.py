"""Distances, shortest paths and means in a curved space (Sections 2 and 3.3).

Sections and equations are those of Diepeveen and Needell, arXiv:2605.24113.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rieaa._numerics.arcs import Pieces, measure
from rieaa._numerics.arrays import Array, Indices
from rieaa._numerics.tensors import as_array, as_tensor, in_batches

__all__ = ["PullbackGeometry"]

# An iso-geodesic interpolates its times linearly within short pieces of the curve. More pieces
# space its points more evenly, and cost more passes through the diffeomorphism.
_PIECES_PER_POINT = 4
_MIN_PIECES = 64
_MAX_PIECES = 4096


class PullbackGeometry(nn.Module):
    """The geometry in which distances are measured after an invertible map φ.

    A smooth map with a smooth inverse is called a diffeomorphism. Measuring Euclidean distances
    after it defines its *pullback metric*. The shortest paths of that metric, its *geodesics*, are
    the curves that φ makes straight. A fitted estimator's ``geometry_`` is an object of this class.

    Points and tangent vectors are tensors of shape (..., n_features), and leading axes broadcast.
    The methods whose names start with ``iso`` follow the same curves, but measure them by their
    Euclidean length in the space of the data. Gradients do not pass through those lengths.

    Sections and equations are those of Diepeveen and Needell, arXiv:2605.24113.

    Parameters
    ----------
    diffeomorphism : torch.nn.Module
        The map φ. It needs ``forward`` and ``inverse`` methods, on tensors of shape
        (n_samples, n_features).

    See Also
    --------
    rieaa.ram.RiemannianArchetypalMapping : Mix archetypes under this geometry.

    Examples
    --------
    >>> import torch
    >>> from rieaa.datasets import make_river_cross
    >>> geometry = make_river_cross().geometry
    >>> x, y = torch.tensor([[1.0, 2.0], [3.0, -2.0]], dtype=torch.float64)
    >>> torch.allclose(geometry.exp(x, geometry.log(x, y)), y)
    True
    """

    def __init__(self, diffeomorphism: nn.Module) -> None:
        super().__init__()
        if not callable(getattr(diffeomorphism, "inverse", None)):
            raise TypeError("The diffeomorphism needs an `inverse` method.")
        self.diffeomorphism: Any = diffeomorphism

    def distance(self, x: Tensor, y: Tensor) -> Tensor:
        """Return the distance after the map, ‖φ(x) − φ(y)‖ (Section 2, Eq. 2).

        Parameters
        ----------
        x, y : Tensor of shape (..., n_features)
            The two ends.

        Returns
        -------
        Tensor of shape (...)
            The distances.
        """
        return (self._to_chart(x) - self._to_chart(y)).norm(dim=-1)

    def geodesic(self, x: Tensor, y: Tensor, t: Tensor | float) -> Tensor:
        """Return the geodesic from x to y at times t (Section 2, Eq. 3).

        Parameters
        ----------
        x, y : Tensor of shape (..., n_features)
            The two ends.
        t : float or Tensor of shape (n_times,)
            Times, with 0 at x and 1 at y.

        Returns
        -------
        Tensor of shape (..., n_features) or (..., n_times, n_features)
            The points, with an axis for the times if ``t`` is a vector.
        """
        times = torch.as_tensor(t, dtype=x.dtype, device=x.device)
        points = self._points_at(x, y, torch.atleast_1d(times))
        return points if times.ndim else points.squeeze(-2)

    def exp(self, base_point: Tensor, tangent: Tensor) -> Tensor:
        """Follow a geodesic from its initial velocity, for unit time (Section 2, Eq. 4).

        Parameters
        ----------
        base_point : Tensor of shape (..., n_features)
            Where the geodesic starts.
        tangent : Tensor of shape (..., n_features)
            A vector at ``base_point``.

        Returns
        -------
        Tensor of shape (..., n_features)
            Where the geodesic ends.
        """
        step = _differential(self._to_chart, base_point, tangent)
        return self._from_chart(self._to_chart(base_point) + step)

    def log(self, base_point: Tensor, point: Tensor) -> Tensor:
        """Return the initial velocity of the geodesic to ``point`` (Section 2, Eq. 5).

        Parameters
        ----------
        base_point : Tensor of shape (..., n_features)
            Where the geodesic starts.
        point : Tensor of shape (..., n_features)
            Where it ends.

        Returns
        -------
        Tensor of shape (..., n_features)
            A vector at ``base_point``.
        """
        base = self._to_chart(base_point)
        return _differential(self._from_chart, base, self._to_chart(point) - base)

    def parallel_transport(self, base_point: Tensor, end_point: Tensor, tangent: Tensor) -> Tensor:
        """Carry a tangent vector from ``base_point`` to ``end_point`` (Section 2, Eq. 6).

        Parameters
        ----------
        base_point : Tensor of shape (..., n_features)
            Where the geodesic starts.
        end_point : Tensor of shape (..., n_features)
            Where it ends.
        tangent : Tensor of shape (..., n_features)
            A vector at ``base_point``.

        Returns
        -------
        Tensor of shape (..., n_features)
            A vector at ``end_point``.
        """
        pushed = _differential(self._to_chart, base_point, tangent)
        return _differential(self._from_chart, self._to_chart(end_point), pushed)

    def barycentre(self, points: Tensor, weights: Tensor | None = None) -> Tensor:
        """Return the weighted mean of some points under this geometry (Section 2, Eq. 7).

        It is the point with the least weighted sum of squared distances to them.

        Parameters
        ----------
        points : Tensor of shape (n_points, n_features)
            The points.
        weights : Tensor of shape (..., n_points), default=None
            Their weights, which are equal by default.

        Returns
        -------
        Tensor of shape (..., n_features)
            The mean.
        """
        if weights is None:
            weights = points.new_ones(len(points))
        totals = weights.sum(dim=-1, keepdim=True)
        if (weights < 0).any() or not (totals > 0).all():
            raise ValueError("Weights must be non-negative, with a positive sum.")
        return self._from_chart(weights / totals @ self._to_chart(points))

    def iso_distance(self, x: Tensor, y: Tensor, *, tol: float = 1e-4) -> Tensor:
        """Return the Euclidean length of the geodesic (Section 3.3, the integral in Eq. 19).

        Parameters
        ----------
        x, y : Tensor of shape (..., n_features)
            The two ends.
        tol : float, default=1e-4
            The relative error aimed at in the length.

        Returns
        -------
        Tensor of shape (...)
            The lengths.
        """
        x, y = torch.broadcast_tensors(x, y)
        lengths = self._measure(x, y, tol).totals()
        return as_tensor(lengths, x).reshape(x.shape[:-1])

    def iso_log(self, base_point: Tensor, point: Tensor, *, tol: float = 1e-4) -> Tensor:
        """Return :meth:`log`, scaled to its geodesic's Euclidean length (Section 4.3, Eq. 32).

        Parameters
        ----------
        base_point : Tensor of shape (..., n_features)
            Where the geodesic starts.
        point : Tensor of shape (..., n_features)
            Where it ends.
        tol : float, default=1e-4
            The relative error aimed at in the length.

        Returns
        -------
        Tensor of shape (..., n_features)
            A vector at ``base_point``.
        """
        log = self.log(base_point, point)
        norm = log.norm(dim=-1, keepdim=True).clamp_min(torch.finfo(log.dtype).tiny)
        return log / norm * self.iso_distance(base_point, point, tol=tol)[..., None]

    def iso_geodesic(self, x: Tensor, y: Tensor, t: Tensor | float, *, tol: float = 1e-4) -> Tensor:
        """Return the geodesic at constant Euclidean speed (Section 3.3, Eqs. 18 and 19).

        Parameters
        ----------
        x, y : Tensor of shape (..., n_features)
            The two ends.
        t : float or Tensor of shape (n_times,)
            Fractions of the geodesic's Euclidean length, from 0 at x to 1 at y.
        tol : float, default=1e-4
            The relative error aimed at in the length.

        Returns
        -------
        Tensor
            The points, shaped as in :meth:`geodesic`.
        """
        shares = as_array(torch.as_tensor(t, dtype=torch.float64))
        if not ((shares >= 0) & (shares <= 1)).all():
            raise ValueError("The times of an iso-geodesic must lie in [0, 1].")
        x, y = torch.broadcast_tensors(x, y)
        n_pieces = min(max(_PIECES_PER_POINT * shares.size, _MIN_PIECES), _MAX_PIECES)
        pieces = self._measure(x, y, tol, longest=1 / n_pieces)
        n_curves = x[..., 0].numel()
        times = np.stack([pieces.times_at(curve, shares) for curve in range(n_curves)])
        points = self._points_at(x, y, as_tensor(times, x).reshape(*x.shape[:-1], -1))
        return points if shares.ndim else points.squeeze(-2)

    def _points_at(self, x: Tensor, y: Tensor, times: Tensor) -> Tensor:
        """Return the geodesics' points, of shape (..., n_times, n_features)."""
        start = self._to_chart(x)[..., None, :]
        end = self._to_chart(y)[..., None, :]
        return self._from_chart(start + times[..., None] * (end - start))

    @torch.no_grad()
    def _measure(self, x: Tensor, y: Tensor, tol: float, longest: float = 1.0) -> Pieces:
        """Cut the geodesics from x to y into short pieces of known Euclidean length."""
        if not tol > 0:
            raise ValueError(f"tol must be positive; got {tol}.")
        start = self._to_chart(x.reshape(-1, x.shape[-1]))
        end = self._to_chart(y.reshape(-1, y.shape[-1]))

        def points_at(curves: Indices, times: Array) -> Tensor:
            chosen = as_tensor(curves, start)
            shares = as_tensor(times, start)[:, None]
            return self._from_chart(torch.lerp(start[chosen], end[chosen], shares))

        # The ends take the same round trip through φ as the points between them.
        return measure(
            points_at,
            starts=self._from_chart(start),
            ends=self._from_chart(end),
            in_chart=(as_array(start), as_array(end)),
            tolerances=np.full(len(start), tol),
            longest=longest,
        )

    def _to_chart(self, x: Tensor) -> Tensor:
        """Apply φ to points with any leading axes."""
        return in_batches(self.diffeomorphism, x.reshape(-1, x.shape[-1])).reshape(x.shape)

    def _from_chart(self, y: Tensor) -> Tensor:
        """Apply φ⁻¹ to points with any leading axes."""
        return in_batches(self.diffeomorphism.inverse, y.reshape(-1, y.shape[-1])).reshape(y.shape)


def _differential(function: Callable[[Tensor], Tensor], point: Tensor, tangent: Tensor) -> Tensor:
    """Return the Jacobian of a function at ``point``, times ``tangent``.

    This takes two backward passes, because forward-mode autograd is not safe across threads.
    """
    point, tangent = torch.broadcast_tensors(point, tangent)
    keep_graph = point.requires_grad or tangent.requires_grad
    with torch.inference_mode(False):
        # Tensors that were made in inference mode can only be differentiated as copies.
        _, product = torch.autograd.functional.jvp(
            function, point.clone(), tangent.clone(), create_graph=keep_graph
        )
    return product
