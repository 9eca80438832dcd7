"""Check that the layers of a stored flow fit together."""

from __future__ import annotations

import math
from typing import Any

import torch

from rieaa._numerics.requirements import floats, is_count, is_positive, require
from rieaa.flows._base import Affine, Chain, Foreign, InFloat32, Standardise
from rieaa.flows._image import ChannelsLast, Level, n_passed, squeezed
from rieaa.flows._light import EvenSides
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
        case EvenSides() if flat:
            require(all(map(is_count, flow.shape)) and math.prod(flow.shape) == size, name)
            require(len(flow.shape) == 3 and min(flow.shape[:2]) > 1, name)
            check_flow(flow.inner, (math.prod(flow.inner_shape),), dtype)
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
