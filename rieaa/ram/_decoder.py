"""The table flow's inverse on the span of some corners, in float32 and with its own gradient.

It takes a third of the time of the flow under autograd. The linear layers are folded into two
matrices, and rows are held as columns, so that each group of coordinates is one block of memory.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from rieaa._numerics.arrays import slices
from rieaa.flows._base import Affine, Chain, Standardise, layers_of
from rieaa.flows._table import CouplingPair, InSubspace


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
        self.entry, self.direct, self.exit = (m.T.float() for m in (along, direct, unwhiten))
        self.flow, self.units, self.white_shift = flow, units, whitening.shift.float()[:, None]
        self.whiten = (whitening.matrix.T @ flow.directions).float()
        self.pairs = [(pair, _Shift(pair.back), _Shift(pair.there)) for pair in reversed(pairs)]
        # Rows always go through in blocks of one size. The rounding of a matrix product depends on
        # its shape, and in float32 that would make a row's weights depend on its batch. A narrow
        # flow needs long blocks to hide torch's overhead; a wide one would spend more on padding.
        self.block_size = 256 if self.pairs[0][1].weight.shape[1] < 128 else 64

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
        return _Decode.apply(coefficients, self)

    def encode(self, X: Tensor) -> Tensor:
        """Return ``flow(X)`` in float32's precision, which is enough for a start."""
        states = []
        for block in _blocks(X, self.block_size):
            state = torch.addmm(self.white_shift, self.whiten, block)
            for pair, back, there in reversed(self.pairs):
                state = state.index_select(0, pair.order)
                first, second = state[: pair.cut], state[pair.cut :]
                there.add(first, second, 1, None)
                back.add(second, first, 1, None)
                state = state.index_select(0, pair.restore)
            states.append(state)
        directions, rest_scale = self.flow.directions, self.flow.rest_scale
        change = _rows(states, len(X)) - rest_scale * X @ directions.T
        return self.units(torch.addmm(X, change, directions, beta=rest_scale))

    def forward(self, block: Tensor, tape: list[Tensor] | None) -> Tensor:
        """Decode a block, and leave on the tape what ``backward`` needs."""
        state = self.entry @ block
        for pair, back, there in self.pairs:
            state = state.index_select(0, pair.order)
            first, second = state[: pair.cut], state[pair.cut :]
            back.add(second, first, -1, tape)
            there.add(first, second, -1, tape)
            state = state.index_select(0, pair.restore)
        return torch.addmm(self.direct @ block, self.exit, state)

    def backward(self, slopes: Tensor, tape: list[Tensor]) -> Tensor:
        """Turn a gradient in a block's points into one in its coefficients."""
        state = self.exit.T @ slopes
        for pair, back, there in reversed(self.pairs):
            state = state.index_select(0, pair.order)
            first, second = state[: pair.cut], state[pair.cut :]
            there.pull_back(second, first, tape)
            back.pull_back(first, second, tape)
            state = state.index_select(0, pair.restore)
        return torch.addmm(self.direct.T @ slopes, self.entry.T, state)


class _Shift:
    """One coupling's perceptron."""

    def __init__(self, perceptron: Any) -> None:
        layers = [(weight.float(), bias.float()[:, None]) for weight, bias in layers_of(perceptron)]
        *self.hidden, (self.weight, self.bias) = layers

    def add(self, x: Tensor, target: Tensor, sign: int, tape: list[Tensor] | None) -> None:
        for weight, bias in self.hidden:
            x = torch.addmm(bias, weight, x)
            if tape is not None:
                tape.append(x)
            x = functional.silu(x, inplace=tape is None)
        target.addmm_(self.weight, x, alpha=sign).add_(self.bias, alpha=sign)

    def pull_back(self, slopes: Tensor, target: Tensor, tape: list[Tensor]) -> None:
        later = self.weight
        for weight, _ in reversed(self.hidden):
            slopes, later = torch.ops.aten.silu_backward(later.T @ slopes, tape.pop()), weight
        target.addmm_(later.T, slopes, alpha=-1)


class _Decode(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, coefficients: Tensor, decoder: Decoder) -> Tensor:
        blocks = _blocks(functional.pad(coefficients, (0, 1), value=1.0), decoder.block_size)
        ctx.decoder, ctx.tapes = decoder, [[] if ctx.needs_input_grad[0] else None for _ in blocks]
        return _rows(list(map(decoder.forward, blocks, ctx.tapes)), len(coefficients))

    @staticmethod
    def backward(ctx: Any, *slopes: Tensor) -> tuple[Tensor, None]:
        blocks = _blocks(slopes[0], ctx.decoder.block_size)
        found = list(map(ctx.decoder.backward, blocks, ctx.tapes))
        return _rows(found, len(slopes[0]))[:, :-1], None


def _blocks(rows: Tensor, size: int) -> list[Tensor]:
    padded = functional.pad(rows.float(), (0, 0, 0, -len(rows) % size))
    return [padded[part].T for part in slices(len(padded), size)]


def _rows(blocks: list[Tensor], count: int) -> Tensor:
    return torch.cat([block.T for block in blocks])[:count].double()
