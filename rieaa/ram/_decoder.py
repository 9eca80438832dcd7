"""The table flow's inverse on the hull of some corners, in float32 and with its own gradient.

It runs in NumPy, which makes a projection two to three times as fast as torch and autograd do. The
linear layers are folded into three matrices. Rows are held as the columns of small blocks, so that
each coordinate is one run of memory.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from rieaa._numerics.arrays import Array
from rieaa.flows._base import Affine, Chain, Standardise, layers_of
from rieaa.flows._table import CouplingPair, InSubspace

# Rows always go through in blocks of this size. The rounding of a matrix product depends on its
# shape, and in float32 that would make a row's weights depend on its batch.
_BLOCK_SIZE = 16
# Of the shape (blocks, coordinates, _BLOCK_SIZE).
Blocks = np.ndarray


class Decoder:
    """Maps weights w, which sum to 1, to ``flow.inverse(w @ corners)``."""

    def __init__(self, flow: Any, units: Standardise, corners: Tensor) -> None:
        whitening, *pairs = flow.inner.layers
        latent = units.inverse(corners)
        along = latent @ flow.directions.T
        unwhiten = whitening.inverse_matrix @ flow.directions
        direct = (latent - along @ flow.directions) / flow.rest_scale - whitening.shift @ unwhiten
        self.entry, self.direct, self.exit = (_single(m.T) for m in (along, direct, unwhiten))
        self.couplings = []
        for pair in reversed(pairs):
            first, second = np.split(pair.order.numpy(), [pair.cut])
            self.couplings.append((second, _Shift(pair.back), first))
            self.couplings.append((first, _Shift(pair.there), second))

    @classmethod
    def of(cls, flow: Any, corners: Tensor) -> Decoder | None:
        """Return the decoder of a fitted table flow on the CPU, or None for anything else."""
        if type(flow) is not Chain or not corners.is_cpu or corners.dtype != torch.float64:
            return None
        if [type(layer) for layer in flow.layers] != [InSubspace, Standardise]:
            return None
        kinds = [type(layer) for layer in getattr(flow.layers[0].inner, "layers", ())]
        if kinds[:1] != [Affine] or set(kinds[1:]) != {CouplingPair}:
            return None
        return cls(flow.layers[0], flow.layers[1], corners)

    def __call__(self, weights: Array, tape: list[Blocks] | None = None) -> Array:
        """Return the points. A ``tape`` gets what ``pull_back`` needs."""
        blocks = _blocks(weights)
        state = self.entry @ blocks
        for read, shift, moved in self.couplings:
            state[:, moved] -= shift(state.take(read, axis=1), tape)
        return _rows(self.direct @ blocks + self.exit @ state, len(weights))

    def pull_back(self, gradient: Array, tape: list[Blocks]) -> Array:
        """Turn a gradient in the points into one in the weights."""
        slopes = _blocks(gradient)
        state = self.exit.T @ slopes
        for read, shift, moved in reversed(self.couplings):
            state[:, read] -= shift.pull_back(state.take(moved, axis=1), tape)
        return _rows(self.direct.T @ slopes + self.entry.T @ state, len(gradient))


class _Shift:
    """One coupling's perceptron. Its SiLU is h (1 + tanh h), for half the input h."""

    def __init__(self, perceptron: Any) -> None:
        *hidden, (weight, bias) = layers_of(perceptron)
        self.hidden = [(_single(weight / 2), _tiled(bias / 2)) for weight, bias in hidden]
        self.weight, self.bias = _single(weight), _tiled(bias)

    def __call__(self, x: Blocks, tape: list[Blocks] | None) -> Blocks:
        """Return the shift, and leave each layer's derivative on the tape."""
        for weight, bias in self.hidden:
            x = weight @ x + bias
            gate = 1 + np.tanh(x)
            x *= gate
            if tape is not None:
                tape.append(gate + x * (2 - gate))
        return self.weight @ x + self.bias

    def pull_back(self, slopes: Blocks, tape: list[Blocks]) -> Blocks:
        slopes = self.weight.T @ slopes
        for weight, _ in reversed(self.hidden):
            slopes = weight.T @ (slopes * tape.pop())
        return slopes


def _single(values: Tensor) -> np.ndarray:
    return np.ascontiguousarray(values.numpy(), dtype=np.float32)


def _tiled(bias: Tensor) -> np.ndarray:
    """Repeat a bias for a block, as NumPy is slow to broadcast along a short axis."""
    return np.repeat(_single(bias)[:, None], _BLOCK_SIZE, axis=1)


def _blocks(rows: Array) -> Blocks:
    padded = np.zeros((len(rows) + -len(rows) % _BLOCK_SIZE, rows.shape[1]), dtype=np.float32)
    padded[: len(rows)] = rows
    return padded.reshape(-1, _BLOCK_SIZE, rows.shape[1]).transpose(0, 2, 1)


def _rows(blocks: Blocks, count: int) -> Array:
    return blocks.transpose(0, 2, 1).reshape(-1, blocks.shape[1])[:count].astype(np.float64, "C")
