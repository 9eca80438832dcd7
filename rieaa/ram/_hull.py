"""The geodesic hull as a function of the weights: the decoder that all solvers share."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.spatial.distance import pdist
from torch import Tensor, nn

from rieaa._numerics.arrays import Array, slices, spaced
from rieaa._numerics.lazy import lazy
from rieaa._numerics.tensors import as_array, as_tensor, batch_rows, gradients, in_batches
from rieaa.flows._base import precision
from rieaa.radial import RadialMaps, StarChart
from rieaa.ram._curvature import dot
from rieaa.ram._decoder import Decoder

_FEW_ARCHETYPES, _N_PROBES = 16, 15
_STIFF = 1e-5
_NO_LIMITS = np.array([[-np.inf], [np.inf]])


@dataclass(frozen=True)
class Descent:
    """Where a solver left each row."""

    weights: Array
    n_iter: np.ndarray
    converged: np.ndarray


@dataclass(frozen=True)
class _Tangent:
    """An affine stand-in for a flow's inverse."""

    origin: Tensor
    slopes: Tensor

    def inverse(self, z: Tensor) -> Tensor:
        return (z - self.origin) @ self.slopes


class Hull:
    """The map β ↦ φ⁻¹(Σ βⱼ φ(aⱼ)), with its derivatives (Section 4.1, Eq. 22).

    B and C keep directions, so the latent point is ``r(β) · β @ corners`` for a scalar
    radial scale r, and r needs the star only within the span of the corners φ(aⱼ).

    Two things can change the error of a point. ``limits`` holds each column's least and greatest
    value, beyond which a point counts as being at the limit. ``class_coordinates`` holds more
    coordinates of the archetypes, which mix linearly; rows then have theirs after their columns.
    """

    limits: Tensor | None = None
    class_coordinates: Tensor | None = None
    decoder: Decoder | None = None

    def __init__(self, chart: nn.Module, archetypes: Tensor) -> None:
        if not isinstance(chart, StarChart):
            chart = StarChart(chart, RadialMaps(None, 0.0))
        self.flow: Any = chart.flow
        self.radial = chart.radial
        self.archetypes = archetypes
        self.latent = in_batches(self.flow, archetypes)
        self.corners = self.radial(self.latent)
        self.coarse = torch.float32 in (archetypes.dtype, precision(self.flow))
        self.large = len(archetypes) > _FEW_ARCHETYPES
        # Mean squared distance from the centre: the unit of all errors.
        self.spread = float((archetypes - archetypes.mean(dim=0)).square().sum(dim=1).mean())

        self.basis = torch.linalg.qr(self.corners.T).Q.T
        self.span_corners = self.corners @ self.basis.T
        self._span_radial = self.radial.restricted(self.basis)

    @lazy
    def stiff(self) -> bool:
        """Whether some archetypes are so close, for the hull's size, that rounding blurs them."""
        return self.detail < _STIFF * self.spread and self.radial.is_identity and not self.coarse

    @lazy
    def detail(self) -> float:
        """The squared distance between the nearest two archetypes that differ."""
        squares = pdist(as_array(self.archetypes), "sqeuclidean")
        return float(squares[squares > 1e-26 * self.spread].min(initial=self.spread))

    def curvatures(self, weights: Array) -> Array:
        """Return a first guess at each row's Hessian, in corner coefficients.

        In a stiff hull it is taken about the row's strongest corner, which keeps the digits of
        the corners near that.
        """
        if self.stiff:
            return self._curvature(weights.argmax(axis=1))
        return np.tile(self.usual_curvature, (len(weights), 1, 1))

    @lazy
    def usual_curvature(self) -> Array:
        """The Hessian that all rows start from, unless the hull is stiff."""
        return self._curvature(None)

    def _curvature(self, anchors: np.ndarray | None) -> Array:
        corners, classes = as_array(self.span_corners), np.zeros((len(self.corners), 0))
        if self.class_coordinates is not None:
            classes = as_array(self.class_coordinates - self.class_coordinates.mean(dim=0))
            classes = classes / self.radial_scale(np.eye(len(classes)))[0].mean()
        if anchors is not None:
            corners, classes = (part - part[anchors, None] for part in (corners, classes))
        in_columns = corners @ self.metric @ corners.swapaxes(-1, -2)
        return in_columns + classes @ classes.swapaxes(-1, -2)

    @lazy
    def metric(self) -> Array:
        """The flow's Gauss-Newton matrix in the corners' span, averaged over a few points.

        In a large hull rows lie near the corners, where the flow differs from the empty centre.
        A float32 flow is too dear to probe at more than one point.
        """
        count = len(self.corners)
        probes = np.eye(count)[spaced(count, _N_PROBES if self.large and not self.coarse else 0)]
        jacobians = [self._central_tangent[2], *(self._tangent(probe)[2] for probe in probes)]
        return np.mean([as_array(jacobian @ jacobian.T) for jacobian in jacobians], axis=0)

    def quick(self) -> Hull:
        """Return the hull that decodes in float32, where that is faster."""
        if self._decoder is None or self.stiff:
            return self
        twin = copy.copy(self)
        twin.decoder, twin.usual_curvature = self._decoder, self.usual_curvature
        return twin

    @lazy
    def _decoder(self) -> Decoder | None:
        return Decoder.of(self.flow, self.corners)

    def linearised(self) -> tuple[Hull, Callable[[Tensor], Tensor]]:
        """Return a cheap hull that has the flow's tangent at the centre, and its view of rows."""
        latent, point, jacobian = self._central_tangent
        frame, triangle = torch.linalg.qr(jacobian.T)
        twin = copy.copy(self)
        twin.flow, twin.corners = _Tangent(latent @ self.basis.T, triangle.T), self.span_corners
        twin.metric, twin.limits = self.metric, None
        return twin, lambda X: (X - point) @ frame

    def with_class_coordinates(self, class_coordinates: Tensor) -> Hull:
        """Return the hull whose errors are also measured in these coordinates."""
        twin = copy.copy(self)
        twin.metric, twin.stiff, twin.class_coordinates = self.metric, self.stiff, class_coordinates
        twin.usual_curvature = twin._curvature(None)
        twin.spread += float(class_coordinates.var(dim=0, correction=0).sum())
        return twin

    @lazy
    def _central_tangent(self) -> tuple[Tensor, Tensor, Tensor]:
        return self._tangent(np.full(len(self.corners), 1 / len(self.corners)))

    def _tangent(self, weights: Array) -> tuple[Tensor, Tensor, Tensor]:
        """Return a latent point, its image, and the flow's slopes there along the basis."""
        latent = self._coefficients(as_tensor(weights[None], self.corners)) @ self.corners
        # A long difference averages over the flow's ripples, as the solver's steps will.
        step = 0.05 * float(self.latent.std(dim=0, correction=0).norm()) or 1.0
        moved = in_batches(self.flow.inverse, torch.cat([latent, latent + step * self.basis]))
        return latent, moved[:1], (moved[1:] - moved[:1]) / step

    def _coefficients(self, weights: Tensor) -> Tensor:
        """Undo C and B for the mixtures of corners."""
        if self.radial.is_identity:
            return weights
        return weights * self._span_radial.inverse_factor(weights @ self.span_corners)

    def flow_inverse(self, coefficients: Tensor) -> Tensor:
        """Decode the latent points ``coefficients @ corners``."""
        if self.decoder is not None:
            return self.decoder(coefficients)
        return self.flow.inverse(coefficients @ self.corners)

    def decode(self, weights: Array) -> Tensor:
        """Return the points that have these weights."""
        coefficients = in_batches(self._coefficients, as_tensor(weights, self.corners))
        return in_batches(self.flow_inverse, coefficients, self.batch_size)

    def errors(self, X: Tensor, weights: Array) -> Array:
        """Return half the squared distance from each row to its decoded weights."""
        mixtures, parts = as_tensor(weights, X), self._batches(weights)
        return as_array(torch.cat([self._errors(X[part], mixtures[part]) for part in parts]))

    def half_squared_misses(self, rows: Tensor, points: Tensor) -> Tensor:
        """Compare rows with points, on the entries that are not NaN."""
        if self.limits is not None:
            # A row beyond a limit moves it, or the error would have a kink at its minimum.
            points = points.clamp(rows.fmin(self.limits[0]), rows.fmax(self.limits[1]))
        return (points - rows).masked_fill(rows.isnan(), 0).square().sum(dim=1) / 2

    def _errors(self, X: Tensor, weights: Tensor) -> Tensor:
        points = self.flow_inverse(self._coefficients(weights))
        errors = self.half_squared_misses(X[:, : points.shape[1]], points)
        if self.class_coordinates is None:
            return errors
        return (
            errors
            + (weights @ self.class_coordinates - X[:, points.shape[1] :]).square().sum(dim=1) / 2
        )

    def errors_and_gradients(self, X: Tensor, weights: Array) -> tuple[Array, Array]:
        """Return ``errors`` and their gradients in the weights."""
        if self.decoder is not None:
            rows, found = np.ascontiguousarray(X.numpy()), np.empty((len(X), 1 + weights.shape[1]))
            for part in self._batches(weights):
                found[part, 0], found[part, 1:] = self._by_decoder(rows[part], weights[part])
            return found[:, 0], found[:, 1:]
        errors, slopes = [], []
        with gradients():
            for part in self._batches(weights):
                batch = as_tensor(weights[part], X).requires_grad_()
                error = self._errors(X[part], batch)
                slopes.append(torch.autograd.grad(error.sum(), batch)[0])
                errors.append(error.detach())
        return as_array(torch.cat(errors)), as_array(torch.cat(slopes))

    @np.errstate(all="ignore")
    def _by_decoder(self, X: Array, weights: Array) -> tuple[Array, Array]:
        """Do the same without autograd. The solver deals with rows that overflow."""
        from rieaa.ram import _kernels

        assert self.decoder is not None
        radial_scale, slope = (1.0, None) if self.radial.is_identity else self.radial_scale(weights)
        points, pull_back = self.decoder.with_pull_back(radial_scale * weights)
        errors, width = np.zeros(len(X)), points.shape[1]
        limits = np.repeat(_NO_LIMITS, width, 1) if self.limits is None else self.limits.numpy()
        _kernels.compare(X, points, np.ascontiguousarray(limits), errors)
        gradient = pull_back(points)
        if slope is not None:
            gradient = radial_scale * (gradient + slope * dot(weights, gradient)[:, None])
        if self.class_coordinates is None:
            return errors, gradient
        class_coordinates = self.class_coordinates.numpy()
        misses = weights @ class_coordinates - X[:, width:]
        return errors + dot(misses, misses) / 2, gradient + misses @ class_coordinates.T

    def radial_scale(self, weights: Array) -> tuple[Array, Array]:
        """Return r(β), of shape (n, 1), and the gradient of log r."""
        if self.radial.is_identity:
            return np.ones((len(weights), 1)), np.zeros_like(weights)
        with gradients():
            mixtures = as_tensor(weights, self.corners).requires_grad_()
            radial_scale = self._span_radial.inverse_factor(mixtures @ self.span_corners)
            (slope,) = torch.autograd.grad(radial_scale.log().sum(), mixtures)
        return as_array(radial_scale), as_array(slope)

    @property
    def batch_size(self) -> int:
        """How many points to decode at once."""
        if self.decoder is not None:
            return self.decoder.batch_size
        return batch_rows(self.corners.shape[1], self.corners.device)

    def _batches(self, weights: Array) -> list[slice]:
        return slices(len(weights), self.batch_size)
