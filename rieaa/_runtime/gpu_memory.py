"""How many samples fit on a GPU under autograd, and what to do if they do not."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import torch
from torch import Tensor

Value = TypeVar("Value")

# The most that autograd may keep for one batch. More would crowd out other programs, for no gain.
MAX_TAPE_BYTES = 2**31
# Autograd may use at most this share of the free memory, as the backward pass needs buffers too.
_SHARE_OF_FREE_MEMORY = 1 / 3
# Only torch's own allocator has a class of error. CUDA, cuBLAS and cuDNN raise a RuntimeError.
_FULL_GPU = re.compile("CUDA error: out of memory|_STATUS_ALLOC_FAILED|DEVICE_ALLOCATION_FAILED")


def tape_bytes(forward: Callable[[], object]) -> int:
    """Return the memory that autograd keeps for the backward pass of a function."""
    storages = {}

    def record(tensor: Tensor) -> Tensor:
        # Holding on to the storage keeps another from getting its identity.
        storage = tensor.untyped_storage()
        storages[id(storage)] = storage
        return tensor.detach()

    with torch.autograd.graph.saved_tensors_hooks(record, lambda tensor: tensor):
        forward()
    return sum(storage.nbytes() for storage in storages.values())


def samples_that_fit(bytes_per_sample: int, device: torch.device) -> int:
    """Return how many samples a batch may have now, if autograd keeps this much for each."""
    budget = min(MAX_TAPE_BYTES, int(_SHARE_OF_FREE_MEMORY * free_bytes(device)))
    return max(budget // max(bytes_per_sample, 1), 1)


def free_bytes(device: torch.device) -> int:
    """Return the memory that torch could use on a GPU, including what it holds in reserve."""
    if device.type != "cuda":
        # Other devices do not report it, so they are taken to have room for the full budget.
        return round(MAX_TAPE_BYTES / _SHARE_OF_FREE_MEMORY)
    unclaimed, _ = torch.cuda.mem_get_info(device)
    return unclaimed + torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)


def is_out_of_memory(error: Exception) -> bool:
    """Tell whether an error means that the GPU is full."""
    return isinstance(error, torch.cuda.OutOfMemoryError) or bool(_FULL_GPU.search(str(error)))


def map_halving(compute: Callable[[slice], Value], n_samples: int, batch_size: int) -> list[Value]:
    """Compute something for consecutive batches, and halve their size whenever the GPU runs out.

    torch's error is raised again if a single sample does not fit.
    """
    results: list[Value] = []
    start = 0
    while start < n_samples:
        batch_size = min(batch_size, n_samples - start)
        try:
            results.append(compute(slice(start, start + batch_size)))
        except RuntimeError as error:
            if batch_size == 1 or not is_out_of_memory(error):
                raise
            # The next try comes after this block, whose traceback keeps the batch's tensors alive.
            batch_size //= 2
        else:
            start += batch_size
    return results


@contextmanager
def explaining_full_gpu(task: str, remedy: str) -> Iterator[None]:
    """Turn any error for a GPU that is out of memory into a ``MemoryError``."""
    try:
        yield
    except RuntimeError as error:
        if not is_out_of_memory(error):
            raise
        raise MemoryError(
            f"The GPU has too little free memory for {task}. Free some of it, {remedy}."
        ) from error
