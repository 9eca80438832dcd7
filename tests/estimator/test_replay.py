"""A replayed training step must do what a plain one does.

This proves the stand-in's recorder, on which ``test_devices`` tries every kind of fit.
"""

import gc
import weakref
from unittest import mock

import numpy as np
import pytest
import torch
from numpy.testing import assert_array_equal

from rieaa._learning import refinement
from rieaa._learning.training import replay
from rieaa._learning.training.adam import Adam
from rieaa._learning.training.replay import on_host
from tests.estimator import cuda_checks
from tests.estimator.cuda_checks import learned, without_replay
from tests.helpers import blobs, quick
from tests.stand_in_gpu import DEVICE, stand_in

pytestmark = pytest.mark.slow
X = blobs(24, 4)[0]


def replayed_and_plain(model):
    with stand_in() as log:
        replayed = learned(model.set_params(device=DEVICE).fit(X))
        assert log["replays"] > 0
        with without_replay():
            return replayed, learned(model.fit(X))


@pytest.mark.parametrize(
    "check",
    [
        cuda_checks.a_fit_works_after_an_interrupted_recording,
        cuda_checks.a_resumed_fit_equals_an_unbroken_one,
        cuda_checks.out_of_fold_weights_do_not_tell_random_labels,
        cuda_checks.a_diverging_fit_stays_finite,
        cuda_checks.a_users_flow_may_read_values,
    ],
)
def test_what_holds_on_a_gpu_holds_on_the_stand_in(check):
    with stand_in():
        check(DEVICE)


def plant(monkeypatch, change):
    """Pass refinement's loss, with the clock, through a function."""
    loss_of = refinement.RefinementLoss.__call__
    monkeypatch.setattr(
        refinement.RefinementLoss,
        "__call__",
        lambda self, rng, clock: change(loss_of(self, rng, clock), clock),
    )


FROZEN = {
    "a number": lambda loss, clock: loss * (1 + clock.step),
    "a branch": lambda loss, clock: loss.square() if clock.step > 2 else loss,
}
REFUSED = {
    "item": lambda loss, clock: loss / loss.item(),
    "a download": lambda loss, clock: loss + 0 * loss.cpu().to(DEVICE),
    "an upload": lambda loss, clock: loss * torch.from_numpy(np.ones(1)).to(DEVICE)[0],
    "a mask": lambda loss, clock: loss[None][loss[None] > 0].sum(),
}


@pytest.mark.parametrize("fault", FROZEN)
def test_the_recorder_freezes_what_bypasses_the_host(fault, monkeypatch):
    plant(monkeypatch, FROZEN[fault])
    replayed, plain = replayed_and_plain(quick(hull="curved"))
    assert not np.allclose(replayed, plain)


def test_the_same_number_is_not_frozen_if_it_comes_through_the_host(monkeypatch):
    def weighted(loss, clock):
        return loss * on_host(lambda: loss.new_full((), 1 + clock.step))

    plant(monkeypatch, weighted)
    assert_array_equal(*replayed_and_plain(quick(hull="curved")))


@pytest.mark.parametrize("fault", REFUSED)
def test_the_recorder_refuses_what_a_capture_refuses(fault, monkeypatch):
    model = quick(hull="curved", device=DEVICE)
    with stand_in():
        with monkeypatch.context() as patch:
            plant(patch, REFUSED[fault])
            with pytest.raises(RuntimeError, match="stream is capturing"):
                model.fit(X)
        # The failed capture was ended, so the next fit can record.
        model.fit(X)


def test_a_fit_that_backs_off_replays_as_it_runs_plainly(monkeypatch):
    monkeypatch.setattr("rieaa._recipes.flow_defaults._learning_rate", lambda *args: 3.0)
    with mock.patch.object(Adam, "reset", autospec=True, side_effect=Adam.reset) as reset:
        replayed, plain = replayed_and_plain(quick(hull="curved", refine_steps=20))
    assert reset.called
    assert_array_equal(replayed, plain)


def test_recordings_are_freed_without_the_garbage_collector(monkeypatch):
    recordings = []
    record = replay._Recording

    def remember(step):
        recording = record(step)
        recordings.append(weakref.ref(recording))
        return recording

    monkeypatch.setattr(replay, "_Recording", remember)
    gc.disable()
    try:
        with stand_in():
            quick(device=DEVICE).fit(*blobs(24, 4))
        assert recordings
        assert not any(recording() for recording in recordings)
    finally:
        gc.enable()
