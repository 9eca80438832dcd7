"""A value of an archetype is exact, or mixed from its sources, or else there is a warning."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import expit, logit
from sklearn import preprocessing as pre
from sklearn.compose import ColumnTransformer, make_column_transformer
from sklearn.decomposition import PCA
from sklearn.feature_selection import VarianceThreshold
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline, make_union

from rieaa import DataWarning, plot
from rieaa.inspection import archetype_table, bootstrap_stability, describe_archetypes
from rieaa.inspection._table import UserTable
from rieaa.inspection._undoing import undo_steps
from tests.helpers import quick, shared_fit, simplex
from tests.tools.test_plot import texts

RNG = np.random.default_rng(0)
MONEY = pd.DataFrame(RNG.lognormal(7, 1, (200, 3)), columns=["income", "assets", "loan"])
MONEY["assets"] *= 10 * (RNG.random(200) < 0.6)
# Some of these lie far outside the range of the samples.
POINTS = pd.DataFrame([[85.0, 0, 2e6], [3.5, 40608, 12], [1e5, 0.25, 900]], columns=MONEY.columns)
SPECTRA = simplex(120)[0]


def function(forward, inverse=None):
    return pre.FunctionTransformer(forward, inverse, check_inverse=False)


def undone(steps, rows, points=POINTS, training=MONEY):
    """Pass points through fitted steps and back, with only some rows at hand."""
    outputs = make_pipeline(*steps).fit(training).transform(points)
    outputs = outputs.toarray() if sparse.issparse(outputs) else np.asarray(outputs)
    return undo_steps(steps, UserTable.of(rows), outputs)


INVERTIBLE = {
    "log": [function(np.log1p), pre.StandardScaler()],
    "root": [function(np.sqrt)],
    "falling": [function(lambda x: 1 / np.sqrt(x + 1))],
    "false inverse": [function(np.log1p, np.square)],
    "other order": [function(lambda x: np.arcsinh(x[["loan", "income", "assets"]]))],
    "log and rotation": [function(np.log1p), PCA()],
    "linear": [function(lambda x: x @ np.tri(3))],
    "powers": [pre.PolynomialFeatures()],
    "union": [make_union(PCA(1), function(np.cbrt))],
    "imputer": [SimpleImputer(add_indicator=True), function(np.log1p)],
    "columns": [
        ColumnTransformer(
            [
                ("log", make_pipeline(function(np.log1p), pre.MinMaxScaler()), [-1]),
                ("same", "passthrough", slice("income", "assets")),
            ],
            transformer_weights={"log": 3},
        )
    ],
}


@pytest.mark.parametrize("name", INVERTIBLE)
def test_steps_are_inverted_whichever_rows_are_at_hand(name):
    for rows in (MONEY, MONEY[MONEY.assets == 0][:1]):
        assert_allclose(undone(INVERTIBLE[name], rows), POINTS, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    "step",
    [
        function(np.abs),
        function(np.square),
        function(lambda x: x.clip(50, 5000)),
        function(lambda x: x // 100),
        pre.Normalizer(),
        PCA(2),
    ],
    ids=["abs", "square", "clip", "bins", "norm", "PCA"],
)
def test_a_step_that_loses_information_is_not_inverted_whichever_rows_are_at_hand(step):
    for rows in (MONEY, MONEY[MONEY.gt(50).all(axis=1) & MONEY.lt(5000).all(axis=1)][:1]):
        assert np.isnan(undone([step], rows)).all()


@pytest.mark.parametrize(
    "container",
    [np.float32, sparse.csr_array, pl.DataFrame, lambda x: pd.DataFrame(x.astype(int))],
    ids=["float32", "sparse", "polars", "integers"],
)
def test_any_container_is_inverted(container):
    steps = [pre.MaxAbsScaler(), function(np.sqrt)]
    rows = container(MONEY.to_numpy())
    outputs = np.sqrt(POINTS.to_numpy() / steps[0].fit(rows).scale_)
    assert_allclose(undo_steps(steps, UserTable.of(rows), outputs), POINTS, rtol=1e-6, atol=1e-6)


def test_a_bounded_domain_and_a_dropped_column():
    shares = np.column_stack([RNG.random((20, 2)), np.full(20, 0.5)])
    steps = [function(logit).fit(shares), VarianceThreshold().fit(shares)]
    outputs = np.array([[-9.0, 7], [0.3, 12]])
    found = undo_steps(steps, UserTable.of(shares), outputs)
    assert_allclose(found[:, :2], expit(outputs))
    assert np.isnan(found[:, 2]).all()


def test_the_table_behind_a_logarithm_is_the_same_for_any_rows():
    model = make_pipeline(function(np.log1p), pre.StandardScaler(), quick(hull="flat")).fit(MONEY)
    whole, part = (archetype_table(model, rows)[list(MONEY)] for rows in (MONEY, MONEY[:30]))
    assert_allclose(whole, np.expm1(model[1].inverse_transform(model[2].archetypes_)), atol=0.5)
    pd.testing.assert_frame_equal(whole, part)


@pytest.mark.parametrize("rows", [MONEY[:30], MONEY[::-1]], ids=["fewer", "other order"])
def test_values_that_need_the_training_samples_say_so(rows):
    model = make_pipeline(pre.StandardScaler(), PCA(2), quick(hull="flat")).fit(MONEY)
    with pytest.warns(DataWarning, match="not the training samples.*'income', 'assets'") as caught:
        archetype_table(model, rows)
    assert [warning.filename for warning in caught] == [__file__]


def test_known_archetypes_have_no_sources_to_mix():
    last = quick(hull="flat", archetypes=[[-1.0, -1], [2, 0], [0, 2]])
    model = make_pipeline(pre.StandardScaler(), PCA(2), last).fit(MONEY)
    with pytest.warns(DataWarning, match="Known archetypes are not mixed from samples"):
        archetype_table(model, MONEY)


def test_sources_that_are_mixed_in_latent_space_are_recognised():
    model = make_pipeline(PCA(3), quick(hull="star")).fit(SPECTRA)
    expected = model[-1].archetype_sources_ @ SPECTRA
    assert_allclose(archetype_table(model, SPECTRA).iloc[:, 1:-1], expected, atol=0.01)


def test_codes_stay_levels_if_a_later_step_drops_their_features():
    X = MONEY.assign(zip=RNG.choice([10115, 80331], 200))
    encode = make_column_transformer((pre.OneHotEncoder(), ["zip"]), remainder=pre.StandardScaler())
    model = make_pipeline(encode, function(lambda x: x[:, 2:]), quick(hull="flat")).fit(X)
    assert archetype_table(model, X).zip.isin(X.zip).all()


@pytest.mark.parametrize("steps", [[], [function(np.negative)]], ids=["bare", "behind a step"])
def test_a_cell_that_the_fit_masked_is_missing_in_the_table_too(steps):
    X = SPECTRA.copy()
    X[3, 2] = -9999
    with pytest.warns(DataWarning, match="no-data code"):
        model = make_pipeline(*steps, quick(hull="flat")).fit(X)
    expected = model[-1].archetypes_[:, 2] * (-1) ** len(steps)
    assert_allclose(archetype_table(model, X).x2, expected, atol=0.01)
    others = np.delete(X[:, 2], 3)
    z_scores = [found.features["x2"] for found in describe_archetypes(model, X, n_features=8)]
    assert_allclose(z_scores, (expected - others.mean()) / others.std())


@pytest.fixture(scope="module")
def unreported():
    """A fit in which the purest samples of one archetype lack the column "a"."""
    X = pd.DataFrame(SPECTRA, columns=list("abcdefgh"))
    weights = shared_fit(quick(hull="flat"), SPECTRA).transform(SPECTRA)
    X.loc[weights[:, 0] > 0.7, "a"] = np.nan
    model = make_pipeline(pre.StandardScaler(), quick(hull="flat")).fit(X)
    (archetype,) = np.flatnonzero(model[-1].archetype_sources_ @ X.a.isna() > 0.5)
    return model, X, archetype


def test_an_imputed_value_keeps_its_number_and_is_marked_in_print(unreported):
    model, X, archetype = unreported
    table = archetype_table(model, X)
    assert_allclose(table.a, model[0].inverse_transform(model[1].archetypes_)[:, 0], atol=0.01)
    stability = bootstrap_stability(model, X, n_resamples=1, random_state=0)
    for printed in (table.to_string(), table._repr_html_(), str(stability.ranges)):
        assert printed.count("imputed") == 1
        assert f"{table.a[archetype]} (imputed)" in printed
    described = describe_archetypes(model, X, n_features=8)
    assert ["imputed" in str(found) for found in described] == list(np.arange(3) == archetype)


def test_an_imputed_value_is_marked_in_pictures(unreported):
    model, X, archetype = unreported
    ax = plot.archetype_profiles(model, X)
    marked = [text.get_position() for text in ax.texts if "imputed" in text.get_text()]
    assert marked == [(archetype, 0)] == [tuple(patch.get_center()) for patch in ax.patches]
    (circles,) = plot.archetype_curves(model, X).collections
    assert_allclose(circles.get_offsets(), [[0, archetype_table(model, X).a[archetype]]], atol=0.01)
    assert texts(plot.class_weights(model, X[X.a.isna()].iloc[0])).count("(imputed)") == 1


def test_imputed_values_cannot_be_marked_from_other_rows(unreported):
    model, X, _ = unreported
    with pytest.warns(DataWarning, match="Column 'a' has missing cells"):
        archetype_table(model, X[:60])


def test_a_value_that_an_imputers_constant_has_made_impossible_is_marked():
    X = MONEY.assign(income=MONEY.income.mask(np.arange(200) % 10 == 0))
    fill = SimpleImputer(strategy="constant", fill_value=-1e6)
    last = quick(1, hull="flat", outliers="keep")
    table = archetype_table(make_pipeline(fill, pre.StandardScaler(), last).fit(X), X)
    assert table.income[0] < 0
    assert f"{table.income[0]} (imputed)" in table.to_string()
