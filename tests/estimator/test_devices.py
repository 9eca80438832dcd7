"""Which device a call takes, and whole fits on a stand-in that enforces CUDA's rules."""

import warnings
from collections import Counter
from unittest import mock

import pytest
import torch
from numpy.testing import assert_array_equal

from rieaa._inputs import device
from rieaa._learning.training.adam import Adam
from rieaa._runtime.precision import repeatably_on
from rieaa.inspection import segment_table
from tests.estimator import cuda_checks
from tests.estimator.kinds_of_fit import FITS
from tests.helpers import blobs, quick
from tests.stand_in_gpu import DEVICE, DispatchMode, stand_in

X, y = blobs(24, 36)
HOST = torch.ones(3)
MISTAKES = {
    "clamp": lambda x: x.clamp(HOST, HOST),
    "fmin": lambda x: x.fmin(HOST),
    "lerp_": lambda x: x.lerp_(HOST, 0.5),
    "where": lambda x: torch.where(HOST > 0, x, x),
    "index": lambda x: HOST[x.long()],
    "generator": lambda x: torch.randn(2, device=x.device, generator=torch.Generator()),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MISTAKES)
def test_the_stand_in_refuses_what_cuda_refuses(name):
    with stand_in(), pytest.raises(RuntimeError, match="device"):
        MISTAKES[name](torch.ones(3, device=DEVICE))


@pytest.mark.slow
@pytest.mark.parametrize("kind", FITS)
def test_a_whole_fit_keeps_to_cudas_rules_and_replays_exactly(kind):
    with stand_in() as log:
        model = cuda_checks.replay_equals_a_plain_fit(DEVICE, kind)
        cuda_checks.agrees_with_the_cpu(DEVICE, kind, model)
    assert log["replays"] > 0
    assert not [entry for entry in log if entry.startswith("unrepeatable")]
    assert kind != "forks" or model._model.structure.n_forks == 2


class Census(DispatchMode):
    """Counts operations, and crossings between NumPy and torch, which are transfers on a GPU."""

    def __init__(self, monkeypatch):
        super().__init__()
        self.counts, self.steps = Counter(), []
        for owner, name, key in ((torch, "from_numpy", "up"), (torch.Tensor, "cpu", "down")):
            monkeypatch.setattr(owner, name, self.counted(getattr(owner, name), key))
        step = Adam.step

        def recorded(*args):
            step(*args)
            if args[0].n_steps > 1:
                self.steps.append(self.counts.copy())
            self.counts.clear()

        monkeypatch.setattr(Adam, "step", recorded)

    def counted(self, function, key):
        return lambda *args: self.counts.update([key]) or function(*args)

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.__name__
        self.counts.update(["operations", name.split(".")[0]])
        self.counts["down"] += name.startswith("_local_scalar_dense")
        return function(*args, **kwargs or {})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("params", "most"),
    [({"flow": "mlp"}, 1100), ({"flow": "mlp", "use_labels": False}, 800), ({}, 2500)],
    ids=str,
)
def test_a_training_step_makes_few_operations_and_transfers(params, most, monkeypatch):
    images, labels = blobs(60, 24 * 24)
    sizes = {"max_iter": 1, "refine_steps": 3, "batch_size": 16, "n_scales": 1, "flow_steps": 1}
    with Census(monkeypatch) as census:
        quick(2, image_shape=(24, 24), **sizes, **params).fit(images, labels)
    largest = {
        key: max(step[key] for step in census.steps)
        for key in ("up", "down", "operations", "convolution")
    }
    # The solver needs two transfers each way. The learning rates and a shift also go up.
    assert largest["up"] <= 4
    assert largest["down"] <= 2
    assert largest["operations"] <= most, largest
    assert (largest["convolution"] > 0) == params.get("use_labels", True)


def test_a_fitted_chart_goes_to_a_device_once():
    fitted = quick().fit(X, y)._model
    assert fitted.chart_on("meta") is fitted.chart_on("meta")
    assert fitted.chart_on("meta") is not fitted.chart
    assert {tensor.device.type for tensor in fitted.chart.buffers()} == {"cpu"}


def test_repeatability_holds_only_during_a_call():
    cudnn = torch.backends.cudnn
    with pytest.raises(KeyboardInterrupt), repeatably_on("cuda"):  # noqa: PT012
        with repeatably_on("cuda"):
            pass
        assert cudnn.deterministic
        raise KeyboardInterrupt
    assert not cudnn.deterministic


def test_a_call_leaves_the_precision_readable_and_inherited():
    with repeatably_on("cuda"):
        assert torch.backends.cudnn.allow_tf32
    torch.backends.fp32_precision = "ieee"
    try:
        assert torch.backends.cudnn.conv.fp32_precision == "ieee"
    finally:
        torch.backends.fp32_precision = "none"


@pytest.fixture
def a_gpu(monkeypatch):
    """Make the stand-in the machine's GPU, and return its log."""
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    with stand_in() as log:
        yield log


def uses_the_gpu(log, call, *args):
    log.clear()
    call(*args)
    return log["kernels"] > 0


def test_auto_fits_on_the_gpu_and_keeps_small_batches_on_the_cpu(a_gpu):
    rows = blobs(1000, 100)[0]
    model = quick(hull="curved", weights="relaxed")
    assert uses_the_gpu(a_gpu, model.fit, rows[:30])
    for method in (model.transform, model.predict, model.project, model.score_samples):
        assert not uses_the_gpu(a_gpu, method, rows[:100])
        assert uses_the_gpu(a_gpu, method, rows)
    assert not uses_the_gpu(a_gpu, segment_table, model, rows[:100])
    assert not uses_the_gpu(a_gpu, model.geodesic, rows[0], rows[1])


def test_a_named_device_is_obeyed_at_any_size(a_gpu):
    rows = blobs(1000, 100)[0]
    model = quick(hull="curved", weights="relaxed", device="cpu")
    assert not uses_the_gpu(a_gpu, model.fit, rows[:30])
    assert not uses_the_gpu(a_gpu, model.transform, rows)
    assert uses_the_gpu(a_gpu, model.set_params(device="cuda").transform, rows[:1])


def test_convolutions_go_to_the_gpu_sooner_than_a_table():
    rows = blobs(24, 28 * 28)[0]
    images = (
        quick(image_shape=(28, 28), max_iter=1, refine_steps=0, batch_size=2, flow_steps=1)
        .fit(rows)
        ._model
    )
    assert images.gains_from_gpu(100)
    assert not images.gains_from_gpu(10)
    assert not quick(hull="curved").fit(rows)._model.gains_from_gpu(100)


@pytest.mark.parametrize("device", ["auto", "cuda"])
@pytest.mark.parametrize(
    "error",
    [
        torch.cuda.OutOfMemoryError("CUDA out of memory."),
        RuntimeError("CUDA error: out of memory"),
        RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`"),
    ],
    ids=str,
)
def test_a_full_gpu_is_not_taken_for_an_unusable_one(a_gpu, device, error):
    full = mock.patch("torch.linalg.solve_triangular", side_effect=error)
    with full, pytest.raises(MemoryError, match="device='cpu'"):
        quick(device=device).fit(X)


def test_an_unusable_gpu_gives_way_to_the_cpu_with_one_warning(monkeypatch):
    ones, expected = torch.ones, quick(hull="flat").fit(X).transform(X)

    def without_kernels(*args, device=None, **options):
        if device == "cuda":
            raise RuntimeError("no kernel image is available")
        return ones(*args, device=device, **options)

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch, "ones", without_kernels)
    device._warn_unusable_gpu.cache_clear()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert_array_equal(quick(hull="flat").fit(X).transform(X), expected)
    assert ["no kernel image" in str(warning.message) for warning in caught] == [True]
    with pytest.raises(ValueError, match="not available"):
        quick(device="cuda").fit(X)
