"""A normalising flow for tables: additive couplings along the leading principal directions."""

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

# The couplings act on at most this many principal directions, so that wide data need no matrix
# of shape (n_features, n_features).
_MAX_DIRECTIONS = 128
# Whitening adds this share of the mean variance to each variance. It keeps constant and collinear
# features from being scaled up without bound.
_VARIANCE_FLOOR = 1e-6


class Perceptron(nn.Module):
    """A multi-layer perceptron, with SiLU between its layers."""

    def __init__(self, weights: Sequence[Tensor], biases: Sequence[Tensor]) -> None:
        super().__init__()
        self.weights = parameters(weights)
        self.biases = parameters(biases)

    def forward(self, x: Tensor) -> Tensor:
        for depth, (weight, bias) in enumerate(layers_of(self)):
            if depth > 0:
                x = functional.silu(x)
            x = functional.linear(x, weight, bias)
        return x


class CouplingPair(Flow):
    """Two additive couplings (Dinh, Krueger and Bengio 2014), one in each direction.

    The coordinates ``order[:cut]`` are the first group, and the others are the second. The second
    group is shifted by ``there(first)``, and then the first by ``back(second)``.
    """

    order: Tensor
    restore: Tensor

    def __init__(self, order: Tensor, cut: int, there: Perceptron, back: Perceptron) -> None:
        super().__init__()
        self.register_buffer("order", order)
        self.register_buffer("restore", order.argsort())
        self.cut = cut
        self.there = there
        self.back = back

    def forward(self, x: Tensor) -> Tensor:
        first, second = self._split(x)
        second = second + self.there(first)
        first = first + self.back(second)
        return self._join(first, second)

    def inverse(self, z: Tensor) -> Tensor:
        first, second = self._split(z)
        first = first - self.back(second)
        second = second - self.there(first)
        return self._join(first, second)

    def _split(self, x: Tensor) -> tuple[Tensor, ...]:
        return x.index_select(1, self.order).tensor_split([self.cut], dim=1)

    def _join(self, first: Tensor, second: Tensor) -> Tensor:
        return torch.cat([first, second], dim=1).index_select(1, self.restore)


class InSubspace(Flow):
    """Apply the flow ``inner`` within a subspace, and multiply the rest by ``rest_scale``.

    ``directions``, of shape (rank, n_features), is an orthonormal basis of the subspace.
    """

    directions: Tensor

    def __init__(self, directions: Tensor, inner: Flow, rest_scale: float) -> None:
        super().__init__()
        self.register_buffer("directions", directions)
        self.inner = inner
        self.rest_scale = rest_scale

    def forward(self, x: Tensor) -> Tensor:
        along = x @ self.directions.T
        if along.shape == x.shape:
            return self.inner(along) @ self.directions
        # Scale all of x, and then correct its part in the subspace.
        change = self.inner(along) - along * self.rest_scale
        return torch.addmm(x, change, self.directions, beta=self.rest_scale)

    def inverse(self, z: Tensor) -> Tensor:
        along = z @ self.directions.T
        if along.shape == z.shape:
            return self.inner.inverse(along) @ self.directions
        change = self.inner.inverse(along) - along / self.rest_scale
        return torch.addmm(z, change, self.directions, beta=1 / self.rest_scale)

    def log_abs_det(self) -> Tensor | float:
        rank, n_features = self.directions.shape
        return self.inner.log_abs_det() + (n_features - rank) * math.log(self.rest_scale)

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
    """Build an untrained normalising flow for tables, as ``flow="mlp"`` does.

    The flow whitens the leading principal components of X, and then applies additive couplings.
    Each coupling shifts half of the coordinates by a small neural network of the other half.

    Parameters
    ----------
    X : Tensor of shape (n_samples, n_features)
        Centred samples of roughly unit scale, on the CPU.
    generator : torch.Generator
        Source of the initial weights.
    n_steps : int, default=3
        The number of pairs of couplings.
    width : int, default=64
        The number of units in each hidden layer.
    noise : float, default=0.0
        Standard deviation of the noise that training will add.

    Returns
    -------
    Flow
        The untrained flow.

    See Also
    --------
    multiscale_flow : A convolutional flow for images.
    """
    principal = principal_components(as_array(X), _MAX_DIRECTIONS)
    directions = torch.from_numpy(principal.components)
    variances = torch.from_numpy(principal.variances)
    n_samples, n_features = X.shape
    rank = len(directions)

    total_variance = float(X.double().square().sum()) / n_samples
    mean_variance = total_variance / n_features
    floor = noise**2 + _VARIANCE_FLOOR * (mean_variance or 1.0)
    if rank < min(n_features, n_samples - 1):
        rest_variance = max(total_variance - float(variances.sum()), 0.0) / (n_features - rank)
    else:
        # The directions span all the samples, so nothing shows how wide any other ones are.
        rest_variance = mean_variance

    whitening = LearnedAffine(torch.arange(rank))
    whitening.log_scale.data.copy_(-0.5 * (variances + floor).log())
    layers: list[Flow] = [whitening]
    # A single coordinate cannot be split into two groups.
    if rank > 1:
        layers += [_new_coupling_pair(rank, width, step, generator) for step in range(n_steps)]
    return InSubspace(directions.float(), Chain(layers), (rest_variance + floor) ** -0.5)


def _new_coupling_pair(
    rank: int, width: int, step: int, generator: torch.Generator
) -> CouplingPair:
    """Build a pair of couplings that starts as the identity."""
    order, cut = _grouping(rank, step, generator)
    there = _zero_perceptron(cut, width, rank - cut, generator)
    back = _zero_perceptron(rank - cut, width, cut, generator)
    return CouplingPair(order, cut, there, back)


def _grouping(rank: int, step: int, generator: torch.Generator) -> tuple[Tensor, int]:
    """Return the ``order`` and the ``cut`` that split the principal directions into two groups.

    The first step splits off the leading third, the second takes every other direction, and later
    steps take a random half.
    """
    order = torch.arange(rank)
    if step == 0:
        return order, max(rank // 3, 1)
    if step == 1:
        even = order[::2]
        odd = order[1::2]
        return torch.cat([even, odd]), len(even)
    return torch.randperm(rank, generator=generator), rank // 2


def _zero_perceptron(
    n_inputs: int, width: int, n_outputs: int, generator: torch.Generator
) -> Perceptron:
    """Build a perceptron with two hidden layers, whose output starts at zero."""
    weights = [
        random_weights((width, n_inputs), generator),
        random_weights((width, width), generator),
        zeros(n_outputs, width),
    ]
    return Perceptron(weights, [zeros(width), zeros(width), zeros(n_outputs)])
