import json
import pickle
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.base import clone

import rieaa
from rieaa import RiemannianArchetypalAnalysis
from rieaa.flows import mlp_flow
from tests.helpers import Shear, blobs, quick, shared_fit
from tests.stand_in_gpu import DEVICE, stand_in

X, y = blobs(n_features=8)
STORED = Path(__file__).parents[1] / "stored"
BLOBS, LABELS = blobs()


def outputs(model, data):
    return {
        "weights": np.asarray(model.transform(data)),
        "projections": model.project(data),
        "scores": model.score_samples(data),
        "sources": model.archetype_sources_.toarray(),
    }


def assert_same(first, second, data):
    assert vars(first).keys() == vars(second).keys()
    assert_array_equal(first.predict(data), second.predict(data))
    for found, expected in zip(*(outputs(m, data).values() for m in (first, second)), strict=True):
        assert_array_equal(found, expected)


@pytest.fixture
def saved(tmp_path):
    shared_fit(quick(), X, y).save(tmp_path / "model")
    return tmp_path / "model"


@pytest.mark.parametrize(
    "params",
    [
        {},
        {"use_labels": False, "hull": "arms", "weights": "iso"},
        {"recipe": "paper", "image_shape": (2, 2, 2), "flow_steps": 1},
        {"flow": "identity", "random_state": np.random.RandomState(0)},
    ],
    ids=["default", "arms", "image", "flat"],
)
def test_a_model_comes_back_whole(params, tmp_path):
    frame = pd.DataFrame(X[:30], columns=list("abcdefgh"))
    model = quick(**params).set_output(transform="pandas").fit(frame, pd.Series(y[:30]).map(str))
    model.save(tmp_path / "model")
    joblib.dump(model, tmp_path / "dump")
    loaded = rieaa.load(tmp_path / "model")
    assert repr(loaded).split("RandomState")[0] == repr(model).split("RandomState")[0]
    assert_array_equal(loaded.sample(2), model.sample(2))
    for twin in (loaded, joblib.load(tmp_path / "dump"), pickle.loads(pickle.dumps(model))):
        assert_same(twin, model, frame[:5])


def test_own_flow_is_supplied_when_loading(tmp_path):
    model = shared_fit(quick(flow=Shear()), X, y)
    model.save(tmp_path / "model")
    with pytest.raises(ValueError, match=r"load\(path, flow="):
        rieaa.load(tmp_path / "model")
    assert_same(rieaa.load(tmp_path / "model", flow=Shear()), model, X)


@pytest.mark.slow
@pytest.mark.parametrize(("labelled", "counts"), [(False, (1500, 6000)), (True, (6000, 20_000))])
def test_the_file_stops_growing_with_the_training_set(tmp_path, labelled, counts):
    for count in counts:
        quick(use_labels=labelled, hull="curved").fit(*blobs(count, 8)).save(tmp_path / str(count))
    small, large = ((tmp_path / str(count)).stat().st_size for count in counts)
    assert large < 1.1 * small


def test_a_failed_save_leaves_the_earlier_file(saved, monkeypatch):
    def full_disk(file, **arrays):
        file.write(b"half")
        raise OSError("No space left")

    before = saved.read_bytes()
    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="No space"):
        shared_fit(quick(2), X).save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def rewrite(path, change):
    with np.load(path) as archive:
        arrays = dict(archive)
    metadata = json.loads(arrays["metadata"].tobytes())
    change(metadata, arrays)
    arrays["metadata"] = np.frombuffer(json.dumps(metadata).encode(), np.uint8)
    with path.open("wb") as file:
        np.savez(file, **arrays)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda raw: raw[: len(raw) // 2],
        lambda raw: b"",
        pickle.dumps,
        lambda raw: raw[:200] + b"x" + raw[201:],
    ],
    ids=["truncated", "empty", "foreign", "one byte changed"],
)
def test_unreadable_files_get_a_clear_error(saved, spoil):
    saved.write_bytes(spoil(saved.read_bytes()) if spoil is not pickle.dumps else spoil([1]))
    with pytest.raises(ValueError, match="not a rieaa model file, or it is truncated"):
        rieaa.load(saved)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda metadata, arrays: metadata.update(version=99), "version 99.*Upgrade"),
        (lambda metadata, arrays: arrays.pop("array_3"), "damaged"),
        (
            lambda metadata, arrays: metadata.update(contents={"type": "eval", "parts": []}),
            "damaged",
        ),
        (lambda metadata, arrays: arrays.update(array_0=np.array([{}])), "not a rieaa"),
    ],
    ids=["newer", "missing array", "unknown type", "pickled array"],
)
def test_readable_archives_with_wrong_contents_are_refused(saved, change, message):
    rewrite(saved, change)
    with pytest.raises(ValueError, match=message):
        rieaa.load(saved)


@pytest.mark.parametrize(("name", "tolerance"), [("table", 1e-4), ("image", 2e-2)])
def test_version_1_files_keep_opening(name, tolerance):
    model = rieaa.load(STORED / f"v1_{name}.rieaa")
    with np.load(STORED / f"v1_{name}_expected.npz") as expected:
        assert_array_equal(model.predict(expected["X"]), expected["predictions"])
        for key, found in outputs(model, expected["X"]).items():
            # A solver may stop anywhere within the square root of its tolerance.
            allowed = max(tolerance, 5e-4) if key in ("weights", "projections") else tolerance
            assert_allclose(found, expected[key], atol=allowed, rtol=tolerance)


class OwnMemory:
    def cache(self, function, ignore):
        return function


@pytest.mark.slow
@pytest.mark.parametrize(
    "params",
    [
        {"random_state": np.random.RandomState(np.random.PCG64(0))},
        {"random_state": np.random.RandomState(np.random.Philox(0))},
        {"image_shape": pd.Series([2, 4])},
        {"image_shape": range(2, 5, 2)},
        {"memory": OwnMemory()},
        {"n_archetypes": np.int8(2), "star_margin": np.longdouble(1.5), "verbose": np.False_},
        {"flow": mlp_flow(torch.tensor(X).float(), torch.Generator(), n_steps=1, width=4)},
    ],
    ids=lambda params: next(iter(params)),
)
def test_whatever_fits_is_saved_and_loads(params, tmp_path):
    model = quick(hull="curved", **params).fit(X)
    model.save(tmp_path / "model")
    loaded = rieaa.load(tmp_path / "model")
    assert_same(loaded, model, X[:3])
    assert_array_equal(loaded.sample(2), model.sample(2))
    assert_array_equal(clone(loaded).fit(X).archetypes_, clone(model).fit(X).archetypes_)


def test_metadata_requests_survive(tmp_path):
    with config_context(enable_metadata_routing=True):
        model = quick().set_score_request(sample_weight="w").fit(X, y)
    model.save(tmp_path / "model")
    for twin in (rieaa.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert twin.get_metadata_routing().score.requests == {"sample_weight": "w"}


def test_saving_keeps_a_files_mode_and_writes_through_a_link(saved):
    saved.chmod(0o600)
    link = saved.with_name("link")
    link.symlink_to(saved)
    shared_fit(quick(2), X).save(link)
    assert link.is_symlink()
    assert saved.stat().st_mode & 0o777 == 0o600
    assert len(rieaa.load(saved).archetypes_) == 2


def test_a_flow_with_the_same_weights_but_other_code_is_refused(tmp_path):
    class Doubled(Shear):
        def forward(self, x):
            return 2 * super().forward(x)

    shared_fit(quick(flow=Shear()), X, y).save(tmp_path / "model")
    with pytest.raises(ValueError, match="computes something else"):
        rieaa.load(tmp_path / "model", flow=Doubled())


def test_a_pickle_holds_versions_and_no_private_class(saved):
    model = rieaa.load(saved)
    model.note = "mine"
    raw = pickle.dumps(model)
    assert rieaa.__version__.encode() in raw
    assert b"rieaa." not in raw
    assert pickle.loads(raw).note == "mine"
    with pytest.raises(ValueError, match="version 99.*Upgrade"):
        quick().__setstate__(model.__getstate__() | {"version": 99})


def test_a_pickle_holds_no_tensor_of_a_gpu():
    with stand_in():
        flow = Shear()
        flow.bend = torch.nn.Parameter(torch.tensor(0.5).to(DEVICE))
        flow.unregistered = [torch.ones(2).to(DEVICE)]
        model = quick(flow=flow, archetypes=torch.tensor(X[:3]).to(DEVICE))
        raw = pickle.dumps(model)
        assert model.flow.bend.is_cuda
    assert b"OnGPU" not in raw
    twin = pickle.loads(raw)
    assert dict(twin.flow.named_parameters()) == {"bend": 0.5, "log_scale": 0}
    assert_array_equal(twin.flow.unregistered[0], [1, 1])
    assert_array_equal(twin.archetypes, X[:3])


def test_a_model_whose_chart_overflows_is_still_stored(tmp_path):
    model = quick(recipe="paper", flow="identity").fit(1e12 * X + 1e15, y)
    model.save(tmp_path / "model")
    assert_array_equal(rieaa.load(tmp_path / "model").archetypes_, model.archetypes_)


@pytest.mark.parametrize(
    ("name", "error"), [("missing/model", FileNotFoundError), (".", IsADirectoryError)]
)
def test_a_path_that_cannot_be_a_file_is_named(name, error, tmp_path):
    with pytest.raises(error, match="Cannot write"):
        shared_fit(quick(), X, y).save(tmp_path / name)


def test_a_flow_of_another_architecture_is_refused(tmp_path):
    shared_fit(quick(flow=Shear()), X, y).save(tmp_path / "model")
    with pytest.raises(ValueError, match="does not match it"):
        rieaa.load(tmp_path / "model", flow=torch.nn.Linear(8, 8))


def test_version_1_holds_a_random_state_in_five_parts(tmp_path):
    expected = np.random.RandomState(3)
    expected.standard_normal()
    name, key, *rest = expected.get_state()

    def add_random_state(metadata, arrays):
        arrays["key"] = key
        parts = [name, {"type": "array", "parts": ["key"]}, *rest]
        params = dict(metadata["contents"]["parts"])["params"]["parts"]
        (pair,) = (pair for pair in params if pair[0] == "random_state")
        pair[1] = {"type": "random_state", "parts": parts}

    path = tmp_path / "model"
    path.write_bytes((STORED / "v1_table.rieaa").read_bytes())
    rewrite(path, add_random_state)
    found = rieaa.load(path).random_state
    assert_array_equal(found.standard_normal(3), expected.standard_normal(3))


class Subclass(RiemannianArchetypalAnalysis):
    pass


def test_a_subclass_unpickles_as_itself():
    model = Subclass(hull="flat", random_state=0).fit(BLOBS)
    restored = pickle.loads(pickle.dumps(model))
    assert type(restored) is Subclass
    assert_array_equal(restored.transform(BLOBS), model.transform(BLOBS))


def test_a_torch_device_is_saved_by_name(tmp_path):
    model = shared_fit(quick(hull="flat"), BLOBS).set_params(device=torch.device("cpu"))
    model.save(tmp_path / "model")
    assert rieaa.load(tmp_path / "model").device == "cpu"
