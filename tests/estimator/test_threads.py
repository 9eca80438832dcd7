"""Small work runs on one thread, large work on the user's, and the settings are put back."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from threadpoolctl import threadpool_info, threadpool_limits

from rieaa._fitted import weights
from rieaa._learning import classical
from rieaa._learning.training.adam import Adam
from rieaa._runtime.threads import threads_for
from tests.helpers import blobs, quick, shared_fit

X, y = blobs()
ALLOWED = (2, {2})
LIMITED = (1, {1})


def thread_counts():
    blas = {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}
    return torch.get_num_threads(), blas


@pytest.fixture(autouse=True)
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    with threadpool_limits(2, user_api="blas"):
        yield
    torch.set_num_threads(before)


@pytest.fixture
def counts_in(monkeypatch):
    """Record the thread counts at the first call of a function."""

    def record(owner, name):
        seen = []
        function = getattr(owner, name)

        def recording(*args):
            if not seen:
                seen.append(thread_counts())
            return function(*args)

        monkeypatch.setattr(owner, name, recording)
        return seen

    return record


def test_a_small_fit_and_its_predictions_use_one_thread(counts_in):
    in_steps = counts_in(Adam, "step")
    in_projection = counts_in(weights.LabelledWeights, "find")
    quick().fit(X, y).predict(X)
    assert in_steps == in_projection == [LIMITED]
    assert thread_counts() == ALLOWED


@pytest.mark.slow
def test_many_samples_are_searched_on_all_threads_but_trained_in_small_steps(
    counts_in, monkeypatch
):
    monkeypatch.setattr("rieaa._runtime.threads._MIN_LARGE_VALUES", 3000 * 100)
    in_search = counts_in(classical, "_restart")
    in_steps = counts_in(Adam, "step")
    quick(hull="curved", max_samples=300).fit(blobs(3000, 100)[0])
    assert in_search == [ALLOWED]
    assert in_steps == [LIMITED]


@pytest.mark.slow
def test_the_convolutions_of_images_use_all_threads(counts_in):
    in_steps = counts_in(Adam, "step")
    small = {"max_iter": 1, "flow_steps": 1, "n_scales": 1, "refine_steps": 0}
    quick(recipe="paper", image_shape=(12, 12), **small).fit(blobs(20, 144)[0])
    assert in_steps == [ALLOWED]


def test_large_work_never_gets_more_threads_than_the_user_allows():
    torch.set_num_threads(1)
    with threadpool_limits(1, user_api="blas"), threads_for(False), threads_for(True):
        assert thread_counts() == LIMITED


def test_the_settings_are_put_back_after_an_error():
    with pytest.raises(ValueError, match="infinity"):
        quick().fit(np.full((5, 2), np.inf))
    assert thread_counts() == ALLOWED


def test_a_thread_that_starts_during_another_call_gets_the_users_settings_back():
    has_entered = threading.Event()
    may_leave = threading.Event()

    def outlast_the_main_thread():
        with threads_for(False):
            has_entered.set()
            may_leave.wait(10)
            inside = torch.get_num_threads()
        return inside, thread_counts()

    with ThreadPoolExecutor(1) as pool:
        with threads_for(False):
            future = pool.submit(outlast_the_main_thread)
            has_entered.wait(10)
        may_leave.set()
        assert future.result() == (1, ALLOWED)
    assert thread_counts() == ALLOWED


def test_threads_that_share_a_model_leave_the_settings_as_they_were():
    model = shared_fit(quick(), X, y)
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(model.predict, [X] * 12))
    np.testing.assert_array_equal(results, [model.predict(X)] * 12)
    assert thread_counts() == ALLOWED


def test_a_call_leaves_later_threads_the_users_default():
    with threadpool_limits(1, user_api="openmp"):
        quick(hull="flat").fit(X)
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(torch.get_num_threads).result() == 2


def test_restarts_in_other_threads_are_limited_too(counts_in):
    in_search = counts_in(classical, "_restart")
    quick(hull="flat", n_jobs=2).fit(X)
    assert in_search[0] == LIMITED
