import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.decomposition import PCA
from sklearn.feature_selection import VarianceThreshold
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    FunctionTransformer,
    Normalizer,
    OneHotEncoder,
    OrdinalEncoder,
    StandardScaler,
)

from rieaa import plot
from rieaa.inspection import (
    archetype_table,
    bootstrap_stability,
    describe_archetypes,
    enrichment,
)
from tests.helpers import quick, simplex, with_missing
from tests.tools.people import CORNERS, NUMBERS, PEOPLE, SHARES, encoder

FRAME = pd.DataFrame(simplex(120)[0] * np.geomspace(1, 1000, 8), columns=list("abcdefgh"))
INCOMPLETE = pd.DataFrame(with_missing(FRAME.to_numpy()), columns=FRAME.columns)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("steps", "data"),
    [([], INCOMPLETE), ([PCA(3)], FRAME), ([SimpleImputer()], INCOMPLETE)],
    ids=["scaler", "PCA", "imputer"],
)
def test_tools_report_in_the_users_columns_and_units(steps, data):
    pipeline = make_pipeline(StandardScaler(), *steps, quick(hull="flat"))
    grid = {"riemannianarchetypalanalysis__n_archetypes": [3]}
    search = GridSearchCV(pipeline, grid, cv=2).fit(data)
    fitted = search.best_estimator_
    archetypes = fitted[-1].archetypes_
    if data is FRAME:
        # A PCA cannot give the rows back, so they are mixed themselves.
        archetypes = fitted[-1].archetype_sources_ @ fitted[0].transform(data)
    expected = pd.DataFrame(fitted[0].inverse_transform(archetypes), columns=data.columns)
    for j, description in enumerate(describe_archetypes(search, data)):
        names = list(description.values)
        assert_allclose(list(description.values.values()), expected.loc[j, names])
        scores = ((expected - data.mean()) / data.std(ddof=0)).loc[j, names]
        assert_allclose(list(description.features.values()), scores)
    refits = bootstrap_stability(search, data, n_resamples=1, random_state=0).archetypes
    assert_allclose(refits[0], expected, rtol=0.4)
    assert enrichment(search, data, fitted.transform(data)[:, 0]).effects[0, 0] == pytest.approx(1)
    for draw in (
        plot.archetype_profiles,
        plot.hull,
        plot.latent_star,
        plot.simplex,
        plot.stacked_weights,
    ):
        assert draw(search, data).has_data()
    assert plot.class_weights(search, data.dropna().iloc[0]).has_data()


@pytest.mark.parametrize(
    "step", [VarianceThreshold(), FunctionTransformer(np.log, feature_names_out="one-to-one")]
)
def test_a_step_without_an_inverse_is_still_reported_in_the_users_units(step):
    data = FRAME / FRAME.mean()
    pipeline = make_pipeline(step, quick(use_labels=False), Ridge()).fit(data, data.a)
    values = describe_archetypes(pipeline, data, n_features=8)[0].values
    inverse = np.exp if isinstance(step, FunctionTransformer) else np.array
    expected = inverse(pipeline[1].archetypes_[0])
    assert_allclose([values[name] for name in "abcdefgh"], expected, rtol=0.03)


def test_numbers_survive_as_column_names():
    data = (FRAME / FRAME.mean()).set_axis(range(400, 800, 50), axis=1)
    assert set(describe_archetypes(quick().fit(data), data, n_features=8)[0].features) == set(data)


def test_anything_else_is_told_what_to_pass():
    with pytest.raises(TypeError, match="Pipeline that holds one"):
        describe_archetypes(PCA().fit(FRAME), FRAME)


def test_steps_that_work_in_place_change_neither_the_model_nor_the_data():
    X = FRAME.to_numpy(copy=True)
    pipeline = make_pipeline(StandardScaler(copy=False), quick(image_shape=(2, 4))).fit(X.copy())
    before = pipeline[-1].archetypes_.copy()
    describe_archetypes(pipeline, X)
    plot.archetype_images(pipeline)
    plot.hull(pipeline, X)
    plot.archetype_profiles(pipeline, X)
    plot.class_weights(pipeline, X[0])
    assert_allclose(pipeline[-1].archetypes_, before)
    assert_allclose(X, FRAME)


@pytest.mark.parametrize(
    "steps",
    [
        [encoder()],
        [encoder(levels=OneHotEncoder(drop="first"))],
        [encoder(levels=OrdinalEncoder()), StandardScaler()],
        [encoder(), PCA(4)],
        [encoder(), Normalizer()],
    ],
    ids=["one-hot", "dropped level", "ordinal", "PCA", "no inverse"],
)
def test_the_table_has_the_true_corners_in_their_own_units(steps):
    model = make_pipeline(*steps, quick(hull="flat")).fit(PEOPLE)
    table = archetype_table(model, PEOPLE).sort_values("age")
    assert list(table) == ["share", *PEOPLE, "nearest rows"]
    assert table.town.tolist() == ["Ayr", "Bath", "Cork"]
    assert set(table.shop) <= {11, 12, 13}
    assert np.abs((table[NUMBERS].to_numpy() - CORNERS) / CORNERS.std()).max(axis=None) < 0.4
    assert_allclose(table.share, SHARES.mean(axis=0), atol=0.05)
    assert [PEOPLE.town[rows[0]] for rows in table["nearest rows"]] == table.town.tolist()
    for number, found in enumerate(describe_archetypes(model, PEOPLE)):
        assert found.values["town"] == table.town[number]
        assert found.values["age"] == pytest.approx(table.age[number], abs=0.1)


def test_the_table_takes_names_and_keeps_a_column_called_class():
    X = PEOPLE[NUMBERS].rename(columns={"debt": "class"})
    model = make_pipeline(StandardScaler(), quick(1)).fit(X, np.where(X.age > 40, "old", "young"))
    table = archetype_table(model, X, names=["sage", "student"])
    assert table["archetype's class"].to_dict() == {"sage": "old", "student": "young"}
    assert table["class"].between(0, 5).all()
    described = describe_archetypes(model, X, names={1: "student", 0: "sage"})
    assert [description.label for description in described] == ["sage", "student"]
