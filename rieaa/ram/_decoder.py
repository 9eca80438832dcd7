"""The table flow's inverse on the span of some corners, in float32 and with its own gradient.

It runs in NumPy, where a call costs a fraction of one through torch and autograd. The linear layers
are folded into two matrices. Rows are held as the columns of small blocks, so that each group of
coordinates is one run of memory.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rieaa._numerics.arrays import Array
from rieaa._numerics.tensors import batch_rows
from rieaa.flows._base import Affine, Chain, Standardise, layers_of
from rieaa.flows._table import CouplingPair, InSubspace

# Rows always go through in blocks of this size. The rounding of a matrix product depends on its
# shape, and in float32 that would make a row's weights depend on its batch.
_BLOCK_SIZE = 16

# Of the shape (blocks, coordinates, _BLOCK_SIZE).
Blocks = np.ndarray


class Decoder:
    """Maps coefficients c to ``flow.inverse(c @ corners)``."""

    def __init__(self, flow: Any, units: Standardise, corners: Tensor) -> None:
        whitening, *pairs = flow.inner.layers
        # A last coefficient of 1 carries the offsets.
        latent = torch.cat([corners * units.scale, units.centre[None]])
        along = latent @ flow.directions.T
        direct = (latent - along @ flow.directions) / flow.rest_scale
        unwhiten = whitening.inverse_matrix @ flow.directions
        direct[-1] -= whitening.shift @ unwhiten
        self.entry, self.direct, self.exit = (_single(m.T) for m in (along, direct, unwhiten))
        self.whiten = _single(whitening.matrix.T @ flow.directions)
        self.white_shift, self.directions = _tiled(whitening.shift), flow.directions.numpy()
        self.rest_scale, self.centre, self.scale = (
            flow.rest_scale,
            units.centre.numpy(),
            units.scale,
        )
        self.pairs = [_Pair(pair) for pair in pairs]
        self.batch_size = -(-batch_rows(corners.shape[1], "cpu") // _BLOCK_SIZE) * _BLOCK_SIZE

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

    def __call__(self, coefficients: Tensor) -> Tensor:
        return torch.from_numpy(self._decode(coefficients.numpy(), None))

    def with_pull_back(self, coefficients: Array) -> tuple[Array, Callable[[Array], Array]]:
        """Return the points, and what turns a gradient in them into one in the coefficients."""
        tape: list[Blocks] = []

        def pull_back(gradient: Array) -> Array:
            slopes = _blocks(gradient)
            state = self.exit.T @ slopes
            for pair in self.pairs:
                state = pair.pull_back(state, tape)
            return _rows(self.direct.T @ slopes + self.entry.T @ state, len(gradient))[:, :-1]

        return self._decode(coefficients, tape), pull_back

    def encode(self, X: Tensor) -> Tensor:
        """Return ``flow(X)`` in float32's precision, which is enough for a start."""
        # The callers deal with rows that overflow.
        with np.errstate(all="ignore"):
            state = self.whiten @ _blocks(X.numpy()) + self.white_shift
            for pair in self.pairs:
                state = pair.forward(state)
            rows, rest_scale = X.numpy(), self.rest_scale
            change = _rows(state, len(X)) - rest_scale * rows @ self.directions.T
            latent = rest_scale * rows + change @ self.directions
            return torch.from_numpy((latent - self.centre) / self.scale)

    def _decode(self, coefficients: Array, tape: list[Blocks] | None) -> Array:
        blocks = _blocks(np.concatenate([coefficients, np.ones((len(coefficients), 1))], axis=1))
        state = self.entry @ blocks
        for pair in reversed(self.pairs):
            state = pair.inverse(state, tape)
        return _rows(self.direct @ blocks + self.exit @ state, len(coefficients))


class _Pair:
    """A ``CouplingPair`` on blocks."""

    def __init__(self, pair: Any) -> None:
        self.order, self.restore, self.cut = pair.order.numpy(), pair.restore.numpy(), pair.cut
        self.there, self.back = _Shift(pair.there), _Shift(pair.back)

    def forward(self, state: Blocks) -> Blocks:
        state, first, second = self._split(state)
        second += self.there(first, None)
        first += self.back(second, None)
        return state.take(self.restore, axis=1)

    def inverse(self, state: Blocks, tape: list[Blocks] | None) -> Blocks:
        state, first, second = self._split(state)
        first -= self.back(second, tape)
        second -= self.there(first, tape)
        return state.take(self.restore, axis=1)

    def pull_back(self, slopes: Blocks, tape: list[Blocks]) -> Blocks:
        """Take a gradient back through ``inverse``."""
        slopes, first, second = self._split(slopes)
        first -= self.there.pull_back(second, tape)
        second -= self.back.pull_back(first, tape)
        return slopes.take(self.restore, axis=1)

    def _split(self, state: Blocks) -> tuple[Blocks, Blocks, Blocks]:
        state = state.take(self.order, axis=1)
        return state, state[:, : self.cut], state[:, self.cut :]


class _Shift:
    """One coupling's perceptron. Its SiLU is h (1 + tanh h), for half the input h."""

    def __init__(self, perceptron: Any) -> None:
        *hidden, (weight, bias) = layers_of(perceptron)
        self.hidden = [(_single(weight / 2), _tiled(bias / 2)) for weight, bias in hidden]
        self.weight, self.bias = _single(weight), _tiled(bias)

    def __call__(self, x: Blocks, tape: list[Blocks] | None) -> Blocks:
        """Return the shift, and leave each layer's derivative on the tape."""
        for weight, bias in self.hidden:
            x = weight @ x
            x += bias
            gate = np.tanh(x)
            gate += 1
            x *= gate
            if tape is not None:
                tape.append(gate + x * (2 - gate))
        return self.weight @ x + self.bias

    def pull_back(self, slopes: Blocks, tape: list[Blocks]) -> Blocks:
        slopes = self.weight.T @ slopes
        for weight, _ in reversed(self.hidden):
            slopes *= tape.pop()
            slopes = weight.T @ slopes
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
