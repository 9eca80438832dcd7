"""Check that the layers of a stored flow or lift fit together."""

from __future__ import annotations

import math
from typing import Any

import torch

from rieaa._fitted.lift import Directions, Ensemble, Lift
from rieaa._storage.requirements import floats, is_count, is_positive, require
from rieaa.flows._base import Affine, Chain, Foreign, InFloat32, Standardise
from rieaa.flows._image import ChannelsLast, Level, n_passed, squeezed
from rieaa.flows._parity import ParityCoupling
from rieaa.flows._table import CouplingPair, InSubspace


def check_flow(flow: Any, shape: tuple[int, ...], dtype: torch.dtype) -> None:
    """Check a layer that is given rows of a shape: (width,), or (height, width, channels)."""
    size, flat, name = shape[-1], len(shape) == 1, f"a layer ({type(flow).__name__})"
    match flow:
        case Chain():
            for layer in flow.layers:
                check_flow(layer, shape, dtype)
        case InFloat32():
            check_flow(flow.inner, shape, torch.float32)
        case Standardise():
            floats(flow.centre, shape, name, dtype=dtype)
            require(is_positive(flow.scale), name)
        case Affine():
            for matrix in (flow.matrix, flow.inverse_matrix):
                floats(matrix, (size, size), name, dtype=dtype)
            floats(flow.shift, (size,), name, dtype=dtype)
            require(flow.n_sites == math.prod(shape[:-1]), name)
        case InSubspace() if flat:
            floats(flow.directions, (None, size), name, dtype=dtype)
            rank = len(flow.directions)
            require(rank <= size and is_positive(flow.rest_scale), name)
            gram = flow.directions @ flow.directions.T
            require((gram - torch.eye(rank, device="cpu")).abs().max() < 1e-4, name)
            check_flow(flow.inner, (rank,), dtype)
        case CouplingPair() if flat:
            require(flow.order.dtype == torch.int64 and is_count(flow.cut), name)
            require(sorted(flow.order.tolist()) == list(range(size)), name)
            _check_network(flow.there, flow.cut, size - flow.cut, (), dtype)
            _check_network(flow.back, size - flow.cut, flow.cut, (), dtype)
        case ChannelsLast() if flat:
            require(is_count(flow.channels) and size % flow.channels == 0, name)
        case Level() if flat:
            require(all(map(is_count, flow.shape)) and math.prod(flow.shape) == size, name)
            height, width, channels = squeezed(flow.shape)[0]
            check_flow(flow.transform, (height, width, channels), dtype)
            check_flow(flow.deeper, (height * width * n_passed(channels),), dtype)
        case ParityCoupling() if not flat:
            require(type(flow.parity) is int and flow.parity in (0, 1), name)
            _check_network(flow, size, size, (3, 3), dtype)
        case Foreign() if flat:
            floats(flow.probe, shape, name, dtype=dtype)
            require(callable(getattr(flow.module, "inverse", None)), name)
        case _:
            require(False, name)


def _check_network(
    network: Any, n_in: int, n_out: int, kernel: tuple[int, ...], dtype: torch.dtype
) -> None:
    """Check that a stack of weights and biases leads from one width to another."""
    require(len(network.weights) == len(network.biases) > 0, "a network's depth")
    for weight, bias in zip(network.weights, network.biases, strict=True):
        floats(weight, (None, n_in, *kernel), "a network's weights", dtype=dtype)
        n_in = len(weight)
        floats(bias, (n_in,), "a network's biases", dtype=dtype)
    require(n_in == n_out, "a network's last layer")


def check_lift(lift: Lift, width: int) -> None:
    """Check a lift that is given rows of a width."""
    size = check_ensemble(lift.ensemble, None, check_features(lift, width))
    floats(lift.weight, (width, size), "the lift's linear part")
    floats(lift.bias, (size,), "the lift's linear part")
    require(is_positive(lift.radius), "the lift's radius")


def check_features(lift: Any, width: int) -> int:
    """Check how a lift reads rows of a width, and return how many features it makes of them."""
    for values in (lift.clip.centre, lift.clip.reach, lift.clip.gain):
        floats(values, (width,), "the lift's scaling")
    require((lift.clip.reach > 0).all(), "the lift's scaling")
    if isinstance(lift.stem, Directions):
        floats(lift.stem.matrix, (width, None), "the lift's directions")
        return 2 * lift.stem.matrix.shape[1]
    return 2 * width if lift.stem is None else _check_convolutions(lift.stem, width)


def check_ensemble(ensemble: Any, n_members: int | None, size: int) -> int:
    """Check networks that take inputs of a size, and return how many outputs each has."""
    require(isinstance(ensemble, Ensemble) and len(ensemble.weights), "the lift")
    for weight, bias in zip(ensemble.weights, ensemble.biases, strict=True):
        floats(weight, (n_members, size, None), "the lift's weights")
        n_members, _, size = weight.shape
        floats(bias, (n_members, 1, size), "the lift's biases")
    return size


def _check_convolutions(stem: Any, width: int) -> int:
    channels, *sides = shape = stem.shape
    sound = len(shape) == 3 and all(map(is_count, shape)) and math.prod(shape) == width
    require(sound and isinstance(stem.channels_last, bool), "the lift's images")
    for depth, (weight, bias) in enumerate(zip(stem.weights, stem.biases, strict=True)):
        size, stride = weight.shape[-1] | 1, stem.stride(depth, max(shape[1:]))
        floats(weight, (None, channels, size, size), "the lift's kernels", dtype=torch.float32)
        channels, sides = len(weight), [-(-side // stride) for side in sides]
        floats(bias, (channels,), "the lift's biases", dtype=torch.float32)
    return channels * math.prod(sides)
