"""Placement is checked on stand-in devices; real results are checked wherever CUDA exists."""

import subprocess
import sys

import pytest
import torch
from numpy.testing import assert_allclose
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.fx.experimental.symbolic_shapes import ShapeEnv

from rieaa._learning.adam import Adam
from rieaa._learning.likelihood import negative_log_likelihood
from rieaa.flows import mlp_flow, multiscale_flow
from tests.helpers import blobs, quick

X, y = blobs(24, 4)
FLOWS = {"mlp": {"weights": "iso"}, "multiscale": {"image_shape": (2, 2), "n_scales": 1}}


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
        else multiscale_flow(rows, (2, 2), generator, n_scales=1)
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
    here, there = (quick(1, device=d, **params, **FLOWS[name]).fit(X, y) for d in ("cpu", device))
    assert {tensor.device.type for tensor in there.geometry_.state_dict().values()} == {"cpu"}
    for method in ("transform", "score_samples"):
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
