"""The tools give right answers whatever steps and wrappers surround the model."""

from contextlib import nullcontext
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from imblearn.over_sampling import SMOTE
from imblearn.pipeline import make_pipeline as make_resampling_pipeline
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import preprocessing as pre
from sklearn.base import clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import make_column_transformer
from sklearn.datasets import load_breast_cancer
from sklearn.decomposition import PCA, KernelPCA
from sklearn.ensemble import BaggingClassifier
from sklearn.feature_selection import SelectKBest
from sklearn.frozen import FrozenEstimator
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import FixedThresholdClassifier, GridSearchCV
from sklearn.pipeline import make_pipeline, make_union
from sklearn.svm import SVC

from rieaa import DataWarning
from rieaa.inspection import archetype_table, describe_archetypes, explain
from tests.helpers import quick

pytestmark = pytest.mark.slow
unscaled_columns = pytest.mark.filterwarnings(
    "ignore:The columns are on very different scales:rieaa.DataWarning"
)
RNG = np.random.default_rng(0)
y = np.arange(90) % 3
NUMBERS = pd.DataFrame(
    {
        "age": RNG.normal(40 + 8 * y, 4).round().astype(int),
        "pay": RNG.lognormal(8 + 0.5 * (y == 1), 0.3),
        "kg": RNG.normal(70, 6, 90),
    }
)
ZIPS = np.array([10115, 80331, 20095])[(y + (RNG.random(90) < 0.3)) % 3]
X = NUMBERS.assign(zip=ZIPS, member=RNG.random(90) < 0.5)


def flat(count=1, **params):
    return quick(count, hull="flat", **params)


def one_hot(**options):
    return pre.OneHotEncoder(handle_unknown="ignore", sparse_output=False, **options)


AS_TEXT = make_pipeline(pre.FunctionTransformer(lambda frame: frame.astype(str)), one_hot())
FOR_NUMBERS = [
    "passthrough",
    pre.StandardScaler(),
    pre.PowerTransformer(),
    pre.QuantileTransformer(n_quantiles=20),
    pre.FunctionTransformer(np.log),
    pre.KBinsDiscretizer(3, encode="ordinal", strategy="uniform"),
    pre.PolynomialFeatures(),
    make_pipeline(SimpleImputer(), pre.RobustScaler(), PCA(), pre.PowerTransformer()),
]
FOR_CODES = [one_hot(), one_hot(drop="first"), pre.OrdinalEncoder(), pre.TargetEncoder(), AS_TEXT]
FOR_ALL = ["passthrough", PCA(2), pre.Normalizer(), SelectKBest(k=3), KernelPCA(3, kernel="rbf")]
LAST = [[], [LogisticRegression()], [SVC()]]


# PolynomialFeatures makes a constant feature, for which SelectKBest has no F-statistic.
@pytest.mark.filterwarnings("ignore:Features .* are constant:UserWarning")
@pytest.mark.filterwarnings(
    "ignore:invalid value:RuntimeWarning:sklearn.feature_selection._univariate_selection"
)
@settings(max_examples=12)
@given(*map(st.sampled_from, (FOR_NUMBERS, FOR_CODES, FOR_ALL, LAST)), st.permutations(list(X)))
def test_any_pipeline_gets_possible_values_and_its_own_class(numbers, codes, later, last, order):
    encode = make_column_transformer((numbers, list(NUMBERS)), (codes, ["zip", "member"]))
    model = clone(make_pipeline(encode, pre.StandardScaler(), later, flat(2), *last)).fit(X, y)
    table = archetype_table(model, X[order])
    slack = NUMBERS.std() / 100
    assert (table[list(NUMBERS)] >= NUMBERS.min() - slack).all(axis=None)
    assert (table[list(NUMBERS)] <= NUMBERS.max() + slack).all(axis=None)
    assert table.zip.isin(ZIPS).all()
    why = explain(model, X.iloc[4], X[order])
    assert why.label == model.predict(X[4:5])[0]
    if hasattr(model, "predict_proba"):
        assert why.probability == pytest.approx(model.predict_proba(X[4:5]).max())


@pytest.mark.parametrize("n_rows", [1, 3, 90])
@pytest.mark.parametrize("step", [pre.StandardScaler(), pre.PowerTransformer(), PCA(whiten=True)])
def test_values_are_exact_even_where_the_rows_cannot_make_the_archetype(step, n_rows):
    inner = make_pipeline(SimpleImputer(), step)
    encode = make_column_transformer((one_hot(), ["zip"]), (inner, list(NUMBERS)))
    model = make_pipeline(encode, pre.MinMaxScaler(), flat(3)).fit(X)
    encoded = model[1].inverse_transform(model[2].archetypes_)[:, 3:]
    expected = model[0].named_transformers_["pipeline"][1].inverse_transform(encoded)
    # Only the levels need the training samples.
    warns = pytest.warns(DataWarning, match="column 'zip', 'member' cannot be read off")
    with nullcontext() if n_rows == len(X) else warns:
        found = describe_archetypes(model, X[:n_rows])
    assert_allclose([[own.values[name] for name in NUMBERS] for own in found], expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("function", "inverse"),
    [(lambda x: x @ np.tri(3), lambda z: z @ np.linalg.inv(np.tri(3))), (np.log, np.exp)],
    ids=["linear", "monotone"],
)
def test_known_archetypes_are_read_off_the_rows_and_a_false_inverse_is_not_trusted(
    function, inverse
):
    rows = NUMBERS.to_numpy(float)
    known = function(np.quantile(rows, [0.02, 0.98], axis=0))
    step = pre.FunctionTransformer(function, np.square, check_inverse=False)
    table = archetype_table(make_pipeline(step, flat(archetypes=known)).fit(rows), rows)
    assert_allclose(table[["x0", "x1", "x2"]], inverse(known), rtol=0.02)


def test_values_behind_a_pca_are_the_mixture_of_the_users_rows():
    cells = load_breast_cancer(as_frame=True).data
    model = make_pipeline(pre.StandardScaler(), PCA(0.8), flat(4)).fit(cells)
    expected = model[-1].archetype_sources_ @ cells.to_numpy()
    errors = abs(archetype_table(model, cells)[list(cells)] - expected)
    assert (errors < cells.std() / 100).all(axis=None)


LOG = pre.FunctionTransformer(
    lambda frame: frame.assign(pay=np.log(frame["pay"])),
    lambda frame: frame.assign(pay=np.exp(frame["pay"])),
    check_inverse=False,
)
FROZEN = FrozenEstimator(one_hot().fit(X[["zip"]]))


@unscaled_columns
@pytest.mark.parametrize(
    "steps",
    [
        [pre.StandardScaler(), make_union(PCA(1), SelectKBest(k=1))],
        [make_column_transformer((KernelPCA(2), list(NUMBERS)))],
        [FrozenEstimator(SelectKBest(k=2).fit(X, y))],
        [make_column_transformer((FROZEN, ["zip"]), remainder=pre.StandardScaler())],
        [KernelPCA(2)],
        [LOG],
    ],
    ids=["union", "kernel in columns", "frozen selector", "frozen encoder", "kernel", "frames"],
)
@pytest.mark.filterwarnings("ignore:Kept repeated values")
def test_one_archetype_a_class_is_its_mean_behind_steps_that_cannot_be_undone(steps):
    table = archetype_table(make_pipeline(*steps, flat()).fit(X, y), X)
    assert_allclose(table.age, X.age.groupby(y).mean(), rtol=0.2)


def test_columns_in_another_order_keep_their_values():
    model = make_pipeline(make_column_transformer((pre.StandardScaler(), list(NUMBERS))), flat(2))
    model.fit(NUMBERS)
    first, second = (archetype_table(model, rows) for rows in (NUMBERS, NUMBERS.iloc[:, ::-1]))
    pd.testing.assert_frame_equal(first, second[list(first)])


def test_a_dropped_column_of_lists_does_no_harm():
    tagged = NUMBERS.assign(tags=[["wild", "blue"]] * 90)
    model = make_pipeline(make_column_transformer((pre.StandardScaler(), list(NUMBERS))), flat(2))
    table = archetype_table(model.fit(tagged), tagged)
    assert_allclose(table.kg, archetype_table(clone(model).fit(NUMBERS), NUMBERS).kg)
    assert explain(model, tagged.iloc[0], tagged).columns["tags"] == 0


@unscaled_columns
@pytest.mark.parametrize("steps", [[], [pre.StandardScaler()]])
def test_decimals_are_numbers(steps):
    floats = NUMBERS.round(2)
    exact = pl.DataFrame(floats.to_dict("list")).with_columns(pl.col("kg").cast(pl.Decimal(6, 2)))
    frames = floats, exact, floats.assign(kg=[Decimal(str(kg)) for kg in floats.kg])
    first, *others = (archetype_table(make_pipeline(*steps, flat(3)).fit(f), f).kg for f in frames)
    assert_allclose(others, [first] * 2)


def test_a_level_is_shown_with_its_share():
    encode = make_column_transformer((one_hot(), ["zip"]), remainder=pre.StandardScaler())
    model = make_pipeline(encode, flat()).fit(X, y)
    table = archetype_table(model, X)
    found = describe_archetypes(model, X)[0]
    share = model[-1].archetypes_[0, :3].max()
    assert found.level_shares == {"zip": pytest.approx(share)}
    assert (found.values["zip"], table.zip[0]) == (10115, 10115)
    printed = [str(found), table.to_string(), table._repr_html_()]
    assert all(f"10115 ({share:.0%})" in text for text in printed)


def test_explain_keeps_whole_numbers_and_flags_in_their_types():
    negated = pre.FunctionTransformer(lambda frame: ~frame)
    parts = (AS_TEXT, ["zip"]), (negated, ["member"])
    model = make_pipeline(make_column_transformer(*parts), flat()).fit(X, y)
    assert explain(model, X[1:2], X).probability == pytest.approx(model.predict_proba(X[1:2]).max())


def test_explain_takes_a_row_of_a_sparse_array():
    rows = sparse.csr_array(pre.scale(NUMBERS))
    model = flat().fit(rows, y)
    assert explain(model, rows[0], rows).columns == explain(model, rows[[0]], rows).columns


def test_a_later_classifiers_class_is_not_taken_for_an_archetype():
    model = make_pipeline(pre.StandardScaler(), flat(3, use_labels=False), LogisticRegression())
    why = explain(model.fit(NUMBERS, y), NUMBERS[:1], NUMBERS, names=["a", "b", "c"])
    assert why.label == model.predict(NUMBERS[:1])[0]


def test_the_model_answers_itself_if_a_regressor_follows():
    model = make_pipeline(pre.StandardScaler(), flat(), Ridge()).fit(NUMBERS, y)
    why = explain(model, NUMBERS[:1], NUMBERS)
    assert why.probability == pytest.approx(model[:2].predict_proba(NUMBERS[:1]).max())


def test_explain_takes_another_class():
    model = make_pipeline(pre.StandardScaler(), flat()).fit(NUMBERS, y)
    found = [explain(model, NUMBERS[:1], NUMBERS, label=label) for label in range(3)]
    assert [why.label for why in found] == [0, 1, 2]
    assert_allclose([why.probability for why in found], model.predict_proba(NUMBERS[:1])[0])
    with pytest.raises(ValueError, match="label must be one of 0, 1, 2"):
        explain(model, NUMBERS[:1], NUMBERS, label=7)


SCALED = make_pipeline(pre.StandardScaler(), flat())


@pytest.mark.parametrize(
    "holder",
    [
        make_resampling_pipeline(pre.StandardScaler(), SMOTE(random_state=0), flat()),
        make_pipeline(pre.StandardScaler(), CalibratedClassifierCV(flat(), cv=2, ensemble=False)),
        FixedThresholdClassifier(SCALED, threshold=0.02),
        FrozenEstimator(GridSearchCV(SCALED, {}, cv=2).fit(NUMBERS, y > 0)),
    ],
    ids=["resampler", "calibration", "threshold", "frozen search"],
)
def test_the_tools_look_through_wrappers(holder):
    holder.fit(NUMBERS, y > 0)
    for row in (NUMBERS[:1], NUMBERS[3:4]):
        why = explain(holder, row, NUMBERS)
        assert why.label == holder.predict(row)[0]
        assert why.probability == pytest.approx(holder.predict_proba(row)[0, int(why.label)])
    assert_allclose(archetype_table(holder, NUMBERS).age, X.age.groupby(y > 0).mean(), atol=2)


def test_a_wrapper_of_several_fits_is_named():
    bagged = make_pipeline(pre.StandardScaler(), BaggingClassifier(flat(), 2)).fit(NUMBERS, y)
    with pytest.raises(TypeError, match="BaggingClassifier"):
        archetype_table(bagged, NUMBERS)
