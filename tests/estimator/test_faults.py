import random
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.model_selection import GridSearchCV
from threadpoolctl import threadpool_info

from rieaa._learning.training.adam import Adam
from rieaa.model_selection import explained_variance
from tests.helpers import assert_on_simplex, blobs, quick, shared_fit

X, y = blobs(n_features=6)


@pytest.fixture
def steps(monkeypatch):
    """Count the optimiser's steps, and interrupt the one numbered ``steps.last``."""
    original = Adam.step

    def step(*args):
        step.taken += 1
        if step.taken == step.last:
            raise KeyboardInterrupt
        original(*args)

    step.taken, step.last = 0, None
    monkeypatch.setattr(Adam, "step", step)
    return step


@pytest.mark.parametrize("recipe", ["auto", "paper"])
def test_divergence_goes_back_to_the_best_state_and_warns(recipe):
    with pytest.warns(ConvergenceWarning, match="diverged"):
        model = quick(recipe=recipe, learning_rate=1e4, max_iter=5).fit(X, y)
    assert np.isfinite(model.loss_curve_).all()
    assert_on_simplex(model.transform(X))
    assert model.score(X, y) > 0.8


@pytest.mark.filterwarnings("error")
def test_a_default_fit_that_diverges_backs_off_and_goes_on(monkeypatch):
    original = Adam.step

    def step_too_far(self, loss, rates):
        original(self, loss, lambda: 300 * np.array(rates()))

    monkeypatch.setattr(Adam, "step", step_too_far)
    model = quick(refine_steps=50).fit(X, y)
    assert model.n_iter_ == 2
    assert model.score(X, y) > 0.9
    assert explained_variance(model, X) > 0.5


def test_a_refinement_is_not_resumed_from_another_start(steps, tmp_path):
    params = {"hull": "curved", "refine_steps": 55}
    steps.last = 57
    with pytest.raises(KeyboardInterrupt):
        quick(**params, checkpoint=tmp_path).fit(X)
    # More restarts change where refinement starts, but none of its settings.
    resumed, fresh = (quick(**params, n_init=4, checkpoint=c).fit(X) for c in (tmp_path, None))
    assert_array_equal(resumed.archetypes_, fresh.archetypes_)


@pytest.mark.slow
def test_the_default_device_does_not_matter():
    def outputs():
        model = quick().fit(X, y)
        return np.r_[model.project(X[:2]), model.sample(2), model.geodesic(X[0], X[1], 3)]

    expected = outputs()
    with torch.device("meta"):
        assert_array_equal(outputs(), expected)


def test_an_interrupted_or_failed_refit_leaves_the_earlier_fit(steps):
    model = shared_fit(quick(), X, y)
    before, steps.last = model.transform(X), steps.taken + 3
    with pytest.raises(KeyboardInterrupt):
        model.fit(X[:, :2], y > 0)
    with pytest.raises(ValueError, match="continuous"):
        model.fit(X[:, :3], X[:, 0])
    assert_array_equal(model.transform(X), before)


def test_a_failed_first_fit_leaves_nothing_behind():
    model = quick(1000)
    with pytest.raises(ValueError, match="n_archetypes"):
        model.fit(X)
    with pytest.raises(NotFittedError):
        model.transform(X)


@pytest.mark.slow
@pytest.mark.parametrize("broken_at", [4, 57], ids=["in flow training", "in refinement"])
def test_a_resumed_fit_equals_an_unbroken_one(steps, tmp_path, broken_at):
    image = {"flow": "multiscale", "image_shape": (2, 3), "n_scales": 1, "flow_steps": 1}
    params = {"max_iter": 5, "refine_steps": 55, **image}
    unbroken = quick(2, **params).fit(X, y)
    total, steps.taken, steps.last = steps.taken, 0, broken_at
    model = quick(2, **params, checkpoint=tmp_path)
    with pytest.raises(KeyboardInterrupt):
        model.fit(X, y)
    model.fit(X, y)
    assert steps.taken <= total + 2
    assert_array_equal(model.archetypes_, unbroken.archetypes_)
    assert_array_equal(model.loss_curve_, unbroken.loss_curve_)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_memory_trains_each_folds_flow_once_with_the_same_results(steps, tmp_path):
    def search(memory):
        steps.taken = 0
        model = quick(recipe="paper", refine_steps=0, memory=memory)
        grid = GridSearchCV(model, {"n_archetypes": [1, 2, 3]}, cv=2, refit=False, scoring=variance)
        return grid.fit(X, y).cv_results_["mean_test_score"], steps.taken

    def variance(model, X, y):
        return explained_variance(model, X)

    (plain, plain_steps), (cached, cached_steps) = search(None), search(tmp_path)
    assert_array_equal(plain, cached)
    assert plain_steps == 3 * cached_steps > 0


def test_no_global_state_changes():
    def state():
        numpy_state = np.random.get_state()
        generators = (
            random.getstate(),
            numpy_state[1].tolist(),
            numpy_state[2],
            torch.get_rng_state().tolist(),
        )
        threads = torch.get_num_threads(), [pool["num_threads"] for pool in threadpool_info()]
        return generators, threads, torch.get_default_dtype(), torch.is_grad_enabled()

    before = state()
    model = quick(weights="iso", hull="star").fit(X, y)
    model.transform(X), model.sample(3), model.score_samples(X), model.geodesic(X[0], X[1])
    assert state() == before


@pytest.mark.slow
@pytest.mark.parametrize("context", [torch.no_grad, torch.inference_mode])
def test_the_callers_autograd_mode_does_not_matter(context):
    expected = shared_fit(quick(hull="star", weights="iso"), X, y).transform(X)
    with context():
        assert_array_equal(quick(hull="star", weights="iso").fit(X, y).transform(X), expected)


def test_the_default_dtype_does_not_matter():
    expected = shared_fit(quick(), X, y).transform(X)
    torch.set_default_dtype(torch.float64)
    try:
        assert_array_equal(quick().fit(X, y).transform(X), expected)
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.slow
def test_threads_share_one_model():
    # Its own fit, so that the threads meet at the first use of its caches.
    model = quick(hull="star", weights="iso").fit(X, y)
    with ThreadPoolExecutor(4) as pool:
        parts = list(pool.map(model.transform, np.split(X, 9)))
    assert_allclose(np.vstack(parts), model.transform(X), atol=1e-7)
