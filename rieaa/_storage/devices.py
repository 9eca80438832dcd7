"""Keep the tensors of a GPU out of pickles, which a machine without one could not open."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import TypeVar

import torch
from torch import Tensor, nn

Value = TypeVar("Value")


def on_cpu(value: Value) -> Value:
    """Return the value, or a copy on the CPU if it holds tensors on another device.

    ``Module.cpu`` would move the user's own module, and miss tensors that it has not registered.
    """
    moved = {id(tensor): _cpu_copy(tensor) for tensor in _tensors_in(value, set())}
    # deepcopy takes whatever its memo holds for a copy that it has already made.
    return copy.deepcopy(value, moved) if moved else value


def _tensors_in(value: object, seen: set[int]) -> Iterator[Tensor]:
    """Yield the tensors that are not on the CPU, from any nest of modules and containers."""
    if id(value) in seen:
        return
    seen.add(id(value))
    if isinstance(value, Tensor):
        if value.device.type != "cpu":
            yield value
    elif isinstance(value, nn.Module):
        yield from _tensors_in(vars(value), seen)
    elif isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _tensors_in(item, seen)


def _cpu_copy(tensor: Tensor) -> Tensor:
    if tensor.is_meta:
        # Such a tensor has no values. NaN keeps a later fit from taking made-up ones for real.
        unknown = torch.nan if tensor.is_floating_point() else 0
        values = torch.full_like(tensor, unknown, device="cpu")
    else:
        values = tensor.detach().cpu()
    if isinstance(tensor, nn.Parameter):
        return nn.Parameter(values, tensor.requires_grad)
    return values
