"""The inverse of the table flow in float32, which makes a projection several times as fast.

This module folds the flow's layers into the arrays that the compiled kernel reads. It loads numba,
so it is imported on first use.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from rieaa._numerics.arrays import Array, as_compiled_type
from rieaa.flows._base import Affine, Chain, Standardise, layers_of
from rieaa.flows._table import CouplingPair, InSubspace
from rieaa.ram import _decoder_kernel as kernel


class Decoder:
    """Maps weights w, which sum to 1, to ``flow.inverse(w @ vertices)``, in float32."""

    def __init__(self, subspace_flow: Any, latent_units: Standardise, vertices: Tensor) -> None:
        whitening, *coupling_pairs = subspace_flow.inner.layers
        directions = subspace_flow.directions
        latent = latent_units.inverse(vertices)
        in_subspace = latent @ directions.T
        outside = (latent - in_subspace @ directions) / subspace_flow.rest_scale
        unwhiten = whitening.inverse_matrix @ directions
        # The linear part that skips the couplings. The weights sum to 1, so a constant offset can
        # be added to every row.
        bypass = outside - whitening.shift @ unwhiten

        couplings = []
        for pair in reversed(coupling_pairs):
            first, second = pair.order.tensor_split([pair.cut])
            couplings.append(_Coupling.of(pair.back, inputs=second, outputs=first))
            couplings.append(_Coupling.of(pair.there, inputs=first, outputs=second))
        stacked = (np.stack(values) for values in zip(*couplings, strict=True))
        to_features = torch.cat([bypass, unwhiten])
        self._layers = kernel.Layers(_float32(in_subspace.T), _float32(to_features.T), *stacked)

    @classmethod
    def of(cls, flow: Any, vertices: Tensor) -> Decoder | None:
        """Return the decoder of a fitted table flow on the CPU, or None for anything else."""
        if type(flow) is not Chain or not vertices.is_cpu or vertices.dtype != torch.float64:
            return None
        if [type(layer) for layer in flow.layers] != [InSubspace, Standardise]:
            return None
        subspace_flow, latent_units = flow.layers
        inner_types = [type(layer) for layer in getattr(subspace_flow.inner, "layers", ())]
        if inner_types[:1] != [Affine] or set(inner_types[1:]) != {CouplingPair}:
            return None
        return cls(subspace_flow, latent_units, vertices)

    def decode(self, weights: Array) -> Array:
        """Return the points."""
        layers = self._layers
        points = np.empty((len(weights), len(layers.to_features)))
        kernel.decode(layers, kernel.Blocks.allocate(layers), as_compiled_type(weights), points)
        return points

    def errors_and_gradients(
        self, weights: Array, targets: Array, limits: Array
    ) -> tuple[Array, Array]:
        """Return the error in each sample's features, and its gradient in the weights."""
        weights = as_compiled_type(weights)
        targets = as_compiled_type(targets)
        errors = np.empty(len(weights))
        gradient = np.empty_like(weights)
        blocks = kernel.Blocks.allocate(self._layers)
        kernel.measure(self._layers, blocks, weights, targets, limits, errors, gradient)
        return errors, gradient


class _Coupling(NamedTuple):
    """One coupling's arrays, in the order of the fields of ``Layers``, from ``order`` on."""

    order: np.ndarray
    n_inputs: int
    outer_weights: np.ndarray
    inner_weights: np.ndarray
    hidden_biases: np.ndarray
    output_biases: np.ndarray

    @classmethod
    def of(cls, perceptron: Any, inputs: Tensor, outputs: Tensor) -> _Coupling:
        """Describe the coupling that subtracts a perceptron of ``inputs`` from ``outputs``."""
        (first, first_bias), (second, second_bias), (last, last_bias) = layers_of(perceptron)
        hidden_biases = torch.stack([first_bias, second_bias]) / 2
        return cls(
            order=torch.cat([inputs, outputs]).numpy(),
            n_inputs=len(inputs),
            outer_weights=_float32(torch.cat([first.T / 2, last])),
            inner_weights=_float32(second / 2),
            hidden_biases=_float32(hidden_biases[..., None].expand(-1, -1, kernel.BLOCK_SIZE)),
            output_biases=_float32(torch.cat([last_bias.new_zeros(len(inputs)), last_bias])),
        )


def _float32(values: Tensor) -> np.ndarray:
    return np.ascontiguousarray(values.numpy(), dtype=np.float32)
