"""A call computes in full precision, and leaves torch's switches as they were."""

import subprocess
import sys

import numpy as np
import pytest
import torch
from numpy.testing import assert_array_equal

from tests.helpers import Identity, blobs, quick, simplex

X, CORNERS = simplex(200)


def test_autocast_changes_nothing():
    data, y = blobs()

    def outputs():
        model = quick(2).fit(data, y)
        return np.c_[model.project(data), model.transform(data), model.score_samples(data)]

    with torch.autocast("cpu"):
        inside = outputs()
        assert torch.is_autocast_enabled("cpu")
    assert_array_equal(inside, outputs())


def test_products_have_full_precision_during_a_call_and_the_users_after_it():
    seen = set()

    class Watcher(Identity):
        def forward(self, x):
            seen.add(torch.get_float32_matmul_precision())
            return x

    torch.set_float32_matmul_precision("high")
    try:
        quick(flow=Watcher()).fit(X).transform(X)
        assert (seen, torch.get_float32_matmul_precision()) == ({"highest"}, "high")
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.slow
def test_a_call_leaves_inherited_and_pinned_precisions_as_they_were():
    script = """
import torch
from rieaa._runtime.precision import repeatably_on
backends = torch.backends
backends.fp32_precision, backends.mkldnn.matmul.fp32_precision = "tf32", "tf32"
with repeatably_on("cpu"):
    assert backends.cuda.matmul.fp32_precision == "ieee"
assert backends.fp32_precision == backends.cuda.matmul.fp32_precision == "tf32"
backends.fp32_precision = "ieee"
assert backends.cuda.matmul.fp32_precision == backends.cudnn.fp32_precision == "ieee"
assert backends.mkldnn.matmul.fp32_precision == "tf32"
"""
    subprocess.run([sys.executable, "-c", script], check=True)
