"""The class head: learned coordinates beside the data's own, in which classes lie apart."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from rieaa._numerics.arrays import Array, normalise
from rieaa._numerics.devices import convolve
from rieaa._numerics.images import ImageShape
from rieaa.flows._base import layers_of, parameters


class SoftClip(nn.Module):
    """Draw each column's tails in, by x ↦ gain · x / √(1 + (x / reach)²) about its centre."""

    centre: Tensor
    reach: Tensor
    gain: Tensor

    def __init__(self, centre: Tensor, reach: Tensor, gain: Tensor) -> None:
        super().__init__()
        for name, values in (("centre", centre), ("reach", reach), ("gain", gain)):
            self.register_buffer(name, values)

    def forward(self, x: Tensor) -> Tensor:
        """Clip rows."""
        x = ((x - self.centre) / self.reach).clamp(-1e6, 1e6)
        return x * (x.square() + 1).rsqrt() * (self.gain * self.reach)


class Convolutions(nn.Module):
    """Turn flat images with the sizes (channels, height, width) into features."""

    def __init__(
        self,
        shape: Sequence[int],
        weights: Sequence[Tensor],
        biases: Sequence[Tensor],
        channels_last: bool = False,
    ) -> None:
        super().__init__()
        self.shape, self.channels_last = list(shape), channels_last
        self.weights, self.biases = parameters(weights), parameters(biases)

    @property
    def image(self) -> ImageShape:
        """How a row folds into an image."""
        return ImageShape._make([*self.shape, self.channels_last])

    @staticmethod
    def stride(depth: int, side: int) -> int:
        """Return a layer's stride. The first keeps all the detail of a small image."""
        return 2 if depth or side > 16 else 1

    def forward(self, x: Tensor) -> Tensor:
        """Return the features of rows."""
        dtype, x = x.dtype, self.image.planes(x.float())
        for depth, (weight, bias) in enumerate(layers_of(self)):
            stride = self.stride(depth, max(self.shape[1:]))
            weight = weight.contiguous(memory_format=torch.channels_last)
            x = convolve(x, weight, bias, stride, weight.shape[-1] // 2).relu_()
        return x.permute(0, 2, 3, 1).flatten(1).to(dtype)


class Directions(nn.Module):
    """Make features of a wide table's coordinates along the columns of a ``matrix``."""

    matrix: Tensor

    def __init__(self, matrix: Tensor) -> None:
        super().__init__()
        self.register_buffer("matrix", matrix)

    def project(self, x: Tensor) -> Tensor:
        """Return the coordinates of rows."""
        return x @ self.matrix

    def forward(self, x: Tensor) -> Tensor:
        """Return the features of rows."""
        return features(self.project(x), None)


class Ensemble(nn.Module):
    """Networks of one shape, which are evaluated together.

    ``weights`` have the shape (networks, inputs, outputs), and ``biases`` (networks, 1, outputs).
    """

    def __init__(self, weights: Sequence[Tensor], biases: Sequence[Tensor]) -> None:
        super().__init__()
        self.weights, self.biases = parameters(weights), parameters(biases)

    def forward(self, x: Tensor, relevance: Tensor | None = None) -> Tensor:
        """Return each network's outputs, for shared rows or for rows of its own.

        ``relevance``, of shape (networks, inputs, 1), scales the inputs.
        """
        (weight, bias), *later = layers_of(self)
        weight = weight if relevance is None else weight * relevance
        x = torch.baddbmm(bias, x.expand(len(weight), -1, -1), weight)
        for weight, bias in later:
            x = torch.baddbmm(bias, functional.silu(x), weight)
        return x

    @torch.no_grad()
    def scale(self, gains: Tensor) -> None:
        """Multiply the networks' outputs by gains of the shape (networks, 1, 1)."""
        self.weights[-1].mul_(gains)
        self.biases[-1].mul_(gains)

    def joined(self, other: Ensemble) -> Ensemble:
        """Return the networks of both."""
        layers = zip(layers_of(self), layers_of(other), strict=True)
        both = [[torch.cat(pair) for pair in zip(*layer, strict=True)] for layer in layers]
        return Ensemble(*zip(*both, strict=True))


def features(x: Tensor, stem: Convolutions | Directions | None) -> Tensor:
    """Return what the networks read: the stem's features, or the columns and their squares."""
    # With the squares, classes that lie around each other are apart from the start.
    return torch.cat([x, x.square()], dim=-1) if stem is None else stem(x)


class ClassHead(nn.Module):
    """The map g, into a simplex with one corner for each class, at a ``radius`` along its axis.

    A row's place is the softmax of its scores, which are a linear part plus the networks' sum.
    """

    weight: Tensor
    bias: Tensor

    def __init__(
        self,
        clip: SoftClip,
        stem: Convolutions | Directions | None,
        weight: Tensor,
        bias: Tensor,
        ensemble: Ensemble,
        radius: float,
    ) -> None:
        super().__init__()
        self.clip, self.stem, self.ensemble, self.radius = clip, stem, ensemble, radius
        self.register_buffer("weight", weight)
        self.register_buffer("bias", bias)

    def forward(self, rows: Tensor) -> Tensor:
        """Return the coordinates of rows."""
        return self.radius * self.scores(*self.read(rows)).softmax(dim=1)

    def read(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Return the clipped rows, and their features."""
        x = self.clip(rows).to(self.weight.dtype)
        return x, features(x, self.stem)

    def scores(self, x: Tensor, inputs: Tensor) -> Tensor:
        """Return the class scores of what ``read`` gave."""
        return torch.addmm(self.bias, x, self.weight) + self.ensemble(inputs).sum(dim=0)


@dataclass(frozen=True)
class Calibration:
    """Turns summed weights s into probabilities ∝ (s + floor)^power, which keeps their order."""

    floor: float = 1e-3
    power: float = 1.0

    def __call__(self, sums: Array) -> Array:
        """Return the probabilities, none of which is 0."""
        return normalise(np.power(sums + self.floor, self.power))
