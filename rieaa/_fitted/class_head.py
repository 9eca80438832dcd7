"""The class head: a supervised model that gives each sample one more coordinate for each class."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from rieaa._fitted.filters import Filters
from rieaa._numerics.arrays import Array, normalise
from rieaa._numerics.tensors import in_batches
from rieaa._parts.grid import Grid
from rieaa._runtime.precision import convolve
from rieaa.flows._base import layers_of, parameters

# ``SoftClip`` takes this multiple of its ``reach`` for infinite, so that squares stay finite.
_MAX_REACHES = 1e6
# In an image up to this many pixels across, the first convolution keeps every position.
_MAX_UNSTRIDED_SIDE = 16
# The predicted class keeps this relative margin over the others, which rounding cannot undo.
_LEAST_MARGIN = 1e-9


class ClassHead(nn.Module):
    """The map g(x) = radius · softmax(scores), from samples to their class coordinates.

    The scores are those of a linear model, plus the summed outputs of an ``ensemble`` of networks.
    Both read the samples after ``clip``, and the networks read them through the ``stem``. The
    linear model reads series through fixed ``filters``.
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
        filters: Filters | None = None,
    ) -> None:
        super().__init__()
        self.clip = clip
        self.stem = stem
        self.ensemble = ensemble
        self.radius = radius
        self.filters = filters
        self.register_buffer("weight", weight)
        self.register_buffer("bias", bias)

    def forward(self, X: Tensor) -> Tensor:
        """Return the class coordinates of samples."""
        return self.radius * self.scores(*self.read(X)).softmax(dim=1)

    @torch.no_grad()
    def class_scores(self, X: Tensor) -> Tensor:
        """Return the scores before the softmax, for any number of samples."""
        return in_batches(lambda batch: self.scores(*self.read(batch)), X)

    def read(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return the inputs of the linear model, and those of the networks."""
        clipped = self._clipped(X)
        linear_inputs = clipped if self.filters is None else self.filters(clipped)
        return linear_inputs, features(clipped, self.stem)

    def network_inputs(self, X: Tensor) -> Tensor:
        """Return the inputs of the networks alone."""
        return features(self._clipped(X), self.stem)

    def scores(self, linear_inputs: Tensor, network_inputs: Tensor) -> Tensor:
        """Return the class scores, given what ``read`` returned."""
        linear_scores = torch.addmm(self.bias, linear_inputs, self.weight)
        return linear_scores + self.ensemble(network_inputs).sum(dim=0)

    def with_scores_shifted(self, shifts: Tensor) -> ClassHead:
        """Return the head that adds a constant to each class's score."""
        bias = self.bias + shifts
        return ClassHead(
            self.clip, self.stem, self.weight, bias, self.ensemble, self.radius, self.filters
        )

    def with_networks(self, networks: Ensemble) -> ClassHead:
        """Return the head that also adds the outputs of some more networks to its scores."""
        ensemble = self.ensemble.joined(networks)
        return ClassHead(
            self.clip, self.stem, self.weight, self.bias, ensemble, self.radius, self.filters
        )

    def for_prediction(self) -> ClassHead:
        """Return a frozen copy on the CPU, in float64.

        In float32 a sample's scores would depend on its batch. Convolutions stay in float32 all the
        same, because they are too slow in float64.
        """
        own = copy.deepcopy(self).cpu().requires_grad_(False)
        stem = own.stem.double() if isinstance(own.stem, Directions) else own.stem
        ensemble = own.ensemble.double()
        weight = own.weight.double()
        bias = own.bias.double()
        return ClassHead(own.clip, stem, weight, bias, ensemble, own.radius, own.filters)

    def _clipped(self, X: Tensor) -> Tensor:
        return self.clip(X).to(self.weight.dtype)


class SoftClip(nn.Module):
    """Draws each feature's tails in, by x ↦ gain · x / √(1 + (x / reach)²) about its centre."""

    centre: Tensor
    reach: Tensor
    gain: Tensor

    def __init__(self, centre: Tensor, reach: Tensor, gain: Tensor) -> None:
        super().__init__()
        self.register_buffer("centre", centre)
        self.register_buffer("reach", reach)
        self.register_buffer("gain", gain)

    def forward(self, X: Tensor) -> Tensor:
        """Return the clipped samples."""
        in_reaches = ((X - self.centre) / self.reach).clamp(-_MAX_REACHES, _MAX_REACHES)
        return in_reaches * (in_reaches.square() + 1).rsqrt() * (self.gain * self.reach)


class Convolutions(nn.Module):
    """The stem for images and series, which arrive flat. ``shape`` is (channels, height, width)."""

    def __init__(
        self,
        shape: Sequence[int],
        weights: Sequence[Tensor],
        biases: Sequence[Tensor],
        channels_last: bool = False,
    ) -> None:
        super().__init__()
        self.shape = list(shape)
        self.channels_last = channels_last
        self.weights = parameters(weights)
        self.biases = parameters(biases)

    @property
    def grid(self) -> Grid:
        """How a sample folds. The class head is never given images of a single row."""
        channels, height, width = self.shape
        return Grid(channels, height, width, self.channels_last, is_series=height == 1)

    @staticmethod
    def stride(depth: int, side: int) -> int:
        """Return the stride of the layer at a depth, for images whose longer side is given."""
        return 1 if depth == 0 and side <= _MAX_UNSTRIDED_SIDE else 2

    def forward(self, X: Tensor) -> Tensor:
        """Return the inputs of the networks."""
        maps = self.grid.fold(X.float())
        for depth, (weight, bias) in enumerate(layers_of(self)):
            stride = self.stride(depth, max(self.shape[1:]))
            weight = weight.contiguous(memory_format=torch.channels_last)
            maps = convolve(maps, weight, bias, stride).relu_()
        return maps.permute(0, 2, 3, 1).flatten(1).to(X.dtype)


class Directions(nn.Module):
    """The stem for a wide table. It reduces samples to the columns of a ``matrix``."""

    matrix: Tensor

    def __init__(self, matrix: Tensor) -> None:
        super().__init__()
        self.register_buffer("matrix", matrix)

    def project(self, X: Tensor) -> Tensor:
        """Return the reduced samples."""
        return X @ self.matrix

    def forward(self, X: Tensor) -> Tensor:
        """Return the inputs of the networks."""
        return features(self.project(X), None)


def features(X: Tensor, stem: Convolutions | Directions | None) -> Tensor:
    """Return what the networks read: the stem's outputs, or else the features and their squares."""
    if stem is not None:
        return stem(X)
    # With the squares, a class that surrounds another is separable from the start.
    return torch.cat([X, X.square()], dim=-1)


class Ensemble(nn.Module):
    """Multilayer perceptrons of one shape, which are evaluated together.

    Each layer's weight has the shape (n_networks, n_inputs, n_outputs), and its bias has the shape
    (n_networks, 1, n_outputs).
    """

    def __init__(self, weights: Sequence[Tensor], biases: Sequence[Tensor]) -> None:
        super().__init__()
        self.weights = parameters(weights)
        self.biases = parameters(biases)

    @property
    def layer_sizes(self) -> list[int]:
        """The number of inputs, and then the number of outputs of each layer."""
        return [self.weights[0].shape[1], *(weight.shape[2] for weight in self.weights)]

    def forward(self, X: Tensor, relevance: Tensor | None = None) -> Tensor:
        """Return each network's outputs, for shared samples or for samples of its own.

        ``relevance``, of shape (n_networks, n_inputs, 1), scales the inputs.
        """
        (weight, bias), *later_layers = layers_of(self)
        if relevance is not None:
            weight = weight * relevance
        outputs = torch.baddbmm(bias, X.expand(len(weight), -1, -1), weight)
        for weight, bias in later_layers:
            outputs = torch.baddbmm(bias, functional.silu(outputs), weight)
        return outputs

    @torch.no_grad()
    def scale(self, gains: Tensor) -> None:
        """Multiply the networks' outputs by gains of the shape (n_networks, 1, 1)."""
        self.weights[-1].mul_(gains)
        self.biases[-1].mul_(gains)

    @torch.no_grad()
    def joined(self, other: Ensemble) -> Ensemble:
        """Return the networks of both ensembles."""
        weights = [torch.cat(pair) for pair in zip(self.weights, other.weights, strict=True)]
        biases = [torch.cat(pair) for pair in zip(self.biases, other.biases, strict=True)]
        return Ensemble(weights, biases)


@dataclass(frozen=True)
class Calibration:
    """Turns summed weights s into probabilities ∝ (s + floor)^power, which keeps their order.

    Weights are sparse, so a class's sum is exactly 0 for many samples, and noisy just above that.
    Below ``head_range``, the class head's own probability therefore takes its place by degrees.
    """

    floor: float = 1e-3
    power: float = 1.0
    head_range: float = 0.0

    def __call__(self, class_sums: Array, of_head: Array | None = None) -> Array:
        """Return the probabilities, none of which is 0. ``of_head`` are the class head's."""
        if of_head is not None:
            class_sums = self.resolve(class_sums, of_head)
        return normalise(np.power(class_sums + self.floor, self.power))

    def resolve(self, class_sums: Array, of_head: Array) -> Array:
        """Return the sums with the small ones resolved by the head, and in the same order."""
        own_shares = np.square(class_sums / self.head_range).clip(max=1)
        blended = own_shares * class_sums + (1 - own_shares) * of_head
        resolved = np.empty_like(blended)
        ascending = np.lexsort((blended, class_sums), axis=1)
        np.put_along_axis(resolved, ascending, np.sort(blended, axis=1), axis=1)
        predicted = np.arange(len(class_sums)), class_sums.argmax(axis=1)
        resolved[predicted] = resolved.max(axis=1) * (1 + _LEAST_MARGIN)
        return resolved
