"""Labels of any ordinary type are read as they were meant, or refused for the true reason."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import rieaa
from rieaa import DataWarning
from rieaa._inputs.data_warnings import warn_other_order
from rieaa._inputs.labels import readable_labels, refuse_other_targets, weight_of_each_class
from tests.helpers import blobs, quick, shared_fit

X, y = blobs(30)
FRAME = pd.DataFrame(X, index=[f"row {i}" for i in range(30)])
LABELS = pd.Series(y, FRAME.index)


def flat(**params):
    return quick(1, hull="flat", **params)


@pytest.mark.parametrize(
    ("given", "kind"),
    [
        (np.array([3, 1, 3], dtype=object), "i"),
        (np.array([3.0, np.int8(1), 3], dtype=object), "f"),
        (np.array([True, np.False_, True], dtype=object), "b"),
        (np.array([b"b", b"\xff", b"b"], dtype=object), "S"),
        ([b"b", b"a", b"b"], "S"),
        (pd.Series([3, 1, 3], dtype="Int64"), "i"),
        (pd.Series([True, False, True], dtype="boolean"), "b"),
        (["nan", "a", "nan"], "U"),
    ],
)
def test_ordinary_labels_keep_their_values(given, kind):
    labels = readable_labels(given)
    refuse_other_targets(labels)
    assert labels.dtype.kind == kind
    assert labels.tolist() == list(given)


@pytest.mark.parametrize("dtype", ["datetime64[ns]", "timedelta64[ns]"])
def test_a_series_of_dates_or_durations_keeps_its_dtype(dtype):
    given = np.array([3, 1, 3], dtype=dtype)
    assert_array_equal(readable_labels(pd.Series(given)), given, strict=True)


def test_bytes_are_predicted_scored_weighted_and_stored(tmp_path):
    labels = np.array([b"leaf", b"soil", b"w\xe4ter"])[y]
    flat(class_weight={b"leaf": 0}).fit(X, labels.astype(object)).save(tmp_path / "model")
    model = pickle.loads(pickle.dumps(rieaa.load(tmp_path / "model")))
    assert model.class_weight == {b"leaf": 0}
    assert model.archetype_classes_.tolist() == [b"soil", b"w\xe4ter"]
    assert model.score(X, labels) == np.mean(model.predict(X) == labels) > 0.6


def test_numbers_of_dtype_object_give_the_fit_and_the_score_of_plain_ones():
    model, expected = flat().fit(X, y.astype(object)), shared_fit(flat(), X, y)
    assert_array_equal(model.archetypes_, expected.archetypes_)
    assert model.score(X, y.astype(object)) == expected.score(X, y)


@pytest.mark.parametrize(
    "given",
    [["a", np.nan], ("a", None), [b"a", np.nan], ["a", pd.NA], np.ma.masked_equal([1, 2], 2)],
)
def test_a_missing_label_is_refused_in_any_container(given):
    with pytest.raises(ValueError, match=r"missing labels.*row 1\."):
        readable_labels(given)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (pd.cut(pd.Series([1, 2, 3]), 2), "of the type Interval"),
        (np.array(["a", 1, "a"], dtype=object), "mixed types: int and str"),
        (np.array([0.5, 1.5, 0.5], dtype=object), "continuous"),
        ([2**70, 1, 1], "of the type int"),
    ],
)
def test_a_refusal_names_its_cause_and_a_remedy_that_works(given, cause):
    with pytest.raises(ValueError, match=cause) as caught:
        refuse_other_targets(readable_labels(given))
    remedy = str(caught.value).rpartition("with ")[2].rstrip(".")
    assert len(np.unique(readable_labels(eval(remedy, {"y": given})))) == 2


@pytest.mark.parametrize(
    ("class_weight", "classes", "expected"),
    [
        ({"0": 5, "1": 2}, ["0", "1", "2"], [5, 2, 1]),
        ({"01": 5, "1": 2}, ["01", "1"], [5, 2]),
        ({b"a": 5}, [b"a", b"b"], [5, 1]),
        ({True: 5}, [False, True], [1, 5]),
        ({0: 5, 1: 2, 2: 3}, [0.0, 2.0], [5, 3]),
    ],
)
def test_class_weights_find_their_classes(class_weight, classes, expected):
    assert weight_of_each_class(class_weight, np.array(classes)).tolist() == expected


def test_a_wrong_key_of_class_weight_is_named():
    with pytest.raises(ValueError, match="'b' are not in class_weight, and its keys 'B'"):
        weight_of_each_class({"a": 1, "B": 2}, np.array(["a", "b"]))


def test_labels_that_differ_in_case_or_spaces_are_named_once():
    with pytest.warns(DataWarning, match=r"\['Leaf', 'leaf '\]\. If") as caught:
        flat().fit(X, np.array(["leaf ", "Leaf", "soil"])[y])
    assert len(caught) == 1
    for labels in ([b"leaf", b"LEAF"], ["T cell", "T\xa0 cell"]):
        with pytest.warns(DataWarning, match="case or spaces"):
            flat().fit(X, np.array(labels)[y % 2])


@pytest.mark.parametrize("method", ["fit", "score"])
@pytest.mark.parametrize("name", ["y", "sample_weight"])
def test_the_index_of_x_in_another_order_is_named(method, name):
    arguments = {"y": LABELS, "sample_weight": LABELS + 1}
    arguments[name] = arguments[name].sort_index()
    with pytest.warns(DataWarning, match=rf"pass {name}\.loc\[X\.index\]") as caught:
        getattr(shared_fit(flat(), X, y), method)(FRAME, **arguments)
    assert len(caught) == 1


def test_only_the_same_index_in_another_order_is_a_slip(recwarn):
    for labels in (LABELS, LABELS.reset_index(drop=True), y):
        warn_other_order(FRAME, labels, "y")
    assert not recwarn


def test_score_says_when_it_ignores_labels_that_the_fit_could_have_used():
    model = shared_fit(flat(), X)
    with pytest.warns(DataWarning, match="score ignores y"):
        assert model.score(X, y) == model.score(X)
    assert model.set_params(use_labels=False).score(X, y) == model.score(X)
