"""The geodesic hull as a function of the weights: the decoder that all solvers share."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.spatial.distance import pdist
from torch import Tensor, nn

from rieaa._numerics.arrays import UNLIMITED, Array, evenly_spaced, slices
from rieaa._numerics.lazy import lazy
from rieaa._numerics.tensors import as_array, as_tensor, gradients, in_batches, samples_per_batch
from rieaa.flows._base import precision
from rieaa.radial import RadialMaps, StarChart
from rieaa.ram._curvature import dot
from rieaa.ram._decoder import Decoder

_FEW_ARCHETYPES, _N_PROBES = 16, 15
_STIFF = 1e-5


@dataclass(frozen=True)
class Descent:
    """Where a solver left each row."""

    weights: Array
    n_iter: np.ndarray
    converged: np.ndarray


class Hull:
    """The map β ↦ φ⁻¹(Σ βⱼ φ(aⱼ)), with its derivatives (Section 4.1, Eq. 22).

    B and C keep directions, so the latent point is ``r(β) · β @ corners`` for a scalar
    radial scale r, and r needs the star only within the span of the corners φ(aⱼ).

    Two things can change the error of a point. ``limits`` holds each column's least and greatest
    value, beyond which a point counts as being at the limit. ``class_coordinates`` holds more
    coordinates of the archetypes, which mix linearly; rows then have theirs after their columns.
    """

    def __init__(self, chart: nn.Module, archetypes: Tensor) -> None:
        if not isinstance(chart, StarChart):
            chart = StarChart(chart, RadialMaps(None, 0.0))
        self.flow: Any = chart.flow
        self.radial = chart.radial
        self.archetypes = archetypes
        self.limits = as_tensor(np.tile(UNLIMITED, archetypes.shape[1]), archetypes)
        self.class_coordinates: Array = np.zeros((len(archetypes), 0))
        self.latent = in_batches(self.flow, archetypes)
        self.corners = self.radial(self.latent)
        self.batch_size = samples_per_batch(archetypes.shape[1], archetypes.device)
        self.coarse = torch.float32 in (archetypes.dtype, precision(self.flow))
        self.large = len(archetypes) > _FEW_ARCHETYPES
        # Mean squared distance from the centre: the unit of all errors.
        self.spread = float((archetypes - archetypes.mean(dim=0)).square().sum(dim=1).mean())

        self.basis = torch.linalg.qr(self.corners.T).Q.T
        self.span_corners = self.corners @ self.basis.T
        self._span_radial = self.radial.restricted(self.basis)
        self.decoder: Decoder | None = None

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
        corners = as_array(self.span_corners)
        classes = self.class_coordinates / self.radial_scale(np.eye(len(corners)))[0].mean()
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
        probes = np.eye(count)[
            evenly_spaced(count, _N_PROBES if self.large and not self.coarse else 0)
        ]
        jacobians = map(self._slopes, [np.full(count, 1 / count), *probes])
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
        return Decoder.of(self.flow, self.corners) if self.radial.is_identity else None

    def with_class_coordinates(self, class_coordinates: Array) -> Hull:
        """Return the hull whose errors are also measured in these centred coordinates."""
        twin = copy.copy(self)
        twin.metric, twin.stiff, twin.class_coordinates = self.metric, self.stiff, class_coordinates
        twin.usual_curvature = twin._curvature(None)
        twin.spread += float(class_coordinates.var(axis=0).sum())
        return twin

    def _slopes(self, weights: Array) -> Tensor:
        """Return the slopes of the flow's inverse along the basis, at the point of some weights."""
        latent = self._coefficients(as_tensor(weights[None], self.corners)) @ self.corners
        # A long difference averages over the flow's ripples, as the solver's steps will.
        step = 0.05 * float(self.latent.std(dim=0, correction=0).norm()) or 1.0
        moved = in_batches(self.flow.inverse, torch.cat([latent, latent + step * self.basis]))
        return (moved[1:] - moved[:1]) / step

    def _coefficients(self, weights: Tensor) -> Tensor:
        """Undo C and B for the mixtures of corners."""
        if self.radial.is_identity:
            return weights
        return weights * self._span_radial.inverse_factor(weights @ self.span_corners)

    def flow_inverse(self, coefficients: Tensor) -> Tensor:
        """Decode the latent points ``coefficients @ corners``."""
        if self.decoder is not None:
            return torch.from_numpy(self.decoder(coefficients.numpy()))
        return self.flow.inverse(coefficients @ self.corners)

    def decode(self, weights: Array) -> Tensor:
        """Return the points that have these weights."""
        coefficients = in_batches(self._coefficients, as_tensor(weights, self.corners))
        return in_batches(self.flow_inverse, coefficients, self.batch_size)

    def errors(self, X: Tensor, weights: Array) -> Array:
        """Return half the squared distance from each row to its decoded weights."""
        in_columns = self.column_errors(X, self.decode(weights))
        return as_array(in_columns) + self._class_errors(X, weights)[0]

    def errors_and_gradients(self, X: Tensor, weights: Array) -> tuple[Array, Array]:
        """Return ``errors`` and their gradients in the weights."""
        errors, gradient = self._class_errors(X, weights)
        differentiate = self._by_autograd if self.decoder is None else self._by_decoder
        for part in slices(len(weights), self.batch_size):
            in_columns, slopes = differentiate(X[part], weights[part])
            errors[part] += in_columns
            gradient[part] += slopes
        return errors, gradient

    def column_errors(self, X: Tensor, points: Tensor) -> Tensor:
        """Return half the squared distance from rows to points, on the entries that are not NaN."""
        rows = X[:, : points.shape[1]]
        # A row beyond a limit moves it, or the error would have a kink at its minimum.
        points = points.clamp(rows.fmin(self.limits[0]), rows.fmax(self.limits[1]))
        return (points - rows).masked_fill(rows.isnan(), 0).square().sum(dim=1) / 2

    def _class_errors(self, X: Tensor, weights: Array) -> tuple[Array, Array]:
        """Return the class coordinates' part of the errors, and of their gradients."""
        misses = weights @ self.class_coordinates - as_array(X[:, self.corners.shape[1] :])
        return dot(misses, misses) / 2, misses @ self.class_coordinates.T

    @gradients()
    def _by_autograd(self, X: Tensor, weights: Array) -> tuple[Array, Array]:
        mixtures = as_tensor(weights, X).requires_grad_()
        errors = self.column_errors(X, self.flow_inverse(self._coefficients(mixtures)))
        return as_array(errors), as_array(torch.autograd.grad(errors.sum(), mixtures)[0])

    @np.errstate(all="ignore")
    def _by_decoder(self, X: Tensor, weights: Array) -> tuple[Array, Array]:
        """Do the same without autograd. The solver deals with rows that overflow."""
        assert self.decoder is not None
        tape: list[Array] = []
        points, (low, high) = self.decoder(weights, tape), self.limits.numpy()
        rows = X.numpy()[:, : points.shape[1]]
        held = points.clip(np.fmin(rows, low), np.fmax(rows, high))
        misses = np.where(np.isnan(rows), 0, held - rows)
        return dot(misses, misses) / 2, self.decoder.pull_back(misses * (held == points), tape)

    def radial_scale(self, weights: Array) -> tuple[Array, Array]:
        """Return r(β), of shape (n, 1), and the gradient of log r."""
        if self.radial.is_identity:
            return np.ones((len(weights), 1)), np.zeros_like(weights)
        with gradients():
            mixtures = as_tensor(weights, self.corners).requires_grad_()
            radial_scale = self._span_radial.inverse_factor(mixtures @ self.span_corners)
            (slope,) = torch.autograd.grad(radial_scale.log().sum(), mixtures)
        return as_array(radial_scale), as_array(slope)
