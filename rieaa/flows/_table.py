"""A flow for tables: additive couplings in the leading principal directions."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from rieaa._numerics.principal import principal_components
from rieaa._numerics.tensors import as_array
from rieaa.flows._base import (
    Chain,
    Flow,
    LearnedAffine,
    layers_of,
    parameters,
    random_weights,
    zeros,
)

# Couplings act on this many principal directions at most, so no width needs a d×d matrix.
MAX_DIRECTIONS = 128


class Perceptron(nn.Module):
    """Dense layers with SiLU between them."""

    def __init__(self, weights: Sequence[Tensor], biases: Sequence[Tensor]) -> None:
        super().__init__()
        self.weights, self.biases = parameters(weights), parameters(biases)

    def forward(self, x: Tensor) -> Tensor:
        for depth, (weight, bias) in enumerate(layers_of(self)):
            x = functional.linear(functional.silu(x) if depth else x, weight, bias)
        return x


class CouplingPair(Flow):
    """Two groups of coordinates, each shifted in turn by a function of the other."""

    order: Tensor
    restore: Tensor

    def __init__(self, order: Tensor, cut: int, there: Perceptron, back: Perceptron) -> None:
        super().__init__()
        self.register_buffer("order", order)
        self.register_buffer("restore", order.argsort())
        self.cut, self.there, self.back = cut, there, back

    def forward(self, x: Tensor) -> Tensor:
        first, second = self._split(x)
        second = second + self.there(first)
        return self._join(first + self.back(second), second)

    def inverse(self, z: Tensor) -> Tensor:
        first, second = self._split(z)
        first = first - self.back(second)
        return self._join(first, second - self.there(first))

    def _split(self, x: Tensor) -> tuple[Tensor, ...]:
        return x.index_select(1, self.order).tensor_split([self.cut], dim=1)

    def _join(self, first: Tensor, second: Tensor) -> Tensor:
        return torch.cat([first, second], dim=1).index_select(1, self.restore)


class InSubspace(Flow):
    """Apply a flow to the coordinates along orthonormal directions; scale the rest."""

    directions: Tensor

    def __init__(self, directions: Tensor, inner: Flow, rest_scale: float) -> None:
        super().__init__()
        self.register_buffer("directions", directions)
        self.inner, self.rest_scale = inner, rest_scale

    def forward(self, x: Tensor) -> Tensor:
        along = x @ self.directions.T
        if along.shape == x.shape:
            return self.inner(along) @ self.directions
        change = self.inner(along) - along * self.rest_scale
        return torch.addmm(x, change, self.directions, beta=self.rest_scale)

    def inverse(self, z: Tensor) -> Tensor:
        along = z @ self.directions.T
        if along.shape == z.shape:
            return self.inner.inverse(along) @ self.directions
        change = self.inner.inverse(along) - along / self.rest_scale
        return torch.addmm(z, change, self.directions, beta=1 / self.rest_scale)

    def log_abs_det(self) -> Tensor | float:
        rank, size = self.directions.shape
        return self.inner.log_abs_det() + (size - rank) * math.log(self.rest_scale)

    def settled(self) -> Flow:
        # The inverse is only as exact as the directions are orthonormal, and training
        # held them in float32. One Newton step restores the lost digits.
        gram = self.directions @ self.directions.T
        directions = 1.5 * self.directions - 0.5 * gram @ self.directions
        return InSubspace(directions, self.inner.settled(), self.rest_scale)


def mlp_flow(
    X: Tensor,
    generator: torch.Generator,
    *,
    n_steps: int = 3,
    width: int = 64,
    noise: float = 0.0,
) -> Flow:
    """Build a table flow that starts as the affine map of best likelihood.

    Parameters
    ----------
    X : Tensor of shape (n_samples, n_features)
        Centred rows of roughly unit scale, on the CPU.
    generator : torch.Generator
        Source of the initial weights.
    n_steps : int
        Pairs of couplings.
    width : int
        Hidden units per layer.
    noise : float
        Standard deviation of the noise that training will add.

    Returns
    -------
    Flow
        The untrained flow.
    """
    directions, variances = map(torch.from_numpy, principal_components(as_array(X), MAX_DIRECTIONS))
    rank, size = directions.shape
    total = float(X.double().square().sum()) / len(X)
    # The floor keeps constant and collinear columns from being blown up without bound.
    floor = noise**2 + 1e-6 * (total / size or 1.0)
    # With no more rows than directions, nothing shows how wide the remaining ones are.
    seen = rank < min(size, len(X) - 1)
    rest = max(total - float(variances.sum()), 0.0) / (size - rank) if seen else total / size

    whiten = LearnedAffine(torch.arange(rank))
    whiten.log_scale.data.copy_(-0.5 * (variances + floor).log())
    layers: list[Flow] = [whiten]
    for step in range(n_steps if rank > 1 else 0):
        order, cut = _grouping(rank, step, generator)
        there = _resting_perceptron(cut, width, rank - cut, generator)
        back = _resting_perceptron(rank - cut, width, cut, generator)
        layers.append(CouplingPair(order, cut, there, back))
    return InSubspace(directions.float(), Chain(layers), (rest + floor) ** -0.5)


def _grouping(rank: int, step: int, generator: torch.Generator) -> tuple[Tensor, int]:
    """Split into leading and trailing directions, then odd and even, then at random."""
    order = torch.arange(rank)
    if step == 0:
        return order, max(rank // 3, 1)
    if step == 1:
        return torch.cat([order[::2], order[1::2]]), (rank + 1) // 2
    return torch.randperm(rank, generator=generator), rank // 2


def _resting_perceptron(
    n_in: int, width: int, n_out: int, generator: torch.Generator
) -> Perceptron:
    """Build a network whose output starts at zero."""
    hidden = [random_weights((width, fan_in), generator) for fan_in in (n_in, width)]
    return Perceptron([*hidden, zeros(n_out, width)], [zeros(width), zeros(width), zeros(n_out)])
