"""The geodesic hull as a function of the weights, which all solvers share."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rieaa._numerics.arrays import Array, evenly_spaced
from rieaa._numerics.tensors import as_array, as_tensor, gradients, in_batches, samples_per_batch
from rieaa._runtime.lazy import lazy
from rieaa.flows._base import precision
from rieaa.radial import RadialMaps, StarChart

# A hull with more archetypes than this is large: most of it is empty, and it has many faces.
_MAX_SMALL_HULL = 16
# The number of vertices of a large hull at which the flow's Jacobian is measured. More give a
# better first Hessian, and each costs one pass through the flow.
_N_PROBED_VERTICES = 15
# The step of those finite differences, over the spread of the latent archetypes. A long step
# averages over the flow's ripples, as the solver's steps will.
_DIFFERENCE_STEP = 0.05


class GeodesicHull:
    """The map from weights β to the point φ⁻¹(Σ βⱼ φ(aⱼ)) (Section 4.1, Eq. 22).

    The diffeomorphism φ is a normalising flow A, followed by the radial maps B and C. Those keep
    directions, so undoing them only rescales a mixture: the latent point is
    ``r(β) · β @ vertices`` for a scalar r, the *radial scale*. The entries of r(β) · β are called
    the *coefficients*. Without radial maps, r is 1 and the coefficients are the weights.

    Attributes
    ----------
    latent : Tensor of shape (n_archetypes, n_features)
        The archetypes after the flow, A(aⱼ).
    vertices : Tensor of shape (n_archetypes, n_features)
        The archetypes after the whole diffeomorphism, φ(aⱼ).
    span_vertices : Tensor of shape (n_archetypes, n_dimensions)
        The vertices in an orthonormal basis of their own span.
    spread : float
        The archetypes' mean squared distance from their centre, which is the unit of all errors.
    in_float32 : bool
        Whether the flow rounds to float32, so that only coarse tolerances can be met.
    """

    def __init__(self, diffeomorphism: nn.Module, archetypes: Tensor) -> None:
        self.diffeomorphism = diffeomorphism
        self.archetypes = archetypes
        self.flow: Any = diffeomorphism
        self.radial = RadialMaps(None, 0.0)
        if isinstance(diffeomorphism, StarChart):
            self.flow = diffeomorphism.flow
            self.radial = diffeomorphism.radial
        self.latent = in_batches(self.flow, archetypes)
        self.vertices = self.radial(self.latent)

        self.batch_size = samples_per_batch(archetypes.shape[1], archetypes.device)
        self.in_float32 = torch.float32 in (archetypes.dtype, precision(self.flow))
        self.is_large = len(archetypes) > _MAX_SMALL_HULL
        centred = archetypes - archetypes.mean(dim=0)
        self.spread = float(centred.square().sum(dim=1).mean())

        # Mixtures stay in the span of the vertices, so r needs the radial maps only there.
        self._basis = torch.linalg.qr(self.vertices.T).Q.T
        self.span_vertices = self.vertices @ self._basis.T
        self._span_radial = self.radial.restricted(self._basis)

    def decode(self, weights: Array) -> Tensor:
        """Return the points that have these weights."""
        coefficients = in_batches(self.coefficients, as_tensor(weights, self.vertices))
        return in_batches(self.decode_coefficients, coefficients, self.batch_size)

    def coefficients(self, weights: Tensor) -> Tensor:
        """Return r(β) · β, which undoes the radial maps."""
        if self.radial.is_identity:
            return weights
        return weights * self._span_radial.inverse_factor(weights @ self.span_vertices)

    def decode_coefficients(self, coefficients: Tensor) -> Tensor:
        """Take the latent points ``coefficients @ vertices`` back through the flow."""
        return self.flow.inverse(coefficients @ self.vertices)

    def radial_scale(self, weights: Array) -> tuple[Array, Array]:
        """Return r(β), of shape (n_samples, 1), and the gradient of log r in the weights.

        Without radial maps, that gradient has no columns.
        """
        if self.radial.is_identity:
            return np.ones((len(weights), 1)), np.empty((len(weights), 0))
        with gradients():
            mixtures = as_tensor(weights, self.vertices).requires_grad_()
            scale = self._span_radial.inverse_factor(mixtures @ self.span_vertices)
            (log_gradient,) = torch.autograd.grad(scale.log().sum(), mixtures)
        return as_array(scale), np.ascontiguousarray(as_array(log_gradient))

    @lazy
    def metric(self) -> Array:
        """The matrix J Jᵀ, for the Jacobian J of the flow's inverse within the vertices' span.

        It is measured at the centre of the hull. In a large hull the samples lie near the
        vertices, so it is averaged over some of those too, unless the flow runs in float32. Such
        a flow is convolutional, and too slow for that.
        """
        n_archetypes = len(self.vertices)
        probes = [np.full(n_archetypes, 1 / n_archetypes)]
        if self.is_large and not self.in_float32:
            probed = evenly_spaced(n_archetypes, _N_PROBED_VERTICES)
            probes.extend(np.eye(n_archetypes)[probed])
        jacobians = map(self._jacobian, probes)
        return np.mean([as_array(jacobian @ jacobian.T) for jacobian in jacobians], axis=0)

    def _jacobian(self, weights: Array) -> Tensor:
        """Differentiate the flow's inverse along the span's basis, at the point of some weights."""
        latent = self.coefficients(as_tensor(weights[None], self.vertices)) @ self.vertices
        step = _DIFFERENCE_STEP * float(self.latent.std(dim=0, correction=0).norm()) or 1.0
        decoded = in_batches(self.flow.inverse, torch.cat([latent, latent + step * self._basis]))
        return (decoded[1:] - decoded[:1]) / step
