"""The paper's multiscale normalising flow for images (Appendix D.1).

Inside it, images have the layout (n_images, height, width, channels).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from rieaa._parts.grid import Grid
from rieaa.flows._base import Chain, Flow, LearnedAffine
from rieaa.flows._parity import KERNEL_SIZE, ParityCoupling

# The number of images from which the ActNorm layers are initialised.
_INITIAL_BATCH_SIZE = 128


class Squeezed(NamedTuple):
    """The shape of an image after each block of pixels has been folded into the channels."""

    height: int
    width: int
    channels: int
    block_height: int
    block_width: int

    @classmethod
    def of(cls, shape: Sequence[int]) -> Squeezed:
        """Halve each side of (height, width, channels) that has an even length."""
        height, width, channels = shape
        block_height = 2 if height % 2 == 0 else 1
        block_width = 2 if width % 2 == 0 else 1
        return cls(
            height // block_height,
            width // block_width,
            channels * block_height * block_width,
            block_height,
            block_width,
        )

    @property
    def n_kept(self) -> int:
        """The number of channels that leave the flow at this level."""
        return self.channels // 2

    @property
    def n_passed(self) -> int:
        """The number of channels that go on to the next level."""
        return self.channels - self.n_kept


class Level(Flow):
    """One scale: squeeze the images, ``transform`` them, and pass half of the channels ``deeper``.

    It takes and returns flat images, whose ``shape`` is (height, width, channels). A side of odd
    length is not squeezed, so images of any size work.
    """

    def __init__(self, shape: Sequence[int], transform: Flow, deeper: Flow) -> None:
        super().__init__()
        self.shape = list(shape)
        self.transform = transform
        self.deeper = deeper

    def forward(self, x: Tensor) -> Tensor:
        squeezed = Squeezed.of(self.shape)
        images = self.transform(self._squeeze(x, squeezed))
        passed, kept = images.tensor_split([squeezed.n_passed], dim=3)
        return torch.cat([self.deeper(passed.flatten(1)), kept.flatten(1)], dim=1)

    def inverse(self, z: Tensor) -> Tensor:
        squeezed = Squeezed.of(self.shape)
        cut = squeezed.height * squeezed.width * squeezed.n_passed
        passed = self.deeper.inverse(z[:, :cut])
        passed = passed.reshape(len(z), squeezed.height, squeezed.width, squeezed.n_passed)
        kept = z[:, cut:].reshape(len(z), squeezed.height, squeezed.width, squeezed.n_kept)
        images = self.transform.inverse(torch.cat([passed, kept], dim=3))
        return self._unsqueeze(images, squeezed)

    def log_abs_det(self) -> Tensor | float:
        return self.transform.log_abs_det() + self.deeper.log_abs_det()

    def settled(self) -> Flow:
        return Level(self.shape, self.transform.settled(), self.deeper.settled())

    def _squeeze(self, x: Tensor, squeezed: Squeezed) -> Tensor:
        height, width, channels, block_height, block_width = squeezed
        blocks = x.reshape(-1, height, block_height, width, block_width, self.shape[2])
        return blocks.transpose(2, 3).reshape(-1, height, width, channels)

    def _unsqueeze(self, images: Tensor, squeezed: Squeezed) -> Tensor:
        height, width, _, block_height, block_width = squeezed
        blocks = images.reshape(-1, height, width, block_height, block_width, self.shape[2])
        return blocks.transpose(2, 3).flatten(1)


class ChannelsLast(Flow):
    """Reorder flat images from (channels, pixels) to (pixels, channels)."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.channels = channels

    def forward(self, x: Tensor) -> Tensor:
        return x.unflatten(1, (self.channels, -1)).transpose(1, 2).flatten(1)

    def inverse(self, z: Tensor) -> Tensor:
        return z.unflatten(1, (-1, self.channels)).transpose(1, 2).flatten(1)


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
    """Build the paper's convolutional normalising flow for images, untrained.

    See Appendix D.1 of Diepeveen and Needell, arXiv:2605.24113.

    Parameters
    ----------
    X : Tensor of shape (n_samples, n_features)
        Flattened images in float32, on the CPU. A random batch of them initialises the scales and
        offsets (ActNorm). Do not subtract their mean image, because a convolution could then not
        tell ink from background.
    image_shape : (H, W), (C, H, W) or (H, W, C)
        How to fold the features into an image.
    generator : torch.Generator
        Source of the initial weights.
    n_scales : int, default=3
        The number of levels, each of which squeezes the images and splits off half the channels.
    n_steps : int, default=3
        The number of non-linear couplings in each level.
    width : int, default=64
        The number of hidden channels in those couplings.
    noise : float, default=0.0
        Standard deviation of the noise that training will add.

    Returns
    -------
    Flow
        The untrained flow.

    See Also
    --------
    mlp_flow : A flow for tables.
    """
    image = image_shape if isinstance(image_shape, Grid) else Grid.of_images(image_shape)

    def levels_from(depth: int, shape: Sequence[int]) -> Flow:
        if depth == n_scales:
            return Chain()
        squeezed = Squeezed.of(shape)
        transform = _new_steps(squeezed, width, n_steps, generator)
        deeper = levels_from(depth + 1, (squeezed.height, squeezed.width, squeezed.n_passed))
        return Level(shape, transform, deeper)

    flow = with_channels_last(image, levels_from(0, (image.height, image.width, image.channels)))
    batch = X[torch.randperm(len(X), generator=generator)[:_INITIAL_BATCH_SIZE]]
    batch = batch + noise * torch.randn(batch.shape, generator=generator, dtype=batch.dtype)
    _initialise_actnorm(flow, batch.float())
    return flow


def with_channels_last(image: Grid, levels: Flow) -> Flow:
    """Return a flow that hands images to ``levels`` with their channels last."""
    if image.channels_last:
        return Chain([levels])
    return Chain([ChannelsLast(image.channels), levels])


def _new_steps(squeezed: Squeezed, width: int, n_steps: int, generator: torch.Generator) -> Flow:
    """Build the transform of one level.

    Each step is a linear block and a non-linear coupling with ``width`` hidden channels. One more
    linear block closes the level. A linear block is ActNorm, a 1×1 convolution and two linear
    couplings.
    """
    channels = squeezed.channels

    def linear_block() -> list[Flow]:
        order = torch.randperm(channels, generator=generator)
        affine = LearnedAffine(order, n_sites=squeezed.height * squeezed.width)
        return [affine, *(new_coupling(parity, [channels] * 2, generator) for parity in (0, 1))]

    layers = []
    for step in range(n_steps):
        layers += linear_block()
        layers.append(new_coupling(step % 2, [channels, width, width, channels], generator))
    layers += linear_block()
    return Chain(layers)


def new_coupling(
    parity: int, n_channels: Sequence[int], generator: torch.Generator
) -> ParityCoupling:
    """Build a coupling whose convolutions lead through these numbers of channels.

    They are initialised as torch's ``Conv2d`` is, which cannot take a generator.
    """

    def uniform(shape: tuple[int, ...], n_inputs: int) -> Tensor:
        draws = torch.rand(shape, generator=generator, dtype=torch.float32)
        return (2 * draws - 1) / math.sqrt(KERNEL_SIZE**2 * n_inputs)

    layers = list(pairwise(n_channels))
    weights = [uniform((n_out, n_in, KERNEL_SIZE, KERNEL_SIZE), n_in) for n_in, n_out in layers]
    biases = [uniform((n_out,), n_in) for n_in, n_out in layers]
    return ParityCoupling(parity, weights, biases)


@torch.no_grad()
def _initialise_actnorm(flow: Flow, batch: Tensor) -> None:
    """Pass a batch through the flow, and set each ActNorm from the images that reach it."""
    layers = [layer for layer in flow.modules() if isinstance(layer, LearnedAffine)]
    hooks = [layer.register_forward_pre_hook(_standardise_channels) for layer in layers]
    flow(batch)
    for hook in hooks:
        hook.remove()


def _standardise_channels(layer: LearnedAffine, inputs: tuple[Tensor]) -> None:
    """Set a layer's ActNorm so that these images leave it with mean 0 and variance 1."""
    pixels = inputs[0].flatten(0, 2)
    variances = pixels.var(dim=0, correction=0)
    mean_variance = float(variances.mean())
    # One pixel's worth of the mean variance keeps a blank channel from being scaled up without
    # bound. If all channels are blank, they keep their scale.
    floor = mean_variance / len(pixels) if mean_variance else 1.0
    scale = (variances + floor).rsqrt()
    layer.log_scale.copy_(scale.log())
    layer.shift.copy_((-pixels.mean(dim=0) * scale)[layer.order])
