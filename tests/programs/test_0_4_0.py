import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from rieaa import RiemannianArchetypalAnalysis, plot
from rieaa.inspection import archetype_table, bootstrap_stability, explain
from tests.helpers import FORK, simplex, two_forks


def test_a_mixed_frame_is_described_and_explained_in_its_own_columns():
    random = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"age": random.uniform(20, 70, 200), "record": random.choice(["clean", "late"], 200)},
        index=[f"client {number}" for number in range(200)],
    )
    risk = np.where(frame.record == "late", "bad", "good")
    encode = make_column_transformer((OneHotEncoder(), ["record"]), remainder=StandardScaler())
    model = make_pipeline(encode, RiemannianArchetypalAnalysis(2, random_state=0)).fit(frame, risk)

    table = archetype_table(model, frame, names=list("abcd"))
    assert list(table.index) == list("abcd")
    assert list(table["class"]) == ["bad", "bad", "good", "good"]
    assert list(table.record) == ["late", "late", "clean", "clean"]
    assert table.age.between(20, 70).all()
    assert_allclose(table.share.sum(), 1, atol=0.01)

    why = explain(model, frame[risk == "bad"].iloc[0], frame)
    assert (why.label, next(iter(why.columns))) == ("bad", "record")
    assert why.probability > 0.9 > why.baseline
    assert plot.explanation(why).figure.axes


def test_the_row_at_a_fork_is_half_of_each_of_its_tips():
    X = two_forks(600)[0]
    model = RiemannianArchetypalAnalysis(4, hull="arms", random_state=0).fit(X)
    (weights,) = model.transform([FORK])
    assert_allclose(weights[model.archetypes_[:, 0] > 1.5], [0.5, 0.5], atol=0.1)


def test_stability_says_how_far_the_weights_move():
    X = simplex(200)[0]
    model = RiemannianArchetypalAnalysis(3, hull="flat", random_state=0).fit(X)
    assert 0 < bootstrap_stability(model, X, n_resamples=3, random_state=0).weight_drift < 0.1
