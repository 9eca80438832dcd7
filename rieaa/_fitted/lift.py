"""The lift: one more coordinate for each class, which gives a labelled hull room."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from rieaa._fitted.forest import Forest
from rieaa._numerics.arrays import Array, normalise
from rieaa._numerics.simplex import minimise_quadratic
from rieaa._numerics.tensors import as_array, in_batches
from rieaa.flows._base import layers_of, parameters

# Squared, the lift is this much longer than the hull is wide. Class sums miss it by the inverse.
_LIFT_WEIGHT = 1e7
_TIE_BREAK, _FAR = 1e-4, 100


class Softened(nn.Module):
    """Draw each column's tails in, by x ↦ gain · x / √(1 + (x / reach)²) about its centre."""

    centre: Tensor
    reach: Tensor
    gain: Tensor

    def __init__(self, centre: Tensor, reach: Tensor, gain: Tensor) -> None:
        super().__init__()
        for name, values in (("centre", centre), ("reach", reach), ("gain", gain)):
            self.register_buffer(name, values)

    def forward(self, x: Tensor) -> Tensor:
        """Soften rows."""
        x = ((x - self.centre) / self.reach).clamp(-1e6, 1e6)
        return x * (x.square() + 1).rsqrt() * (self.gain * self.reach)


class Convolutions(nn.Module):
    """Turn flat images of a shape (channels, height, width) into features."""

    def __init__(
        self, shape: Sequence[int], weights: Sequence[Tensor], biases: Sequence[Tensor]
    ) -> None:
        super().__init__()
        self.shape, self.weights, self.biases = list(shape), parameters(weights), parameters(biases)

    @staticmethod
    def stride(depth: int, side: int) -> int:
        """Return a layer's stride. The first keeps all the detail of a small image."""
        return 2 if depth or side > 16 else 1

    def forward(self, x: Tensor) -> Tensor:
        """Return the features of rows."""
        x = x.reshape(-1, *self.shape)
        for depth, (weight, bias) in enumerate(layers_of(self)):
            stride = self.stride(depth, max(self.shape[1:]))
            weight = weight.contiguous(memory_format=torch.channels_last)
            x = functional.conv2d(x, weight, bias, stride, weight.shape[-1] // 2).relu_()
        return x.permute(0, 2, 3, 1).flatten(1)


class Committee(nn.Module):
    """Networks of one shape, which are evaluated together.

    ``weights`` have the shape (members, inputs, outputs), and ``biases`` (members, 1, outputs).
    """

    def __init__(self, weights: Sequence[Tensor], biases: Sequence[Tensor]) -> None:
        super().__init__()
        self.weights, self.biases = parameters(weights), parameters(biases)

    def forward(self, x: Tensor) -> Tensor:
        """Return each member's logits, for shared rows or for rows of its own."""
        for depth, (weight, bias) in enumerate(layers_of(self)):
            x = functional.silu(x) if depth else x.expand(len(weight), -1, -1)
            x = torch.baddbmm(bias, x, weight)
        return x


class Lift(nn.Module):
    """Maps a row to one share for each class: a blend of deep, linear and tree members."""

    def __init__(
        self,
        softened: Softened,
        stem: Convolutions | None,
        deep: Committee,
        linear: Committee,
        forest: Forest | None,
        blend: Sequence[float],
    ) -> None:
        super().__init__()
        self.softened, self.stem = softened, stem
        self.deep, self.linear, self.forest, self.blend = deep, linear, forest, tuple(blend)

    def shares(self, rows: Tensor) -> Array:
        """Return the shares of rows."""
        x = self.softened(rows)
        networks = in_batches(
            lambda x: self.logits(x).softmax(dim=2).mean(dim=1).permute(2, 0, 1), x
        )
        shares = np.dot(self.blend[:2], as_array(networks))
        if self.forest is not None:
            votes = self.forest.votes(as_array(x), shares.shape[1])
            shares += self.blend[2] / len(self.forest.roots) * votes
        return shares

    def logits(self, x: Tensor, relevance: Tensor | None = None) -> Tensor:
        """Return the logits of softened rows, by kind, member, class and row.

        Rows go last, as torch is slow along a short last axis.
        ``relevance`` scales the deep members' inputs.
        """
        # With the squares, classes that lie around each other are apart from the start.
        features = (
            torch.cat([x, x.square()], dim=1)
            if self.stem is None
            else self.stem(x.float()).to(x.dtype)
        )
        features = features if relevance is None else features * relevance
        return torch.stack([self.deep(features), self.linear(x)]).transpose(2, 3)


@dataclass(frozen=True)
class Calibration:
    """Turns summed weights s into probabilities ∝ (s + floor)^power, which keeps their order.

    ``kind`` names the weights whose sums it was fitted to.
    """

    floor: float = 1e-3
    power: float = 1.0
    kind: str = "ram"

    def __call__(self, sums: Array) -> Array:
        """Return the probabilities, none of which is 0."""
        return normalise(np.power(sums + self.floor, self.power))


def lifted_weights(points: Array, corners: Array, shares: Array, membership: Array) -> Array:
    """Return the relaxed weights in the chart, extended by a long multiple of the lift.

    An archetype's lift is its own class. So each class's weights sum to the row's share, and
    its archetypes divide that by their fit.
    """
    centre = corners.mean(axis=0)
    points, corners = points - centre, corners - centre
    sizes, products = np.square(corners).sum(axis=1), points @ corners.T
    # A very far row is drawn in, or it could outweigh its lift.
    length = 1 + np.abs(products).max(axis=1, keepdims=True) / (sizes.max() or 1.0)
    unit = _LIFT_WEIGHT * (sizes.max() or 1.0)
    # Among equally good weights, the nearest archetypes explain a row best.
    linear = products + _TIE_BREAK * (2 * products - sizes)
    hessian = corners @ corners.T + unit * membership @ membership.T
    linear = linear / np.maximum(length / _FAR, 1) + unit * shares @ membership.T
    return minimise_quadratic(hessian, linear)
