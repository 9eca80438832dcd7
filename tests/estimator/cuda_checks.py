"""What must hold on a GPU, as functions of the device.

``test_cuda`` runs them all on a real card. ``test_replay`` runs on the stand-in those that need
neither threads nor the card's own count of its memory.
"""

import copy
import tempfile
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning

from rieaa import RiemannianArchetypalAnalysis
from rieaa._learning.training import loop, replay
from tests.estimator.kinds_of_fit import FITS
from tests.helpers import Shear, assert_on_simplex, blobs, quick, with_missing


def fit(device, kind, **changes):
    params, rows, labels = FITS[kind]
    model = RiemannianArchetypalAnalysis(device=device, random_state=0, **params | changes)
    return model.fit(rows, labels)


def learned(model):
    """Return what a fit has learned, as one vector."""
    modules = [model._model.chart, model._model.head]
    tensors = [t for module in filter(None, modules) for t in module.state_dict().values()]
    return np.concatenate([model.loss_curve_, *(tensor.numpy().ravel() for tensor in tensors)])


def without_replay():
    return mock.patch.object(replay.ReplayedStep, "__call__", lambda self: self._step())


def answers(model, rows, kinds_of_weights):
    found = [model.sample(2), model.geodesic(*model.archetypes_[[0, -1]], 3)]
    found += [model.score_samples(rows), model.impute(with_missing(rows))]
    for weights in kinds_of_weights:
        model = copy.copy(model).set_params(weights=weights)
        found += [model.predict_proba(rows), model.inverse_transform(model.transform(rows))]
    return np.concatenate([values.ravel() for values in found])


def agrees_with_the_cpu(device, kind, model=None):
    model = model or fit(device, kind)
    rows = FITS[kind][1][:2]
    assert {tensor.device.type for tensor in model.geometry_.state_dict().values()} == {"cpu"}
    # The iso weights take many passes through the flow, so only one fit of each hull tries them.
    tries_iso = kind in ("flat", "curved", "forks", "star")
    kinds_of_weights = ["auto", "relaxed", "iso"] if tries_iso else ["auto", "relaxed"]
    there = answers(model, rows, kinds_of_weights)
    on_cpu = answers(model.set_params(device="cpu"), rows, kinds_of_weights)
    assert_allclose(there, on_cpu, atol=0.05)


def replay_equals_a_plain_fit(device, kind):
    replayed = fit(device, kind)
    with without_replay():
        assert_array_equal(learned(replayed), learned(fit(device, kind)))
    return replayed


def fits_in_threads_equal_plain_ones(device):
    kinds = ["curved", "labelled table", "deformed images", "forks"] * 2
    # The threads come first, so that they are also the first to use CUDA's libraries.
    with ThreadPoolExecutor(4) as threads:
        models = list(threads.map(lambda kind: fit(device, kind), kinds))
    for kind, model in zip(kinds, models, strict=True):
        assert_array_equal(learned(model), learned(fit(device, kind)))


def memory_stays_level(device):
    reserved = []
    for _ in range(40):
        fit(device, "curved", refine_steps=4)
        reserved.append(torch.cuda.memory_reserved())
    assert max(reserved[20:]) <= max(reserved[:20])


def a_fit_works_after_an_interrupted_recording(device):
    expected = learned(fit(device, "curved"))
    interrupt = mock.patch.object(replay._Recording, "interrupt_for", side_effect=KeyboardInterrupt)
    with interrupt, pytest.raises(KeyboardInterrupt):
        fit(device, "curved")
    assert_array_equal(learned(fit(device, "curved")), expected)


def a_fit_works_after_running_out_of_memory(device):
    expected = learned(fit(device, "curved"))
    images = blobs(400, 64 * 64)[0]
    model = RiemannianArchetypalAnalysis(image_shape=(64, 64), batch_size=400, device=device)
    torch.cuda.empty_cache()
    allowed = torch.cuda.memory_reserved() + 60e6
    torch.cuda.set_per_process_memory_fraction(allowed / torch.cuda.mem_get_info()[1])
    with pytest.raises(MemoryError, match="lower batch_size"):
        model.fit(images)
    torch.cuda.set_per_process_memory_fraction(1.0)
    assert_array_equal(learned(fit(device, "curved")), expected)


def a_resumed_fit_equals_an_unbroken_one(device):
    store = loop._store_checkpoint

    def store_and_stop(*args):
        store(*args)
        raise KeyboardInterrupt

    with tempfile.TemporaryDirectory() as folder:
        stop = mock.patch.object(loop, "_store_checkpoint", store_and_stop)
        with stop, pytest.raises(KeyboardInterrupt):
            fit(device, "curved", refine_steps=55, checkpoint=folder)
        resumed = fit(device, "curved", refine_steps=55, checkpoint=folder)
    assert_array_equal(learned(resumed), learned(fit(device, "curved", refine_steps=55)))


def out_of_fold_weights_do_not_tell_random_labels(device):
    random = np.random.default_rng(0)
    X, y = random.normal(size=(30, 64)), np.arange(30) % 2
    for shape in (None, (8, 8)):
        model = quick(1, image_shape=shape, image_shift=0, device=device)
        weights = model.fit_transform(X, y)
        assert_on_simplex(weights)
        assert np.mean(weights.argmax(axis=1) == y) < 0.8


def a_diverging_fit_stays_finite(device):
    with pytest.warns(ConvergenceWarning, match="diverged"):
        model = fit(device, "curved", learning_rate=1e3)
    assert_on_simplex(model.transform(FITS["curved"][1]))


def a_users_flow_may_read_values(device):
    class Reading(Shear):
        def forward(self, x):
            assert np.isfinite(self.bend.item())
            return super().forward(x)

    model = fit(device, "curved", flow=Reading(), max_iter=1, refine_steps=5)
    assert_on_simplex(model.transform(FITS["curved"][1]))
