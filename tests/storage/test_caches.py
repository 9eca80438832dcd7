import copy
from pathlib import Path
from unittest import mock

import pytest
import torch
from sklearn.exceptions import ConvergenceWarning

from rieaa._files.checkpoint import Checkpoint
from rieaa._files.fingerprint import fingerprint
from rieaa.flows import mlp_flow
from tests.helpers import Shear, blobs, quick, shaken

X, y = blobs()


def holding(value):
    flow = Shear()
    flow._held = value
    return flow


def test_the_key_follows_a_built_in_flows_values_but_not_its_place_in_memory():
    flow = mlp_flow(torch.tensor(X, dtype=torch.float32), torch.Generator())
    key = fingerprint(flow)
    assert key == fingerprint(copy.deepcopy(flow))
    assert fingerprint(shaken(flow)) not in (key, None)
    flow.register_forward_hook(lambda *args: None)
    assert fingerprint(flow) is None


def test_a_flow_with_code_of_the_users_is_not_cached(tmp_path):
    with pytest.warns(UserWarning, match="might be stale"):
        quick(flow=Shear(), recipe="paper", memory=tmp_path).fit(X)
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
    with refused("pathlib.Path.unlink"):
        checkpoint.store({"n_steps": 1}, {})
        checkpoint.store({"n_steps": 2}, {})
        checkpoint.remove()
    with refused("pathlib.Path.open"), pytest.warns(UserWarning, match="could not be read"):
        assert checkpoint.resume() is None
    assert checkpoint.resume()[0] == {"n_steps": 2}


def test_a_file_is_no_folder_for_checkpoints():
    with pytest.raises(FileExistsError, match="must be a folder"):
        Checkpoint(Path(__file__), "key")
