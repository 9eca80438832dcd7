"""Run a task over data of any size, a chunk at a time, in this process or through joblib."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from joblib import effective_n_jobs
from joblib.parallel import get_active_backend
from sklearn.utils.parallel import Parallel, delayed

from rieaa._fitted.chunk import Result
from rieaa._fitted.runner import ModelRunner
from rieaa._inputs.table import dense
from rieaa._numerics.arrays import slices
from rieaa._runtime.gpu_memory import map_halving

# What to compute for some samples. It is given their dense rows of each input.
Task = Callable[..., Result]

# A worker has to set the solver up for each batch of chunks that it is sent. Larger batches share
# that cost, but their results are held twice until they are copied out.
_MAX_CHUNKS_PER_BATCH = 8


def map_chunks(
    task: Task, inputs: Sequence[Any], max_chunk_size: int, runner: ModelRunner, n_jobs: int | None
) -> Iterator[tuple[slice, Result]]:
    """Cut dense or sparse inputs into the same chunks, and yield each position with its result."""
    n_workers = _n_workers(runner.device, n_jobs)
    chunks = _even_chunks(inputs[0].shape[0], max_chunk_size, n_workers)
    if n_workers == 1 or len(chunks) == 1:
        for chunk in chunks:
            yield chunk, _run(task, _rows(inputs, chunk), runner)
        return

    batch_size = min(_MAX_CHUNKS_PER_BATCH, math.ceil(len(chunks) / n_workers))
    # joblib maps large arrays into its workers as read-only by default, which torch warns about.
    with Parallel(n_workers, batch_size=batch_size, pre_dispatch="all", mmap_mode="c") as parallel:
        # Each round gives every worker one batch.
        for this_round in slices(len(chunks), batch_size * n_workers):
            sent = chunks[this_round]
            results = parallel(delayed(_run)(task, _rows(inputs, chunk), runner) for chunk in sent)
            yield from zip(sent, results, strict=True)


def _n_workers(device: str, n_jobs: int | None) -> int:
    if device != "cpu":
        # Each process would open a context of its own on the GPU, only to wait for the others.
        return 1
    _, configured_n_jobs = get_active_backend()
    if n_jobs is None and configured_n_jobs is None:
        # Dask would take None for the whole cluster, which is busy already inside a search.
        return 1
    return effective_n_jobs(n_jobs)


def _even_chunks(n_samples: int, max_chunk_size: int, n_workers: int) -> list[slice]:
    """Cut the samples so that every worker gets the same number of equally large chunks."""
    n_chunks = n_workers * math.ceil(n_samples / max_chunk_size / n_workers)
    return slices(n_samples, math.ceil(n_samples / n_chunks))


def _rows(inputs: Sequence[Any], chunk: slice) -> list[Any]:
    return [values[chunk] for values in inputs]


def _run(task: Task, inputs: Sequence[Any], runner: ModelRunner) -> Result:
    def run_on(part: slice) -> Result:
        return task(*map(dense, _rows(inputs, part)))

    n_samples = inputs[0].shape[0]
    with runner.running(n_samples):
        if runner.device == "cpu":
            return task(*map(dense, inputs))
        results = map_halving(run_on, n_samples, n_samples)
    values = [result.values for result in results]
    converged = [np.broadcast_to(result.converged, len(result.values)) for result in results]
    return Result(np.concatenate(values), np.concatenate(converged))
