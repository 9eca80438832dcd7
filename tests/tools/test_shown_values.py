"""A value that is shown for an archetype gives that archetype's features, or else is marked."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import make_column_transformer
from sklearn.decomposition import PCA
from sklearn.neighbors import NearestNeighbors
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    FunctionTransformer,
    KBinsDiscretizer,
    Normalizer,
    PolynomialFeatures,
    SplineTransformer,
    StandardScaler,
)

from rieaa.inspection import (
    archetype_table,
    describe_archetypes,
    segment_table,
)
from tests.helpers import quick

RNG = np.random.default_rng(1)
SHARES = RNG.dirichlet([0.5] * 3, 300)
SPENDING = pd.DataFrame(4 * SHARES + RNG.uniform(0.1, 0.5, (300, 3)), columns=list("abc"))
USUAL_HOURS = np.array([16, 8, 0])
HOURS = RNG.normal(USUAL_HOURS[SHARES.argmax(axis=1)], 1.2) % 24
PROFILES = np.array([[70, 15, 10, 4, 1], [5, 60, 20, 10, 5], [10, 5, 15, 30, 40]]) / 100
COUNTS = RNG.multinomial(RNG.lognormal(7, 1, 300).astype(int) + 50, SHARES @ PROFILES)


def fitted(*steps, X):
    return make_pipeline(*steps, quick(hull="flat", outliers="keep")).fit(X)


def shown(model, X):
    """Return the archetypes' unrounded values, and whether each has any note."""
    columns = pd.DataFrame(X).shape[1]
    descriptions = describe_archetypes(model, X, n_features=columns)
    values = pd.DataFrame([description.values for description in descriptions]).sort_index(axis=1)
    return values, np.array(["approximate" in str(description) for description in descriptions])


def on_a_circle(hours):
    return np.c_[np.sin(hours * np.pi / 12), np.cos(hours * np.pi / 12)]


def hours_apart(first, second):
    return abs((first - second + 12) % 24 - 12)


@pytest.mark.parametrize(
    ("steps", "is_exact"),
    [
        ([FunctionTransformer(np.log), PCA(2)], True),
        ([Normalizer("l1"), StandardScaler()], True),
        ([Normalizer("l1"), FunctionTransformer(np.sqrt), PCA(2)], None),
        ([Normalizer()], None),
        ([PolynomialFeatures(), StandardScaler()], None),
        ([SplineTransformer()], False),
        ([KBinsDiscretizer(9, encode="onehot-dense", strategy="uniform")], False),
    ],
    ids=str,
)
def test_an_unmarked_archetype_goes_forward_to_itself(steps, is_exact):
    model = fitted(*steps, X=SPENDING)
    values, is_marked = shown(model, SPENDING)
    errors = abs(model[:-1].transform(values) - model[-1].archetypes_)
    is_near = (errors <= 0.051 * model[:-1].transform(SPENDING).std(axis=0) + 1e-4).all(axis=1)
    assert (is_near == ~is_marked).all()
    assert is_exact is None or is_near.all() == is_exact


@pytest.mark.parametrize(
    "circle",
    [
        FunctionTransformer(on_a_circle),
        SplineTransformer(knots=np.linspace(0, 24, 7)[:, None], extrapolation="periodic"),
    ],
    ids=["sine and cosine", "periodic splines"],
)
def test_the_hours_around_midnight_are_not_averaged_to_noon(circle):
    X = SPENDING.assign(hour=HOURS)
    model = fitted(make_column_transformer((circle, ["hour"]), remainder=StandardScaler()), X=X)
    table = archetype_table(model, X)
    usual = USUAL_HOURS[table[list("abc")].to_numpy().argmax(axis=1)]
    assert hours_apart(table["hour"], usual).max() < 1.5
    assert table.attrs.get("notes", {}).keys() <= {"hour"}

    # No other member's hour is nearer to all members, around the clock.
    segments = model.predict(X)
    for segment, typical in enumerate(segment_table(model, X)["hour"]):
        members = HOURS[segments == segment]
        least = hours_apart(members[:, None], members).sum(axis=0).min()
        assert hours_apart(members, typical).sum() == pytest.approx(least, rel=0.01)


@pytest.mark.parametrize(
    "normaliser",
    [Normalizer("l1"), FunctionTransformer(lambda X: X / X.sum(axis=1, keepdims=True))],
)
def test_normalised_counts_are_shown_at_the_mean_depth(normaliser):
    model = fitted(normaliser, X=COUNTS)
    values, is_marked = shown(model, COUNTS)
    assert_allclose(values, model[-1].archetypes_ * COUNTS.sum(axis=1).mean())
    assert not is_marked.any()


def test_descriptions_print_a_line_for_each_archetype():
    descriptions = describe_archetypes(fitted(X=SPENDING), SPENDING, names=["x", "y", "z"])
    _, *lines = str(descriptions).splitlines()
    assert lines == [f"{name}: {own}" for name, own in zip("xyz", descriptions, strict=True)]


def test_descriptions_name_the_marked_feature_and_the_nearest_rows():
    rng = np.random.default_rng(0)
    X = np.c_[rng.dirichlet([0.3] * 3, 200), np.ones(200)]
    frame = pd.DataFrame(X, columns=["salt", "sweet", "sour", "constant"])
    model = quick(hull="flat").fit(frame)
    descriptions = describe_archetypes(model, frame, n_nearest=3)
    assert {str(d).split()[0] for d in descriptions} == {"salt", "sweet", "sour"}
    nearest = NearestNeighbors().fit(X).kneighbors(model.archetypes_, 3)[1]
    assert_array_equal([list(d.nearest) for d in descriptions], nearest)
    for description, archetype in zip(descriptions, model.archetypes_, strict=True):
        mixed = sum(share * X[row] for row, share in description.sources.items())
        assert mixed == pytest.approx(archetype)
