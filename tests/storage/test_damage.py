"""A damaged file raises ValueError or changes nothing. RIEAA_DAMAGE_TRIES lengthens the search."""

import dataclasses
import faulthandler
import io
import json
import os
import re
import tracemalloc
import zipfile
from contextlib import contextmanager

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import rieaa
from rieaa._files import archive
from rieaa._storage.encoding import Decoder, Encoder
from tests.helpers import blobs, quick, shared_fit, two_forks
from tests.storage.test_releases import STORED
from tests.storage.test_saving import rewrite

X, y = blobs(30, 8)
N_TRIES = int(os.environ.get("RIEAA_DAMAGE_TRIES", 20))
NONSENSE = [None, True, -1, 0, 7, 2**70, 0.5, np.nan, "x", [], [[]], {}, {"type": "chain"}]


@contextmanager
def capped(megabytes=20, seconds=120):
    faulthandler.dump_traceback_later(seconds, exit=True, file=2)
    tracemalloc.start()
    try:
        yield
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        faulthandler.cancel_dump_traceback_later()
        assert peak < megabytes * 1e6


def pick(random, options):
    return options[random.integers(len(options))]


def damage_bytes(path, random):
    raw = bytearray(path.read_bytes())
    # Headers are a small part of the file, and the most fragile.
    marks = [mark.start() for mark in re.finditer(b"PK|\x93N", raw)]
    place = min(pick(random, marks) + random.integers(60), len(raw) - 1)
    place = pick(random, [place, random.integers(len(raw))])
    raw[place : place + pick(random, [1, 1, 1, 1, 0, 9, len(raw)])] = random.bytes(1)
    path.write_bytes(raw)


def damage_array(path, random):
    changes = [
        lambda a: a[:-1],
        lambda a: a[..., :1],
        lambda a: a[None],
        lambda a: np.concatenate([a, a]),
        lambda a: a.astype(np.float16),
        lambda a: a.astype(str) if a.dtype.kind != "U" else a[:0],
        lambda a: np.full(a.shape, np.nan),
    ]

    def change(metadata, arrays):
        name = pick(random, sorted(arrays.keys() - {"metadata"}))
        arrays[name] = pick(random, changes)(arrays[name])

    rewrite(path, change)


def damage_metadata(path, random):
    def places(node):
        for key in node if isinstance(node, dict) else range(len(node)):
            yield node, key
            if isinstance(node[key], dict | list):
                yield from places(node[key])

    def change(metadata, arrays):
        found = list(places(metadata))
        (node, key), (other, other_key) = pick(random, found), pick(random, found)
        node[key] = pick(random, [*NONSENSE, json.loads(json.dumps(other[other_key]))])
        if random.random() < 0.2:
            del node[key]

    rewrite(path, change)


def outputs(model):
    return np.c_[model.project(X[:2]), model.score_samples(X[:2]), model.predict(X[:2])]


def survivors(source, damage, path):
    for seed in range(N_TRIES):
        path.write_bytes(source.read_bytes())
        damage(path, np.random.default_rng(seed))
        try:
            with capped():
                model = rieaa.load(path)
        except ValueError:
            continue
        yield model


@pytest.fixture(scope="module", params=[{}, {"flow": "multiscale", "n_scales": 1}], ids=str)
def saved(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "model"
    quick(2, image_shape=(2, 4), flow_steps=1, **request.param).fit(X, y).save(path)
    return path


@pytest.mark.slow
@pytest.mark.parametrize("damage", [damage_bytes, damage_array, damage_metadata])
def test_damage_is_refused_or_harmless(saved, damage, tmp_path):
    expected = outputs(rieaa.load(saved))
    models = list(survivors(saved, damage, tmp_path / "model"))
    assert len(models) < N_TRIES
    for model in models:
        assert_array_equal(outputs(model), expected)


@pytest.mark.slow
@pytest.mark.parametrize("damage", [damage_bytes, damage_array, damage_metadata])
@pytest.mark.parametrize("kind", ["arms", "multiscale"])
def test_version_1_is_checked_without_a_checksum(kind, damage, tmp_path):
    source = STORED / "0.1.0" / f"{kind}.rieaa"
    expected = outputs(rieaa.load(source))
    for model in survivors(source, damage, tmp_path / "model"):
        if damage is damage_metadata:
            # Nothing can reveal a plausible number, or a missing layer, but the model works.
            assert np.isfinite(model.geodesic(X[0], X[1], 3, iso=False)).all()
        else:
            assert_array_equal(outputs(model), expected)


@pytest.mark.parametrize("shape", [(10**12,), (2**62, 2**62)])
def test_a_huge_declared_shape_allocates_nothing(saved, shape, tmp_path):
    header = io.BytesIO()
    layout = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(header, layout)
    (tmp_path / "model").write_bytes(saved.read_bytes())
    with zipfile.ZipFile(tmp_path / "model", "a") as archive:
        archive.writestr("huge.npy", header.getvalue())
    with capped(), pytest.raises(ValueError, match="does not match its size"):
        rieaa.load(tmp_path / "model")


def test_a_compressed_file_opens_but_a_bomb_does_not(saved, tmp_path):
    arrays = dict(np.load(saved))
    np.savez_compressed(tmp_path / "packed.npz", **arrays)
    assert_array_equal(outputs(rieaa.load(tmp_path / "packed.npz")), outputs(rieaa.load(saved)))
    np.savez_compressed(tmp_path / "bomb.npz", **arrays, bomb=np.zeros(2**22))
    with capped(5), pytest.raises(ValueError, match="limit"):
        rieaa.load(tmp_path / "bomb.npz")


def test_sparse_indices_out_of_range_are_refused(tmp_path):
    def change(metadata, arrays):
        state = dict(dict(metadata["contents"]["parts"])["state"]["parts"])
        arrays[state["archetype_sources_"]["parts"][0]["parts"][1]["parts"][0]][0] = 10**6

    (tmp_path / "model").write_bytes((STORED / "0.1.0" / "flat.rieaa").read_bytes())
    rewrite(tmp_path / "model", change)
    with pytest.raises(ValueError, match="indices"):
        rieaa.load(tmp_path / "model")


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["classes", "convolutions", "forks", "wide"])
def test_arrays_that_do_not_fit_are_refused_even_with_a_true_checksum(kind, tmp_path):
    metadata, arrays = archive.read(STORED / "0.4.0" / f"{kind}.rieaa")
    model = json.dumps(dict(dict(metadata["contents"]["parts"])["state"]["parts"])["_model"])
    for name in re.findall(r"array_\d+", model):
        for spoilt in (arrays[name][None], arrays[name][..., 1:], arrays[name] * np.nan):
            if arrays[name].size:
                archive.write(tmp_path / "model", metadata, arrays | {name: spoilt})
                with pytest.raises(ValueError, match="damaged"):
                    rieaa.load(tmp_path / "model")


@pytest.mark.parametrize(
    ("name", "parts"),
    [("eval", []), ("chain", []), ("model", [None]), ("learned_affine", [[0], 1, None])],
)
def test_a_node_of_an_unknown_type_or_with_wrong_parts_is_refused(name, parts):
    with pytest.raises(ValueError, match=f"'{name}' is malformed"):
        Decoder({}, None).decode({"type": name, "parts": parts})


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [("MT19937", "seed", "is unknown"), ('"pos", 624', '"pos", 9999', "out of range")],
)
def test_a_damaged_random_state_is_refused(old, new, message):
    encoder = Encoder(None)
    text = json.dumps(encoder.encode(np.random.RandomState(0)))
    with pytest.raises(ValueError, match=message):
        Decoder(encoder.arrays, None).decode(json.loads(text.replace(old, new)))


def test_an_array_that_nothing_refers_to_is_refused(tmp_path):
    metadata, arrays = archive.read(STORED / "0.5.0" / "flat.rieaa")
    archive.write(tmp_path / "model", metadata, arrays | {"spare": np.zeros(1)})
    with pytest.raises(ValueError, match="nothing refers to"):
        rieaa.load(tmp_path / "model")


def test_arms_without_their_tree_are_called_damaged():
    model = shared_fit(quick(4, hull="arms"), two_forks(200)[0])
    model._model = dataclasses.replace(model._model, structure=None)
    with pytest.raises(ValueError, match="no principal tree"):
        model.transform(np.zeros((1, 6)))
