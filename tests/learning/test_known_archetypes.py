"""Some archetypes are given, and the rows of NaN among them are learned."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.special import softmax
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import Normalizer

import rieaa
from rieaa import DataWarning, plot
from rieaa.datasets import make_curved_tree
from rieaa.inspection import archetype_table, bootstrap_stability
from tests.helpers import (
    TIPS,
    quick,
    simplex,
    two_forks,
)

X, CORNERS = simplex(150)
MIXTURES, END_MEMBERS = simplex(1000)


def partly(known, position, n_archetypes=3):
    archetypes = np.full((n_archetypes, len(known)), np.nan)
    archetypes[position] = known
    return archetypes


@pytest.mark.parametrize(
    "params",
    [
        {"hull": "flat"},
        {"hull": "curved"},
        {"hull": "arms"},
        {"hull": "star"},
        {"recipe": "paper"},
        {"hull": "auto"},
    ],
    ids=str,
)
def test_a_known_archetype_keeps_its_values_and_its_place(params, tmp_path):
    model = quick(archetypes=partly(CORNERS[0], 1), **params).fit(X)
    assert_array_equal(model.archetypes_[1], CORNERS[0])
    assert_allclose(model.transform(model.archetypes_), np.eye(3), atol=0.02)
    assert_allclose(model.archetype_sources_.sum(axis=1), [1, 0, 1])
    assert sorted(cdist(model.archetypes_, CORNERS).argmin(axis=1)) == [0, 1, 2]
    if params.get("hull") in ("flat", "curved", "arms"):
        assert_allclose((model.archetype_sources_ @ X)[::2], model.archetypes_[::2])

    model.save(tmp_path / "model")
    loaded = rieaa.load(tmp_path / "model")
    assert_array_equal(loaded.archetypes, model.archetypes)
    assert_array_equal(loaded.transform(X[:5]), model.transform(X[:5]))


@pytest.mark.parametrize("grid", [{"image_shape": (12, 12)}, {"series_shape": (2, 72)}], ids=str)
def test_images_and_series_may_be_known_too(grid, monkeypatch):
    monkeypatch.setattr("rieaa._learning.flow.STEPS_PER_EPOCH", 1)
    (shape,) = grid.values()
    samples = np.tile(X[:40], 18).reshape(-1, *shape)
    known = partly(np.tile(CORNERS[0], 18), 2).reshape(-1, *shape)
    model = quick(archetypes=known, **grid).fit(samples)
    assert_array_equal(model.archetypes_[2], known[2].ravel())
    assert model.transform(known[2:]).argmax() == 2
    assert sorted(cdist(model.archetypes_[:, :8], CORNERS).argmin(axis=1)) == [0, 1, 2]


def test_the_learned_archetype_is_the_best_one_beside_the_known():
    rows = X[:25]
    known = np.array([CORNERS[0], X.mean(axis=0)])
    model = quick(archetypes=np.vstack([known, np.full(8, np.nan)]), hull="flat").fit(rows)
    weights = model.transform(rows)

    def error(logits):
        return np.square(weights @ np.vstack([known, softmax(logits) @ rows]) - rows).sum()

    least = minimize(error, np.zeros(len(rows))).fun
    assert np.square(model.project(rows) - rows).sum() <= 1.001 * least


@pytest.mark.parametrize("n_on_the_arm", [0, 3])
def test_a_known_tip_gets_a_branch_however_few_samples_it_has(n_on_the_arm):
    samples, edges = two_forks(600)
    kept = (edges != 3) | (np.cumsum(edges == 3) <= n_on_the_arm)
    model = quick(archetypes=partly(TIPS[3], 0, 4), hull="arms", refine_steps=60, flow_width=32)
    model.fit(samples[kept])
    assert cdist(TIPS, model.archetypes_).min(axis=1).max() < 0.4
    assert model.transform(samples[edges == 3])[:, 0].mean() > 0.5


def test_the_tools_and_the_plots_take_such_a_model():
    model = quick(archetypes=partly(CORNERS[0], 0), hull="flat").fit(X)
    assert_allclose(archetype_table(model, X).iloc[:, 1:9], model.archetypes_, atol=0.01)
    stability = bootstrap_stability(model, X, n_resamples=2, random_state=0)
    assert_array_equal(stability.scores[:, 0], 1)
    assert stability.mean > 0.9
    assert len(plot.hull(model, X).texts) == 3


def test_only_rows_of_nan_are_an_ordinary_fit():
    model = quick(archetypes=np.full((3, 8), np.nan), hull="flat").fit(X)
    assert_array_equal(model.archetypes_, quick(hull="flat").fit(X).archetypes_)


def test_an_archetype_with_some_nan_is_refused():
    with pytest.raises(ValueError, match="some NaN in row 1"):
        quick(archetypes=np.where(np.eye(3, 8) * [[0], [1], [0]], np.nan, CORNERS)).fit(X)


@pytest.mark.parametrize("hull", ["auto", "curved", "arms", "star"])
def test_known_archetypes_are_kept_in_order_and_stored(hull, tmp_path):
    known = END_MEMBERS.mean(axis=0) + 1.5 * (END_MEMBERS - END_MEMBERS.mean(axis=0))
    model = quick(7, archetypes=pd.DataFrame(known), hull=hull).fit(MIXTURES[:200])
    model.save(tmp_path / "model")
    for twin in (model, rieaa.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert_array_equal(twin.archetypes_, known)
        assert_allclose(twin.transform(known), np.eye(3), atol=1e-4)
        assert_allclose(twin.inverse_transform(np.eye(3)), known, atol=1e-8)
    assert hull != "auto" or model.hull_ == "flat"


def test_the_geometry_between_known_tips_is_learned():
    tree = make_curved_tree(500, random_state=0)
    model = rieaa.RiemannianArchetypalAnalysis(archetypes=tree.archetypes, random_state=0).fit(
        tree.data
    )
    assert cdist(model.geodesic(*tree.archetypes[:2]), tree.skeleton).min(axis=1).mean() < 0.08


def test_known_archetypes_in_another_order_are_never_read_in_silence():
    rows, corners = (pd.DataFrame(part, columns=list("hgfedcba")) for part in simplex(60))
    known = corners.sort_index(axis=1)
    with pytest.warns(DataWarning, match="order cannot be checked"):
        make_pipeline(Normalizer(), quick(archetypes=known / 9, hull="flat")).fit(rows)
    with pytest.raises(ValueError, match="must be those of X"):
        quick(archetypes=[row for _, row in known.iterrows()]).fit(rows)


@pytest.mark.parametrize("shape", ["image_shape", "series_shape"])
def test_known_archetypes_may_be_a_stack(shape):
    stack = CORNERS.reshape(3, 2, 4)
    model = quick(hull="flat", archetypes=stack, **{shape: (2, 4)})
    assert_array_equal(model.fit(X[:30]).archetypes_, CORNERS)
    with pytest.raises(ValueError, match="^archetypes .* has the shape"):
        model.set_params(archetypes=stack.swapaxes(1, 2)).fit(X[:30])


def flat(count=3, **params):
    return quick(count, hull="flat", **params)


@pytest.mark.parametrize(
    "known", [CORNERS / 100, CORNERS * 100, CORNERS + 273], ids=["smaller", "larger", "shifted"]
)
def test_known_archetypes_in_other_units_are_noticed(known):
    with pytest.warns(DataWarning, match="far from all rows, and may be in other units"):
        flat(archetypes=known).fit(X)
