"""Batches on a GPU are sized by what autograd keeps, and halved if they run out all the same."""

import copy
from unittest import mock

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from rieaa._runtime import gpu_memory
from tests.helpers import blobs, quick
from tests.stand_in_gpu import DEVICE, stand_in

X = blobs(48, 6)[0]
WIDTH = 32


@pytest.fixture(scope="module")
def fitted():
    return quick(hull="curved", flow_steps=1, flow_width=WIDTH, solver_tol=1e-9).fit(X)


def on_gpu(model):
    return copy.deepcopy(model).set_params(device=DEVICE)


def test_the_tape_counts_each_kept_array_once():
    x = torch.ones(1000, dtype=torch.float64, requires_grad=True)
    # The product keeps x twice, and the exponential keeps its result.
    assert gpu_memory.tape_bytes(lambda: (x * x).exp().sum()) == 2 * x.nbytes


def test_the_free_memory_includes_what_torch_holds_in_reserve():
    with (
        mock.patch("torch.cuda.mem_get_info", return_value=(2000, 10**6)),
        mock.patch("torch.cuda.memory_reserved", return_value=1500),
        mock.patch("torch.cuda.memory_allocated", return_value=500),
    ):
        assert gpu_memory.samples_that_fit(10, torch.device("cuda")) == 100


def test_no_batch_keeps_more_than_its_share_of_the_free_memory(fitted, monkeypatch):
    free = 120_000
    monkeypatch.setattr(gpu_memory, "free_bytes", lambda device: free)
    batch_sizes = []
    grad = torch.autograd.grad

    def recording_grad(error, weights, **options):
        if isinstance(weights, torch.Tensor):
            batch_sizes.append(len(weights))
        return grad(error, weights, **options)

    monkeypatch.setattr(torch.autograd, "grad", recording_grad)
    with stand_in():
        on_gpu(fitted).set_params(solver_tol=1).transform(X)
    # Each of the two couplings keeps the inputs of its two hidden layers, in float64.
    least_bytes_per_sample = 4 * WIDTH * 8
    assert 1 < max(batch_sizes) <= free / 3 / least_bytes_per_sample < len(X)


def test_a_batch_that_runs_out_is_halved_and_gives_the_same_weights(fitted):
    model = on_gpu(fitted)
    with stand_in():
        model.transform(X[:1])
    # There is room for the distances of 8 samples to the landmarks, and not for those of all.
    with stand_in(max_bytes=8 * 520 * 8) as log:
        weights = model.transform(X[:16])
    assert log["out of memory"] > 0
    assert_allclose(weights, fitted.transform(X[:16]), atol=1e-6)


@pytest.mark.parametrize(
    "error", [torch.cuda.OutOfMemoryError(), RuntimeError("CUBLAS_STATUS_ALLOC_FAILED")], ids=repr
)
def test_halving_keeps_the_order_and_the_smaller_size(error):
    tried = []

    def compute(batch):
        tried.append(batch.stop - batch.start)
        if tried[-1] > 3:
            raise error
        return np.arange(10)[batch]

    assert np.concatenate(gpu_memory.map_halving(compute, 10, 100)).tolist() == list(range(10))
    assert tried == [10, 5, 2, 2, 2, 2, 2]


def test_other_errors_are_neither_halved_nor_renamed():
    compute = mock.Mock(side_effect=RuntimeError("CUBLAS_STATUS_EXECUTION_FAILED"))
    with pytest.raises(RuntimeError, match="EXECUTION"), gpu_memory.explaining_full_gpu("", ""):
        gpu_memory.map_halving(compute, 10, 10)
    assert compute.call_count == 1


def test_a_gpu_without_room_for_one_sample_raises_memory_error(fitted):
    model = on_gpu(fitted)
    with stand_in(max_bytes=16):
        with pytest.raises(MemoryError, match=r"a single sample.*device='cpu'"):
            model.transform(X)
        with pytest.raises(MemoryError, match="lower batch_size"):
            model.fit(X)
    assert_allclose(model.set_params(device="cpu").transform(X), fitted.transform(X))
