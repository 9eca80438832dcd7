"""The estimator follows the conventions of scikit-learn, joblib and torch."""

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from rieaa._inputs import seeds
from tests.helpers import blobs, quick, shared_fit

X = blobs(30)[0]


@pytest.fixture
def model():
    return shared_fit(quick(hull="flat"), X)


@pytest.fixture
def global_seed():
    before = np.random.get_state()
    np.random.seed(7)
    yield 7
    np.random.set_state(before)


def test_none_stands_for_numpys_global_generator(model, global_seed):
    twin = np.random.RandomState(global_seed)
    assert seeds.draw_seed(None) == seeds.draw_seed(twin)
    assert_array_equal(model.set_params(random_state=None).sample(2), model.sample(2, twin))


def test_an_instance_advances_and_an_integer_repeats(model):
    assert_array_equal(model.sample(2), model.sample(2))
    twin = np.random.RandomState(0)
    model.set_params(random_state=np.random.RandomState(0))
    first, second = model.sample(2), model.sample(2)
    assert not np.array_equal(first, second)
    assert_array_equal([first, second], [model.sample(2, twin), model.sample(2, twin)])
    model.fit(X)
    assert model.random_state.get_state()[2] != twin.get_state()[2]


@pytest.mark.parametrize(
    "config",
    [
        {"prefer": "processes"},
        {"prefer": "threads", "n_jobs": 2},
        {"backend": "multiprocessing", "prefer": "processes"},
    ],
    ids=str,
)
def test_a_configuration_of_joblib_changes_nothing(model, config):
    with joblib.parallel_config(**config):
        assert_allclose(quick(hull="flat").fit_transform(X), model.transform(X), atol=1e-7)
