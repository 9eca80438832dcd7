"""Whole fits run on a stand-in that enforces CUDA's rules, and on CUDA wherever it exists."""

import copy
import os
import subprocess
import sys
from collections import Counter
from unittest import mock

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch.utils._python_dispatch import TorchDispatchMode

from rieaa import RiemannianArchetypalAnalysis
from rieaa._inputs.device import check_device
from rieaa._learning.training.adam import Adam
from rieaa._numerics.devices import repeatably_on
from tests.helpers import blobs, quick, simplex, two_forks, with_missing
from tests.stand_in_gpu import DEVICE, stand_in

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
# Every kernel is slow on the stand-in, so flows have few layers and take few steps.
SMALL = {"max_iter": 1, "flow_steps": 1, "n_scales": 1, "batch_size": 4}
# The parameters, the rows and the labels of each kind of fit.
FITS = {
    "flat": ({"refine_steps": 5}, simplex(60)[0], None),
    "curved": ({"hull": "curved"}, blobs(24, 4)[0], None),
    "forks": ({"n_archetypes": 4, "hull": "arms", "refine_steps": 10}, two_forks(150)[0], None),
    "auto": ({"n_archetypes": "auto", "refine_steps": 5, "n_init": 1}, simplex(60)[0], None),
    "labelled table": ({}, with_missing(X[:, :6]), y),
    "labelled images": ({"image_shape": (6, 6)}, X, y),
    "deformed images": ({"image_shape": (12, 13), **SMALL}, *blobs(24, 12 * 13)),
    "series": ({"series_shape": (2, 13), "refine_steps": 3, **SMALL}, X[:, :26], None),
    "labelled series": ({"series_shape": -1, **SMALL}, with_missing(X[:, :12]), y),
    "star": ({"hull": "star"}, X[:, :4], y),
    "paper": ({"recipe": "paper"}, X[:, :4], None),
    "paper on images": ({"recipe": "paper", "image_shape": (6, 6), **SMALL}, X, None),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MISTAKES)
def test_the_stand_in_refuses_what_cuda_refuses(name):
    with stand_in(), pytest.raises(RuntimeError, match="device"):
        MISTAKES[name](torch.ones(3, device=DEVICE))


def answers(model, rows, kinds_of_weights):
    found = [model.sample(2), model.geodesic(*model.archetypes_[[0, -1]], 3)]
    found += [model.score_samples(rows), model.impute(with_missing(rows))]
    for weights in kinds_of_weights:
        model = copy.copy(model).set_params(weights=weights)
        found += [model.predict_proba(rows), model.inverse_transform(model.transform(rows))]
    return np.concatenate([values.ravel() for values in found])


def fit_and_compare_with_cpu(device, kind):
    params, rows, labels = FITS[kind]
    model = RiemannianArchetypalAnalysis(device=device, random_state=0, **params).fit(rows, labels)
    assert {tensor.device.type for tensor in model.geometry_.state_dict().values()} == {"cpu"}
    # The iso weights take many passes through the flow, so only one fit of each hull tries them.
    tries_iso = kind in ("flat", "curved", "forks", "star")
    kinds_of_weights = ["auto", "relaxed", "iso"] if tries_iso else ["auto", "relaxed"]
    there = answers(model, rows[:2], kinds_of_weights)
    on_cpu = answers(model.set_params(device="cpu"), rows[:2], kinds_of_weights)
    assert_allclose(there, on_cpu, atol=0.05)
    return model


@pytest.mark.slow
@pytest.mark.parametrize("kind", FITS)
def test_a_whole_fit_keeps_to_cudas_rules(kind):
    with stand_in() as log:
        model = fit_and_compare_with_cpu(DEVICE, kind)
    assert log["kernels"] > 0
    assert not [entry for entry in log if entry.startswith("unrepeatable")]
    assert kind != "forks" or model._model.structure.n_forks == 2


@pytest.mark.slow
@pytest.mark.skipif(torch.version.cuda is None, reason="needs CUDA")
@pytest.mark.parametrize("kind", FITS)
def test_cuda_agrees_with_the_cpu(kind):
    # The first line finds the GPU before the tests' settings hide it.
    script = f"""
import sys, torch
torch.cuda.init() if torch.cuda.is_available() else sys.exit(5)
from tests.estimator.test_devices import fit_and_compare_with_cpu
fit_and_compare_with_cpu("cuda", {kind!r})
"""
    visible = os.environ | {"CUDA_VISIBLE_DEVICES": os.environ["RIEAA_TEST_GPUS"]}
    code = subprocess.run([sys.executable, "-c", script], env=visible).returncode
    if code == 5:
        pytest.skip("needs a GPU")
    assert code == 0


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


@pytest.mark.slow
@pytest.mark.parametrize(
    ("params", "most"),
    [({"flow": "mlp"}, 1100), ({"flow": "mlp", "use_labels": False}, 800), ({}, 2500)],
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


def test_a_gpu_is_named_by_its_number():
    probe = mock.Mock(is_cpu=False, device=torch.device("cuda", 1))
    with mock.patch("torch.ones", return_value=probe), mock.patch("torch.cuda.is_available"):
        assert check_device("cuda") == check_device("auto") == "cuda:1"
