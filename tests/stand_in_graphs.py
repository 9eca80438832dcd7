"""CUDA graphs for the stand-in GPU, so that the package's own recording runs without a card.

A graph logs the operations of a capture with the very tensors and numbers that they were given.
A replay runs that log again, and none of the Python that made it. So whatever a real graph would
freeze is frozen here too.
"""

from contextlib import nullcontext
from unittest import mock

import torch
from torch.utils._python_dispatch import _disable_current_modes
from torch.utils._pytree import tree_leaves, tree_map_only

# Beside transfers, these make the CPU wait for a value: an error code, or the size of a result.
WAITING = {"_linalg_check_errors", "masked_select", "_unique2", "unique_dim", "repeat_interleave"}


class Graph:
    """Takes the place of ``torch.cuda.CUDAGraph``."""

    def __init__(self, rules):
        self.rules = rules
        self.operations = []

    def capture_begin(self, pool, capture_error_mode):
        assert self.rules.graph is None, "A capture is already under way."
        self.rules.graph = self

    def capture_end(self):
        assert self.rules.graph is self, "This graph is not being captured."
        self.rules.graph = None

    def capture(self, func, args, kwargs, is_transfer):
        """Log an operation, and return a result of the right shape. No tensor is changed yet."""
        if is_transfer or makes_the_cpu_wait(func, args):
            raise RuntimeError(f"operation not permitted when stream is capturing: {func}")
        if func.is_view or torch.Tag.inplace_view in func.tags:
            return func(*args, **kwargs)
        if func._schema.is_mutable:
            result = kwargs.get("out", args[0]) if func._schema.returns else None
            filled = None
        else:
            result = filled = func(*args, **kwargs)
        # An alias keeps the present shape, even if the tensor's own is changed later.
        aliases = tree_map_only(torch.Tensor, torch.Tensor.detach, (args, kwargs, filled))
        self.operations.append((func, *aliases))
        return result

    def replay(self):
        self.rules.log["replays"] += 1
        with _disable_current_modes(), torch._C.DisableTorchFunction(), torch.no_grad():
            for func, args, kwargs, filled in self.operations:
                result = func(*args, **kwargs)
                if filled is not None:
                    for old, new in zip(tree_leaves(filled), tree_leaves(result), strict=True):
                        if old is not None:
                            old.data.copy_(new)


def makes_the_cpu_wait(func, args):
    if func._opname == "index":
        return any(index is not None and index.dtype == torch.bool for index in args[1])
    return func._opname in WAITING


def cuda_graphs(rules):
    """Replace the parts of ``torch.cuda`` that a recording uses. Streams do nothing here."""
    return mock.patch.multiple(
        torch.cuda,
        CUDAGraph=lambda: Graph(rules),
        graph_pool_handle=mock.Mock(),
        empty_cache=mock.Mock(),
        Stream=mock.Mock(),
        current_stream=mock.Mock(),
        # No real card has this number, so the stream that is cached for it never reaches one.
        current_device=lambda: -1,
        stream=nullcontext,
        device=nullcontext,
    )
