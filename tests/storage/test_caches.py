import copy
import threading
from functools import partial
from pathlib import Path
from types import ModuleType
from unittest import mock

import pytest
import torch
from numpy.testing import assert_array_equal
from sklearn.exceptions import ConvergenceWarning

from rieaa._files.checkpoint import Checkpoint
from rieaa._files.fingerprint import fingerprint
from tests.helpers import Shear, blobs, quick

X, y = blobs()
SOURCE = """
class Flow(Shear):
    def forward(self, x):
        return super().forward(x) + helper()
    def inverse(self, z):
        return super().inverse(z - helper())
def helper():
    return OFFSET * 1
OFFSET = 2
"""


def defined(source):
    namespace = {"Shear": Shear, "__name__": "notebook"}
    exec(source, namespace)
    return namespace["Flow"]()


def holding(value):
    flow = Shear()
    flow._held = value
    return flow


@pytest.mark.parametrize("edit", [("+ helper", "- helper"), ("* 1", "* 3"), ("= 2", "= 5")])
def test_the_key_follows_a_flows_code_and_the_globals_it_reads(edit):
    key = fingerprint(defined(SOURCE))
    assert key == fingerprint(copy.deepcopy(defined(SOURCE)))
    assert fingerprint(defined(SOURCE.replace(*edit))) not in (key, None)


def test_the_key_follows_private_attributes_and_closures():
    def closing(value):
        return lambda: value

    held = [1, 2, torch.ones(2), torch.zeros(2), closing(1), closing(2), torch.tanh, torch.sin]
    keys = {fingerprint(holding(value)) for value in held}
    assert len(keys - {None}) == len(held)


def test_a_flow_that_holds_a_lambda_is_cached(tmp_path):
    first, second = (quick(flow=holding(lambda: 1), memory=tmp_path).fit(X, y) for _ in range(2))
    assert_array_equal(first.archetypes_, second.archetypes_)
    assert list(tmp_path.rglob("output.pkl"))


def test_a_flow_that_cannot_be_read_is_not_cached(tmp_path):
    class Locked:
        lock = threading.Lock()

    with pytest.warns(UserWarning, match="might be stale"):
        quick(flow=holding(Locked()), recipe="paper", memory=tmp_path).fit(X)
    assert not list(tmp_path.rglob("output.pkl"))


def test_a_cache_hit_repeats_the_warning_of_divergence(tmp_path):
    for _ in range(2):
        with pytest.warns(ConvergenceWarning, match="diverged"):
            quick(recipe="paper", learning_rate=1e4, refine_steps=0, memory=tmp_path).fit(X, y)


def test_a_damaged_checkpoint_is_not_resumed(tmp_path):
    checkpoint = Checkpoint(tmp_path, "key")
    checkpoint.store({"n_steps": 3}, {"vectors": X})
    assert checkpoint.resume()[0] == {"n_steps": 3}
    checkpoint.path.write_bytes(checkpoint.path.read_bytes()[:-9])
    with pytest.warns(UserWarning, match="starts over"):
        assert checkpoint.resume() is None


def test_a_checkpoint_of_another_fit_is_not_resumed(tmp_path):
    other = Checkpoint(tmp_path, "other")
    other.store({"n_steps": 3}, {"vectors": X})
    checkpoint = Checkpoint(tmp_path, "key")
    other.path.rename(checkpoint.path)
    with pytest.warns(UserWarning, match="belongs to another fit"):
        assert checkpoint.resume() is None


def refused(target):
    return mock.patch(target, side_effect=PermissionError("Access is denied"))


@pytest.mark.parametrize("step", ["os.replace", "os.fsync", "pathlib.Path.mkdir"])
def test_a_checkpoint_that_cannot_be_written_warns_once_and_tries_again(step, tmp_path):
    checkpoint = Checkpoint(tmp_path, "key")
    checkpoint.store({"n_steps": 1}, {})
    with refused(step):
        with pytest.warns(UserWarning, match="could not be written"):
            checkpoint.store({"n_steps": 2}, {})
        checkpoint.store({"n_steps": 3}, {})
    assert checkpoint.resume()[0] == {"n_steps": 1}
    checkpoint.store({"n_steps": 4}, {})
    assert checkpoint.resume()[0] == {"n_steps": 4}


def test_a_checkpoint_outlasts_other_errors_on_its_file(tmp_path):
    checkpoint = Checkpoint(tmp_path / "folder", "key")
    assert checkpoint.resume() is None
    with refused("pathlib.Path.chmod"), refused("pathlib.Path.unlink"):
        checkpoint.store({"n_steps": 1}, {})
        checkpoint.store({"n_steps": 2}, {})
        checkpoint.remove()
    with refused("pathlib.Path.open"), pytest.warns(UserWarning, match="could not be read"):
        assert checkpoint.resume() is None
    assert checkpoint.resume()[0] == {"n_steps": 2}


def test_a_file_is_no_folder_for_checkpoints():
    with pytest.raises(FileExistsError, match="must be a folder"):
        Checkpoint(Path(__file__), "key")


def in_a_submodule(value):
    package = ModuleType("package")
    package.settings = ModuleType("package.settings")
    package.settings.offset = value
    return lambda: package.settings.offset


@pytest.mark.parametrize(
    "wrap",
    [
        lambda value: {value},
        lambda value: partial(max, value),
        lambda value: property(lambda self: value),
        lambda value: staticmethod(lambda: value),
        lambda value: holding(value).forward,
        in_a_submodule,
    ],
    ids=["set", "partial", "property", "static method", "bound method", "submodule"],
)
def test_the_key_follows_a_value_however_it_is_reached(wrap):
    key = fingerprint(wrap(1))
    assert key == fingerprint(wrap(1))
    assert fingerprint(wrap(2)) not in (key, None)
