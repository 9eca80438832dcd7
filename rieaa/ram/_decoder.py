"""A fast inverse of the table flow on a hull, in float32 and with a hand-written gradient.

It runs in NumPy, which makes a projection two to three times as fast as torch and autograd do.
The flow's linear layers are folded into three matrices, with the couplings between them.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from rieaa._numerics.arrays import Array, Indices
from rieaa.flows._base import Affine, Chain, Standardise, layers_of
from rieaa.flows._table import CouplingPair, InSubspace

# Samples always go through in blocks of this size. The rounding of a matrix product depends on its
# shape, and in float32 that would make a sample's weights depend on its batch.
_BLOCK_SIZE = 16
# An array of shape (n_blocks, n_coordinates, _BLOCK_SIZE), so that a coordinate is contiguous.
Blocks = np.ndarray


class Decoder:
    """Maps weights w, which sum to 1, to ``flow.inverse(w @ vertices)``."""

    def __init__(self, subspace_flow: Any, latent_units: Standardise, vertices: Tensor) -> None:
        whitening, *coupling_pairs = subspace_flow.inner.layers
        directions = subspace_flow.directions
        latent = latent_units.inverse(vertices)
        in_subspace = latent @ directions.T
        outside = (latent - in_subspace @ directions) / subspace_flow.rest_scale
        unwhiten = whitening.inverse_matrix @ directions

        self._weights_to_subspace = _float32(in_subspace.T)
        self._subspace_to_features = _float32(unwhiten.T)
        # What passes the couplings by. As the weights sum to 1, it can include a constant.
        self._weights_to_features = _float32((outside - whitening.shift @ unwhiten).T)
        self._couplings = []
        for pair in reversed(coupling_pairs):
            first, second = np.split(pair.order.numpy(), [pair.cut])
            self._couplings.append(_Coupling(second, _Perceptron(pair.back), first))
            self._couplings.append(_Coupling(first, _Perceptron(pair.there), second))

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

    def decode(self, weights: Array, tape: list[Blocks] | None = None) -> Array:
        """Return the points. If a ``tape`` is given, record on it what ``backward`` needs."""
        blocks = _to_blocks(weights)
        state = self._weights_to_subspace @ blocks
        for inputs, network, outputs in self._couplings:
            state[:, outputs] -= network.forward(state.take(inputs, axis=1), tape)
        points = self._weights_to_features @ blocks + self._subspace_to_features @ state
        return _from_blocks(points, len(weights))

    def backward(self, gradient: Array, tape: list[Blocks]) -> Array:
        """Turn a gradient in the points into one in the weights, using up the tape."""
        blocks = _to_blocks(gradient)
        state = self._subspace_to_features.T @ blocks
        for inputs, network, outputs in reversed(self._couplings):
            state[:, inputs] -= network.backward(state.take(outputs, axis=1), tape)
        in_weights = self._weights_to_features.T @ blocks + self._weights_to_subspace.T @ state
        return _from_blocks(in_weights, len(gradient))


class _Perceptron:
    """The network of one coupling.

    SiLU(x) equals h (1 + tanh h) for h = x / 2. The halving is folded into the hidden layers.
    """

    def __init__(self, perceptron: Any) -> None:
        *hidden, (last_weight, last_bias) = layers_of(perceptron)
        self._hidden = [(_float32(weight / 2), _for_block(bias / 2)) for weight, bias in hidden]
        self._last_weight = _float32(last_weight)
        self._last_bias = _for_block(last_bias)

    def forward(self, x: Blocks, tape: list[Blocks] | None) -> Blocks:
        """Return the outputs, and record the derivative of each activation on the tape."""
        for weight, bias in self._hidden:
            x = weight @ x + bias
            gate = 1 + np.tanh(x)
            x *= gate
            if tape is not None:
                tape.append(gate + x * (2 - gate))
        return self._last_weight @ x + self._last_bias

    def backward(self, gradient: Blocks, tape: list[Blocks]) -> Blocks:
        """Turn a gradient in the outputs into one in the inputs."""
        gradient = self._last_weight.T @ gradient
        for weight, _ in reversed(self._hidden):
            gradient = weight.T @ (gradient * tape.pop())
        return gradient


class _Coupling(NamedTuple):
    """An additive coupling, which shifts the coordinates ``outputs`` by a function of others."""

    inputs: Indices
    network: _Perceptron
    outputs: Indices


def _float32(values: Tensor) -> np.ndarray:
    return np.ascontiguousarray(values.numpy(), dtype=np.float32)


def _for_block(bias: Tensor) -> np.ndarray:
    """Repeat a bias across a block, as NumPy is slow to broadcast along a short axis."""
    return np.repeat(_float32(bias)[:, None], _BLOCK_SIZE, axis=1)


def _to_blocks(values: Array) -> Blocks:
    n_samples, n_coordinates = values.shape
    n_padding = -n_samples % _BLOCK_SIZE
    padded = np.zeros((n_samples + n_padding, n_coordinates), dtype=np.float32)
    padded[:n_samples] = values
    return padded.reshape(-1, _BLOCK_SIZE, n_coordinates).transpose(0, 2, 1)


def _from_blocks(blocks: Blocks, n_samples: int) -> Array:
    padded = blocks.transpose(0, 2, 1).reshape(-1, blocks.shape[1])
    return padded[:n_samples].astype(np.float64, "C")
