"""The tools' view of a fitted model agrees with the estimator, and cannot change it."""

import pickle

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import Delaunay
from sklearn.exceptions import NotFittedError

from rieaa._inputs.table import Table
from rieaa._view import ModelView
from tests.helpers import blobs, quick, shared_fit, with_missing

X, y = blobs(n_features=4)
PLANE = np.eye(4)[:, :2]
# The arguments of each public member of the view. A property has None.
ARGUMENTS = {
    "is_labelled": None,
    "feature_names": None,
    "feature_ranges": None,
    "image_shape": None,
    "series_shape": None,
    "is_weighted": None,
    "validate": [X],
    "validate_sample": [X[0]],
    "prepare_as_in_fit": [X, list("abcd"), np.ones(len(X))],
    "as_read_in_fit": [X, np.arange(3)],
    "outlier_rows": [len(X)],
    "holds_sources": [X],
    "weights": [X],
    "class_weights": [X],
    "projections": [X],
    "imputations": [with_missing(X)],
    "covariance_imputations": [with_missing(X)],
    "log_densities": [X],
    "sample": [3, np.random.RandomState(0)],
    "paths_from_root": [X[:3], 0],
    "latent_coordinates": [X],
    "latent_archetypes": [],
    "density_shadows": [PLANE, X],
    "hull_likelihood": [X, None, None],
    "squared_errors": [X],
}


@pytest.fixture(scope="module", params=["flat", "star"])
def model(request):
    return shared_fit(quick(2, hull=request.param, image_shape=(2, 2)), X, y)


def overwrite(result):
    """Change every array in a result, and fail on anything but arrays and plain values."""
    if isinstance(result, Table):
        overwrite([result.X, result.sample_weight])
    elif isinstance(result, list | tuple):
        for item in result:
            overwrite(item)
    elif isinstance(result, np.ndarray):
        result[...] = 7
    else:
        assert result is None or isinstance(result, bool | int | float | str)


def test_nothing_that_the_view_returns_can_change_the_model(model):
    assert set(ARGUMENTS) == {name for name in vars(ModelView) if not name.startswith("_")}
    # The shared fit must stay as it is even if this test fails.
    model = pickle.loads(pickle.dumps(model))
    view = ModelView(model)
    before = joblib.hash(model)
    for name, arguments in pickle.loads(pickle.dumps(ARGUMENTS)).items():
        member = getattr(view, name)
        overwrite(member if arguments is None else member(*arguments))
        assert joblib.hash(model) == before, name


def test_the_view_agrees_with_the_estimator(model):
    view = ModelView(model)
    incomplete = with_missing(X)
    assert view.is_labelled
    assert_allclose(view.feature_ranges, [X.min(axis=0), X.max(axis=0)])
    assert_array_equal(view.weights(X), model.transform(X))
    assert_array_equal(view.class_weights(X).argmax(axis=1), model.predict(X))
    assert_array_equal(view.projections(X), model.project(X))
    assert_array_equal(view.imputations(incomplete), model.impute(incomplete))
    assert_array_equal(view.log_densities(X), model.score_samples(X))
    assert_allclose(view.latent_coordinates(model.archetypes_), view.latent_archetypes(), atol=1e-4)


def test_the_shadows_of_the_density_cover_most_samples(model):
    view = ModelView(model)
    latent = view.latent_coordinates(X)
    shadows = [Delaunay(points) for points in view.density_shadows(PLANE, latent)]

    def share_covered(points):
        return np.any([shadow.find_simplex(points) >= 0 for shadow in shadows], axis=0).mean()

    assert share_covered(latent @ PLANE) > 0.85
    assert share_covered(10 * latent @ PLANE) < 0.3


def test_an_unfitted_estimator_has_no_view():
    with pytest.raises(NotFittedError):
        ModelView(quick())
