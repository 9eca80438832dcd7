"""The error that a projection minimises, with its gradient and how exactly it can be computed.

This module loads numba, so it is imported on first use.
"""

from __future__ import annotations

import numpy as np
import torch
from scipy.spatial.distance import pdist
from torch import Tensor

from rieaa._numerics.arrays import Array, as_compiled_type
from rieaa._numerics.tensors import as_array, as_tensor, gradients
from rieaa._runtime import gpu_memory
from rieaa._runtime.lazy import lazy
from rieaa.ram._decoder import Decoder
from rieaa.ram._hull import GeodesicHull
from rieaa.ram._state import Point

# An error below this fraction of the hull's spread counts as none.
_NEGLIGIBLE_IN_FLOAT64 = 1e-14
_NEGLIGIBLE_IN_FLOAT32 = 1e-9
_NEGLIGIBLE_IN_DECODER = 1e-11
# Rounding changes an error by up to this fraction of (the residual's length × the hull's radius).
_FLOAT64_ROUNDING = 4e-15
_DECODER_ROUNDING = 1e-5
# A flow in float32 can reach this fraction. The solver only assumes so after a step has failed.
_WORST_FLOAT32_ROUNDING = 3e-7
# Archetypes are clustered if two have a squared distance below this fraction of the spread.
_CLUSTERED_DISTANCE = 1e-5
# Below this fraction of the spread, two archetypes count as one and the same.
_DUPLICATE_DISTANCE = 1e-26


def make_objective(
    hull: GeodesicHull, limits: Tensor, class_coordinates: Array | None = None
) -> Objective:
    """Return the objective that suits a hull. The arguments are those of ``Objective``."""
    if class_coordinates is None:
        class_coordinates = np.zeros((len(hull.archetypes), 0))
    if hull.radial.is_identity and not hull.in_float32:
        squared_distances = pdist(as_array(hull.archetypes), "sqeuclidean")
        distinct = squared_distances > _DUPLICATE_DISTANCE * hull.spread
        smallest = float(squared_distances[distinct].min(initial=hull.spread))
        if smallest < _CLUSTERED_DISTANCE * hull.spread:
            return _ClusteredObjective(hull, limits, class_coordinates, smallest)
    return Objective(hull, limits, class_coordinates)


class Objective:
    """Half the squared distance from a sample to the point of its weights (Section 4.1, Eq. 24).

    The methods take ``targets``: each sample's features, with NaN where one is missing. A missing
    feature adds nothing to the error. Any class coordinates follow the features.

    Parameters
    ----------
    hull : GeodesicHull
        What turns weights into points.
    limits : Tensor of shape (2, n_features)
        Each feature's least and greatest value. A point is clipped to them before it is measured.
    class_coordinates : ndarray of shape (n_archetypes, n_coordinates)
        Further coordinates of the archetypes, centred. They mix linearly, without the flow.
    """

    # Whether a solver should end by jumping to the minimum of its last quadratic model.
    trusts_quadratic_model = False
    # Whether ``initial_hessians`` returns a stack of matrices.
    has_hessian_for_each_sample = False
    # The noise in an error, over its root, below which a solver should go by the gradients.
    error_noise = 0.0

    def __init__(self, hull: GeodesicHull, limits: Tensor, class_coordinates: Array) -> None:
        self.hull = hull
        self.limits = limits
        self.class_coordinates = class_coordinates
        self.spread = hull.spread + float(class_coordinates.var(axis=0).sum())
        # The features' share of the hull's radius. Only they are ever rounded to float32.
        self._feature_share = (hull.spread / self.spread) ** 0.5 if self.spread else 1.0
        self._has_classes = class_coordinates.size > 0

    @property
    def max_face_size(self) -> int:
        """The most archetypes that can be affinely independent. Probabilities sum to 1."""
        return self.hull.archetypes.shape[1] + max(self.class_coordinates.shape[1], 1)

    @property
    def leaves_ties(self) -> bool:
        """Whether the solver's path decides among equally good weights.

        Without class coordinates, ``break_ties`` decides afterwards.
        """
        return self._has_classes and len(self.class_coordinates) > self.max_face_size

    def errors(self, targets: Tensor, weights: Array) -> Array:
        """Return each sample's error."""
        errors = as_array(self.feature_errors(targets, self.decode(weights)))
        if self._has_classes:
            errors += _half_squared_norms(self._class_residuals(targets, weights))
        return errors

    def errors_and_gradients(self, targets: Tensor, weights: Array) -> tuple[Array, Array]:
        """Return each sample's error, and its gradient in the weights."""
        errors, gradient = self._feature_errors_and_gradients(targets, weights)
        if self._has_classes:
            residuals = self._class_residuals(targets, weights)
            errors += _half_squared_norms(residuals)
            gradient += residuals @ self.class_coordinates.T
        return errors, gradient

    def evaluate(self, targets: Tensor, weights: Array) -> Point:
        """Return all that the quasi-Newton solver needs to know at some weights."""
        errors, gradient = self.errors_and_gradients(targets, weights)
        radial_scale, log_scale_gradient = self.hull.radial_scale(weights)
        return Point(weights, errors, gradient, radial_scale, log_scale_gradient)

    def decode(self, weights: Array) -> Tensor:
        """Return the points that have these weights, before they are clipped."""
        return self.hull.decode(weights)

    def feature_errors(self, targets: Tensor, points: Tensor) -> Tensor:
        """Return the features' part of the error, for points that are already decoded."""
        X = targets[:, : points.shape[1]]
        # For each sample, the range is widened to include its own value. Otherwise the error would
        # have a kink at its minimum.
        clipped = points.clamp(X.fmin(self.limits[0]), X.fmax(self.limits[1]))
        residuals = (clipped - X).masked_fill(X.isnan(), 0)
        return residuals.square().sum(dim=1) / 2

    def initial_hessians(self, weights: Array) -> Array:
        """Return a first guess at the Hessian in the coefficients, for all samples or for each."""
        return self.shared_hessian

    @lazy
    def shared_hessian(self) -> Array:
        """The Gauss-Newton matrix under the hull's average metric."""
        return self._gauss_newton(as_array(self.hull.span_vertices), self._class_vertices())

    @property
    def negligible_error(self) -> float:
        """The error that counts as none. A sample on the hull can meet no relative tolerance."""
        fraction = _NEGLIGIBLE_IN_FLOAT32 if self.hull.in_float32 else _NEGLIGIBLE_IN_FLOAT64
        return self.spread * fraction

    def rounding(self, last_step_failed: np.ndarray) -> Array | float:
        """Return the noise in an error, over (the residual's length × the hull's radius)."""
        if self.hull.in_float32:
            worst = _WORST_FLOAT32_ROUNDING * self._feature_share
            return np.where(last_step_failed, worst, _FLOAT64_ROUNDING)
        return _FLOAT64_ROUNDING

    @lazy
    def faster_objective(self) -> Objective | None:
        """The same error through the float32 decoder, if the hull can have one."""
        if not self.hull.radial.is_identity:
            return None
        decoder = Decoder.of(self.hull.flow, self.hull.vertices)
        return None if decoder is None else _DecoderObjective(self, decoder)

    def _class_vertices(self) -> Array:
        """Return the class coordinates per unit of coefficient, at the typical radial scale."""
        radial_scales, _ = self.hull.radial_scale(np.eye(len(self.class_coordinates)))
        return self.class_coordinates / radial_scales.mean()

    def _gauss_newton(self, vertices: Array, class_vertices: Array) -> Array:
        of_features = vertices @ self.hull.metric @ vertices.swapaxes(-1, -2)
        of_classes = class_vertices @ class_vertices.swapaxes(-1, -2)
        return of_features + of_classes

    def _class_residuals(self, targets: Tensor, weights: Array) -> Array:
        n_coordinates = self.class_coordinates.shape[1]
        return weights @ self.class_coordinates - as_array(targets)[:, -n_coordinates:]

    def _feature_errors_and_gradients(self, targets: Tensor, weights: Array) -> tuple[Array, Array]:
        def of_batch(batch: slice) -> tuple[Array, Array]:
            return self._by_autograd(targets[batch], weights[batch])

        results = gpu_memory.map_halving(of_batch, len(weights), self._autograd_batch_size())
        errors, gradient = map(np.concatenate, zip(*results, strict=True))
        return errors, gradient

    @gradients()
    def _by_autograd(self, targets: Tensor, weights: Array) -> tuple[Array, Array]:
        mixtures = as_tensor(weights, targets).requires_grad_()
        errors = self._differentiable_errors(targets, mixtures)
        (gradient,) = torch.autograd.grad(errors.sum(), mixtures)
        return as_array(errors), as_array(gradient)

    def _differentiable_errors(self, targets: Tensor, mixtures: Tensor) -> Tensor:
        points = self.hull.decode_coefficients(self.hull.coefficients(mixtures))
        return self.feature_errors(targets, points)

    def _autograd_batch_size(self) -> int:
        """Return how many samples to differentiate at once. On a GPU, their tape has to fit."""
        hull = self.hull
        if hull.archetypes.is_cpu:
            return hull.batch_size
        fitting = gpu_memory.samples_that_fit(self._tape_bytes_per_sample, hull.archetypes.device)
        return min(hull.batch_size, fitting)

    @lazy
    def _tape_bytes_per_sample(self) -> int:
        # The difference leaves out the flow's own arrays, which all samples share.
        return self._tape_bytes(n_samples=2) - self._tape_bytes(n_samples=1)

    @gradients()
    def _tape_bytes(self, n_samples: int) -> int:
        archetypes = self.hull.archetypes
        targets = archetypes[:1].repeat(n_samples, 1)
        uniform = np.full((n_samples, len(archetypes)), 1 / len(archetypes))
        mixtures = as_tensor(uniform, archetypes).requires_grad_()
        return gpu_memory.tape_bytes(lambda: self._differentiable_errors(targets, mixtures))


class _DecoderObjective(Objective):
    """The same error, computed several times as fast in float32 and without autograd."""

    def __init__(self, exact: Objective, decoder: Decoder) -> None:
        super().__init__(exact.hull, exact.limits, exact.class_coordinates)
        self._decoder = decoder
        self.error_noise = _DECODER_ROUNDING * exact.hull.spread**0.5
        self._limits_as_array = as_compiled_type(as_array(exact.limits))

    def decode(self, weights: Array) -> Tensor:
        return torch.from_numpy(self._decoder.decode(weights))

    @property
    def negligible_error(self) -> float:
        return self.spread * _NEGLIGIBLE_IN_DECODER

    def _feature_errors_and_gradients(self, targets: Tensor, weights: Array) -> tuple[Array, Array]:
        return self._decoder.errors_and_gradients(weights, targets.numpy(), self._limits_as_array)


class _ClusteredObjective(Objective):
    """The same error, for archetypes that form tight groups far from each other.

    Rounding at the size of the whole hull would blur the archetypes of one group. So each sample's
    derivatives are taken relative to the archetypes that it is near, and float32 is never used.
    Without this, an archetype's own weight can go wholly to its neighbour once the groups are a
    million times further apart than they are wide.
    """

    # Rounding in the errors decides when a sample stops, but hardly where its model leads.
    trusts_quadratic_model = True
    has_hessian_for_each_sample = True

    def __init__(
        self,
        hull: GeodesicHull,
        limits: Tensor,
        class_coordinates: Array,
        smallest_squared_distance: float,
    ) -> None:
        super().__init__(hull, limits, class_coordinates)
        self._smallest_squared_distance = smallest_squared_distance

    def evaluate(self, targets: Tensor, weights: Array) -> Point:
        point = super().evaluate(targets, weights)
        # The part that all archetypes share moves no weight, and would drown the rest.
        point.gradient[:] -= (point.gradient * weights).sum(axis=1, keepdims=True)
        return point

    def initial_hessians(self, weights: Array) -> Array:
        strongest = weights.argmax(axis=1)
        vertices = as_array(self.hull.span_vertices)
        class_vertices = self._class_vertices()
        return self._gauss_newton(
            vertices - vertices[strongest, None], class_vertices - class_vertices[strongest, None]
        )

    @property
    def negligible_error(self) -> float:
        return self._smallest_squared_distance * _NEGLIGIBLE_IN_FLOAT64

    @lazy
    def faster_objective(self) -> None:
        return None


def _half_squared_norms(rows: Array) -> Array:
    return np.einsum("ij,ij->i", rows, rows) / 2
