"""Placement is checked on stand-in devices; real results are checked wherever CUDA exists."""

import subprocess
import sys
from collections import Counter
from unittest import mock

import pytest
import torch
from numpy.testing import assert_allclose
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.fx.experimental.symbolic_shapes import ShapeEnv
from torch.utils._python_dispatch import TorchDispatchMode

from rieaa._inputs.parameters import check_device
from rieaa._learning.flow import negative_log_likelihood
from rieaa._learning.training.adam import Adam
from rieaa._numerics.devices import _convolve_without_tf32, repeatably_on
from rieaa.flows import mlp_flow, multiscale_flow
from tests.helpers import blobs, quick

X, y = blobs(24, 36)
FLOWS = {"mlp": {"weights": "iso"}, "multiscale": {"image_shape": (6, 6), "n_scales": 1}}


def strict_devices():
    return FakeTensorMode(allow_non_fake_inputs=True, shape_env=ShapeEnv())


def test_the_stand_in_notices_mixed_devices():
    with strict_devices(), pytest.raises(RuntimeError, match="device"):
        torch.ones(2, device="meta") * torch.ones(2)


@pytest.mark.parametrize("name", FLOWS)
def test_a_training_step_stays_on_the_device(name):
    rows, generator = torch.tensor(X, dtype=torch.float32), torch.Generator()
    flow = (
        mlp_flow(rows, generator)
        if name == "mlp"
        else multiscale_flow(rows, (6, 6), generator, n_scales=1)
    )
    flow, rows = flow.to("meta"), rows.to("meta")
    with strict_devices():
        latent = flow(rows)
        loss = negative_log_likelihood(latent, flow) + flow.inverse(latent).sum()
        optimiser = Adam(flow.parameters())
        optimiser.step(loss, 0.1)
    assert optimiser.mean.device.type == "meta"


@pytest.mark.parametrize("name", FLOWS)
def test_the_fitted_chart_stays_on_the_device(name):
    geometry = quick(flow=name, hull="star", **FLOWS[name]).fit(X, y).geometry_.to("meta")
    rows = torch.tensor(X).to("meta")
    with strict_devices():
        assert geometry.geodesic(rows[0], rows[1], torch.linspace(0, 1, 3)).device.type == "meta"


def compare_with_cpu(device, name):
    params = {"flow": name, "hull": "star", "refine_steps": 2, "flow_steps": 1, "solver_tol": 0.03}
    # The lazy device compiles each step anew, so the lift gets only a few.
    # Only the CPU would train in bfloat16, and might then choose other rows as archetypes.
    with (
        mock.patch("rieaa._learning.settings.STEPS_PER_EPOCH", 1),
        mock.patch("rieaa.flows._parity.has_fast_bfloat16", return_value=False),
    ):
        here, there = (
            quick(1, device=d, **params, **FLOWS[name]).fit(X, y) for d in ("cpu", device)
        )
    assert {tensor.device.type for tensor in there.geometry_.state_dict().values()} == {"cpu"}
    for method in ("transform", "score_samples", "predict_proba"):
        assert_allclose(getattr(there, method)(X[:2]), getattr(here, method)(X[:2]), atol=0.05)
    assert_allclose(
        *(m.geodesic(X[0], X[1], 3, iso=name == "mlp") for m in (here, there)), atol=0.05
    )
    assert_allclose(there.sample(2), here.sample(2), atol=0.05)


@pytest.mark.parametrize("name", FLOWS)
def test_a_whole_fit_and_projection_on_the_lazy_device(name):
    # The lazy back end cannot be unloaded, so it gets its own process.
    script = (
        "import torch._lazy.ts_backend as backend; backend.init();"
        f"from tests.estimator.test_devices import compare_with_cpu;"
        f"compare_with_cpu('lazy', {name!r})"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.parametrize("name", FLOWS)
def test_cuda_agrees_with_the_cpu(name):
    compare_with_cpu("cuda", name)


class Census(TorchDispatchMode):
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


@pytest.mark.parametrize(
    ("params", "most"),
    [({}, 1100), ({"use_labels": False}, 800), ({"flow": "multiscale"}, 2500)],
    ids=str,
)
def test_a_training_step_makes_few_operations_and_two_transfers_each_way(params, most, monkeypatch):
    images, labels = blobs(60, 24 * 24)
    sizes = {"max_iter": 1, "refine_steps": 3, "batch_size": 16, "n_scales": 1, "flow_steps": 1}
    with Census(monkeypatch) as census:
        quick(2, image_shape=(24, 24), **sizes, **params).fit(images, labels)
    largest = {
        key: max(step[key] for step in census.steps)
        for key in ("up", "down", "operations", "convolution")
    }
    assert largest["up"] == largest["down"] == 2
    assert largest["operations"] <= most, largest
    assert (largest["convolution"] > 0) == params.get("use_labels", True)


def test_a_fitted_chart_goes_to_a_device_once():
    fitted = quick().fit(X, y)._model
    assert fitted.placed("chart", "meta") is fitted.placed("chart", "meta") is not fitted.chart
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


@pytest.mark.parametrize(("stride", "size"), [(1, 3), (2, 5)])
def test_the_convolution_for_a_gpu_equals_torchs_own(stride, size):
    generator = torch.Generator().manual_seed(0)
    shapes = (2, 3, 7, 6), (4, 3, size, size), (4,)
    inputs = [torch.randn(shape, generator=generator).requires_grad_() for shape in shapes]
    ours, theirs = (f(*inputs, stride, size // 2) for f in (_convolve_without_tf32, torch.conv2d))
    torch.testing.assert_close(ours, theirs)
    torch.testing.assert_close(
        *(torch.autograd.grad(y.square().sum(), inputs) for y in (ours, theirs))
    )


def test_a_gpu_is_named_by_its_number():
    probe = mock.Mock(is_cpu=False, device=torch.device("cuda", 1))
    with mock.patch("torch.ones", return_value=probe), mock.patch("torch.cuda.is_available"):
        assert check_device("cuda") == check_device("auto") == "cuda:1"
