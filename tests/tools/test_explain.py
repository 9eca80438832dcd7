"""The explanation of a class, in the columns of a mixed frame."""

import itertools
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from rieaa import RiemannianArchetypalAnalysis, inspection, plot
from rieaa.inspection import archetype_table, explain
from rieaa.inspection._shapley import shapley_values
from tests.helpers import blobs, quick
from tests.tools.people import NUMBERS, PEOPLE, encoder

BLOBS, LABELS = blobs()


def test_documents_are_explained_by_their_words():
    words = np.array(["oak", "elm", "ash", "cod", "eel", "the", "and"])
    rng = np.random.default_rng(0)
    topics = [[0, 1, 2, 5, 6], [3, 4, 5, 6]]
    texts = [" ".join(words[rng.choice(topics[i % 2], 6)]) for i in range(80)]
    model = make_pipeline(TfidfVectorizer(), quick(1)).fit(texts, ["tree", "fish"] * 40)
    assert set(words) < set(archetype_table(model, texts))
    why = explain(model, "the cod and the cod", texts)
    assert (why.label, next(iter(why.columns))) == ("fish", "cod")


@pytest.fixture(scope="module")
def lender():
    """Applicants with missing values, who are refused for a high debt or for living in one town."""
    rng = np.random.default_rng(1)
    X = pd.DataFrame(rng.normal([40, 3e4, 5], [10, 9e3, 2], (900, 3)), columns=NUMBERS).assign(
        town=pd.Categorical(rng.choice(["Ayr", "Bath", "Cork", "Derby", None], 900)),
        shop=rng.choice([11, 12, 13], 900),
    )
    X.loc[::7, "pay"] = np.nan
    y = np.where((X.debt > 6.5) | (X.town == "Cork"), "bad", "good")
    return make_pipeline(encoder(), RiemannianArchetypalAnalysis(random_state=0)).fit(X, y), X


@pytest.mark.slow
def test_the_first_column_named_is_the_one_whose_rule_applies(lender):
    model, X = lender
    asked = X[(X.debt > 6.5) != (X.town == "Cork")][:20]
    found = [next(iter(explain(model, row, X).columns)) for _, row in asked.iterrows()]
    assert np.mean(found == np.where(asked.town == "Cork", "town", "debt")) >= 0.9


@pytest.mark.slow
def test_an_explanation_agrees_with_the_model_however_the_row_is_given(lender):
    model, X = lender
    why = explain(model, X[:1], X)
    assert why.label == model.predict(X[:1])[0]
    assert why.probability == pytest.approx(model.predict_proba(X[:1]).max())
    assert_allclose(list(why.weights.values()), model.transform(X[:1])[0, list(why.weights)])
    assert list(why.classes.values()) == model[-1].archetype_classes_[list(why.weights)].tolist()
    assert set(why.columns) == set(X)
    for row in (X.iloc[0], X.iloc[0, ::-1].to_dict(), X.iloc[0].tolist()):
        assert explain(model, row, X).columns == why.columns
    with pytest.raises(ValueError, match="one row"):
        explain(model, X[:2], X)
    with pytest.raises(ValueError, match="one row of 5 columns"):
        explain(model, X.iloc[0].tolist()[:4], X)
    with pytest.raises(ValueError, match=r"lacks the columns \['debt'\]"):
        explain(model, X.iloc[0].drop("debt"), X)


def test_the_pictures_speak_of_the_users_columns_in_plain_numbers(lender):
    model, X = lender
    row = X[(X.town == "Cork") & (X.debt < 5)].iloc[0]
    why = explain(model, row, X)
    for ax in (
        plot.explanation(why),
        plot.class_weights(model, row),
        plot.archetype_profiles(model, X),
    ):
        ax.figure.canvas.draw()
        shown = " ".join(text.get_text() for text in ax.findobj(Text))
        assert all(word in shown for word in ("bad", "town", "Cork", "debt"))
        assert not re.search(r"__|\de[-+]\d|nan|iso", shown)


def test_effects_are_the_shapley_values_found_by_brute_force():
    def judge(X):
        return X[:, 0] * X[:, 1] + np.tanh(X[:, 2] + X[:, 0])

    row = np.array([1.0, 2.0, -1.0])
    others = np.random.default_rng(0).normal(size=(4000, 3))
    exact = np.zeros(3)
    for order in itertools.permutations(range(3)):
        mixed = others.copy()
        for j in order:
            before = judge(mixed).mean()
            mixed[:, j] = row[j]
            exact[j] += (judge(mixed).mean() - before) / 6
    found = shapley_values(judge, row, others)
    assert_allclose([found[j] for j in range(3)], exact, atol=0.08)


def test_the_deciding_column_is_found_among_many():
    X = np.random.default_rng(0).normal(size=(150, 120))
    y = np.arange(150) % 2
    X[:, 77] += 6 * y
    columns = list(explain(quick(1).fit(X, y), X[1], X).columns)
    assert columns[0] == "x77"
    assert len(columns) == 80


@pytest.mark.parametrize("use_labels", [True, False])
def test_without_labels_the_strongest_archetype_is_explained(use_labels):
    model = make_pipeline(encoder(), quick(hull="flat", use_labels=use_labels)).fit(PEOPLE)
    why = explain(model, PEOPLE[:1], PEOPLE, names=["a", "b", "c"])
    assert why.label == "abc"[model.transform(PEOPLE[:1]).argmax()] == next(iter(why.weights))
    assert why.probability == pytest.approx(why.weights[why.label])


def test_explain_follows_the_steps_after_the_estimator():
    pipeline = make_pipeline(quick(hull="flat", use_labels=False), LogisticRegression()).fit(
        BLOBS, LABELS
    )
    explanation = inspection.explain(pipeline, BLOBS[0], BLOBS)
    assert explanation.label == pipeline.predict(BLOBS[:1])[0]


def test_nullable_integers_are_explained_as_floats_are():
    floats = pd.DataFrame(BLOBS[:, :2].round(), columns=["a", "b"]).assign(kind="x")
    floats.loc[::5, "a"] = np.nan
    nullable = floats.astype({"a": "Int64", "b": "Int64"})
    steps = make_column_transformer((OneHotEncoder(), ["kind"]), remainder=StandardScaler())
    model = make_pipeline(steps, quick(1)).fit(nullable, LABELS)
    expected = explain(model, floats.iloc[0], floats).columns
    assert explain(model, nullable.iloc[0], nullable).columns == pytest.approx(expected)
    by_row, by_frame = (plot.class_weights(model, x) for x in (nullable.iloc[0], floats[:1]))
    assert by_row.get_title() == by_frame.get_title()
