"""Searches, tools and predictions under each of joblib's back ends. A hang ends at a time limit."""

import faulthandler
import subprocess
import sys

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV, ShuffleSplit

from rieaa import RiemannianArchetypalAnalysis
from rieaa.datasets import make_curved_tree
from rieaa.inspection import bootstrap_stability, significance

pytestmark = pytest.mark.slow


def test_searches_end_with_the_serial_results():
    subprocess.run([sys.executable, __file__], check=True, timeout=400)


def search(X, y, scoring, n_jobs):
    model = RiemannianArchetypalAnalysis(
        hull="curved", refine_steps=2, max_iter=1, n_init=2, random_state=0
    )
    grid = {"n_archetypes": [2, 3]}
    found = GridSearchCV(
        model,
        grid,
        scoring=scoring,
        cv=ShuffleSplit(1, test_size=0.2, random_state=0),
        n_jobs=n_jobs,
        refit=False,
    )
    return found.set_params(error_score="raise").fit(X, y).cv_results_["mean_test_score"]


def work(n_jobs):
    tree = make_curved_tree(110, n_arms=3, n_features=4, random_state=0)
    model = RiemannianArchetypalAnalysis(hull="flat", n_jobs=n_jobs, random_state=0)
    model.fit(tree.data)
    options = {"n_jobs": n_jobs, "random_state": 0}
    return np.r_[
        search(tree.data, None, None, n_jobs),
        search(tree.data, tree.target, "neg_log_loss", n_jobs),
        significance(model, tree.data, n_permutations=4, verbose=False, **options).shuffled_errors,
        bootstrap_stability(model, tree.data, n_resamples=2, **options).scores.ravel(),
        model.transform(tree.data).ravel(),
    ]


def compare(backend, expected):
    faulthandler.dump_traceback_later(120, exit=True)
    with joblib.parallel_config(backend=backend):
        assert_allclose(work(2), expected, atol=1e-6, err_msg=backend)


if __name__ == "__main__":
    from distributed import Client

    serial = work(1)
    compare("threading", serial)
    compare("loky", serial)
    options = {"host": "127.0.0.1", "dashboard_address": None}
    with Client(n_workers=1, threads_per_worker=2, **options) as client:
        with joblib.parallel_config(backend="dask"):
            search(make_curved_tree(40, random_state=0).data, None, None, n_jobs=2)
        scoring_tasks = " ".join(client.cluster.scheduler.task_prefixes)
        compare("dask", serial)
        tasks = " ".join(client.cluster.scheduler.task_prefixes)
    # The searches' fits went to the cluster, but their restarts and their scoring were not sent
    # back to it.
    assert "_fit_and_score" in tasks
    assert "_restart" not in tasks
    assert "_run" not in scoring_tasks
