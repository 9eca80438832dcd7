"""Checks on a real GPU. They are skipped without one.

The tests' settings hide the GPU, so each check runs in a process of its own.
"""

import os
import subprocess
import sys

import pytest
import torch

from tests.estimator.kinds_of_fit import FITS

pytestmark = [pytest.mark.slow, pytest.mark.skipif(torch.version.cuda is None, reason="needs CUDA")]
NO_GPU = 5


def run_on_gpu(check, *args):
    # The second line finds the GPU before anything can hide it.
    script = f"""
import sys, torch
torch.cuda.init() if torch.cuda.is_available() else sys.exit({NO_GPU})
from tests.estimator import cuda_checks
cuda_checks.{check}("cuda", *{args!r})
"""
    visible = os.environ | {"CUDA_VISIBLE_DEVICES": os.environ["RIEAA_TEST_GPUS"]}
    code = subprocess.run([sys.executable, "-c", script], env=visible).returncode
    if code == NO_GPU:
        pytest.skip("needs a GPU")
    assert code == 0


@pytest.mark.parametrize("check", ["agrees_with_the_cpu", "replay_equals_a_plain_fit"])
@pytest.mark.parametrize("kind", FITS)
def test_each_kind_of_fit(kind, check):
    run_on_gpu(check, kind)


@pytest.mark.parametrize(
    "check",
    [
        "fits_in_threads_equal_plain_ones",
        "memory_stays_level",
        "a_fit_works_after_an_interrupted_recording",
        "a_fit_works_after_running_out_of_memory",
        "a_resumed_fit_equals_an_unbroken_one",
        "out_of_fold_weights_do_not_tell_random_labels",
        "a_diverging_fit_stays_finite",
        "a_users_flow_may_read_values",
    ],
)
def test_recording(check):
    run_on_gpu(check)
