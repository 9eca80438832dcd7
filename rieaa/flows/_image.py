"""The multiscale image flow. Inside it, images have the layout (n, height, width, channels)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor

from rieaa._numerics.images import ImageShape
from rieaa.flows._base import Chain, Flow, LearnedAffine
from rieaa.flows._parity import ParityCoupling

_FIRST_BATCH = 128


class Level(Flow):
    """Squeeze, transform, and hand half of the channels to the next level.

    It takes and returns flat rows in (height, width, channels) order. A side of odd length
    is left unsqueezed, so images of any size work.
    """

    def __init__(self, shape: Sequence[int], transform: Flow, deeper: Flow) -> None:
        super().__init__()
        self.shape, self.transform, self.deeper = list(shape), transform, deeper

    def forward(self, x: Tensor) -> Tensor:
        (height, width, channels), (tall, wide) = squeezed(self.shape)
        blocks = x.reshape(-1, height, tall, width, wide, self.shape[2]).transpose(2, 3)
        images = self.transform(blocks.reshape(-1, height, width, channels))
        passed, kept = images.tensor_split([n_passed(channels)], dim=3)
        return torch.cat([self.deeper(passed.flatten(1)), kept.flatten(1)], dim=1)

    def inverse(self, z: Tensor) -> Tensor:
        (height, width, channels), (tall, wide) = squeezed(self.shape)
        cut = height * width * n_passed(channels)
        passed = self.deeper.inverse(z[:, :cut]).reshape(len(z), height, width, -1)
        kept = z[:, cut:].reshape(len(z), height, width, channels // 2)
        images = self.transform.inverse(torch.cat([passed, kept], dim=3))
        blocks = images.reshape(-1, height, width, tall, wide, self.shape[2])
        return blocks.transpose(2, 3).flatten(1)

    def log_abs_det(self) -> Tensor | float:
        return self.transform.log_abs_det() + self.deeper.log_abs_det()

    def settled(self) -> Flow:
        return Level(self.shape, self.transform.settled(), self.deeper.settled())


class ChannelsLast(Flow):
    """Reorder flat rows from (channels, pixels) to (pixels, channels)."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.channels = channels

    def forward(self, x: Tensor) -> Tensor:
        return x.unflatten(1, (self.channels, -1)).transpose(1, 2).flatten(1)

    def inverse(self, z: Tensor) -> Tensor:
        return z.unflatten(1, (-1, self.channels)).transpose(1, 2).flatten(1)


def squeezed(shape: Sequence[int]) -> tuple[tuple[int, int, int], tuple[int, int]]:
    """Return a shape after squeezing, and the factor by which each side shrank."""
    height, width, channels = shape
    tall, wide = 2 - height % 2, 2 - width % 2
    return (height // tall, width // wide, channels * tall * wide), (tall, wide)


def multiscale_flow(
    X: Tensor,
    image_shape: Sequence[int],
    generator: torch.Generator,
    *,
    n_scales: int = 3,
    n_steps: int = 3,
    width: int = 64,
    noise: float = 0.0,
) -> Flow:
    """Build the paper's image flow (Appendix D.1), with ActNorm set from one batch.

    Parameters
    ----------
    X : Tensor of shape (n_samples, n_features)
        Flattened images in float32, on the CPU. A random batch of them sets the ActNorm layers.
        Do not subtract their mean image: a convolution could then not tell ink from background.
    image_shape : (H, W), (C, H, W) or (H, W, C)
        How to fold a row into an image.
    generator : torch.Generator
        Source of the initial weights.
    n_scales : int
        Levels of squeezing and splitting.
    n_steps : int
        Non-linear couplings per level.
    width : int
        Their hidden channels.
    noise : float
        Standard deviation of the noise that training will add.

    Returns
    -------
    Flow
        The untrained flow.
    """
    image = image_shape if isinstance(image_shape, ImageShape) else ImageShape.of(image_shape)

    def level(shape: Sequence[int], depth: int) -> Flow:
        if depth == n_scales:
            return Chain()
        (height, breadth, channels), _ = squeezed(shape)
        steps = new_steps([channels, width, width, channels], height * breadth, n_steps, generator)
        return Level(shape, steps, level((height, breadth, n_passed(channels)), depth + 1))

    reorder = [] if image.channels_last else [ChannelsLast(image.channels)]
    flow = Chain([*reorder, level((image.height, image.width, image.channels), 0)])
    batch = X[torch.randperm(len(X), generator=generator)[:_FIRST_BATCH]]
    batch = batch + noise * torch.randn(batch.shape, generator=generator, dtype=batch.dtype)
    layers = [layer for layer in flow.modules() if isinstance(layer, LearnedAffine)]
    hooks = [layer.register_forward_pre_hook(_standardise_channels) for layer in layers]
    with torch.no_grad():
        flow(batch.float())
    for hook in hooks:
        hook.remove()
    return flow


def new_steps(
    sizes: Sequence[int], n_sites: int, count: int, generator: torch.Generator, light: bool = False
) -> Flow:
    """Build a level's steps, whose couplings have these channel counts, and its closing block.

    A ``light`` level has no linear couplings, and starts near a permutation.
    """
    layers: list[Flow] = []
    for step in range(count + 1):
        layers.append(LearnedAffine(torch.randperm(sizes[0], generator=generator), n_sites))
        layers += [new_coupling(side, [sizes[0]] * 2, generator) for side in (0, 1) if not light]
        if step < count:
            layers.append(new_coupling(step % 2, sizes, generator, gain=0.1 if light else 1.0))
    return Chain(layers)


def n_passed(channels: int) -> int:
    """Return how many channels go on to the next level."""
    return channels - channels // 2


def _standardise_channels(layer: LearnedAffine, inputs: tuple[Tensor]) -> None:
    """Set a layer's ActNorm so that these images leave it with mean 0 and variance 1."""
    pixels = inputs[0].flatten(0, 2)
    variance = pixels.var(dim=0, correction=0)
    # One pixel's worth of the usual variance keeps a blank channel from being blown up.
    scale = (variance + (float(variance.mean()) or len(pixels)) / len(pixels)).rsqrt()
    layer.log_scale.copy_(scale.log())
    layer.shift.copy_((-pixels.mean(dim=0) * scale)[layer.order])


def new_coupling(
    parity: int, sizes: Sequence[int], generator: torch.Generator, gain: float = 1.0
) -> ParityCoupling:
    """Build a coupling through these channel counts, drawn as torch's ``Conv2d`` draws itself.

    ``gain`` scales its last layer.
    """

    def uniform(n_in: int, *shape: int) -> Tensor:
        draws = torch.rand(shape, generator=generator, dtype=torch.float32)
        return (2 * draws - 1) / math.sqrt(9 * n_in)

    pairs = list(pairwise(sizes))
    weights = [uniform(n_in, n_out, n_in, 3, 3) for n_in, n_out in pairs]
    biases = [uniform(n_in, n_out) for n_in, n_out in pairs]
    weights[-1], biases[-1] = gain * weights[-1], gain * biases[-1]
    return ParityCoupling(parity, weights, biases)
